"""From bytes to text."""

import codecs
import re
from pathlib import Path
from typing import TextIO

from app.lab.reading.common import located, unreadable
from gmcp_bandit.errors import quoted

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
# Western text has an accent here and there. Other alphabets, read as Western, give runs of them.
_NOT_WESTERN = re.compile("[^\x00-\x7f]{4}|[a-z][³¹¿¾¥£ˆ‚„ƒ‡†‰][a-z]|\ufffd")
_NAME_IT = "save the file as UTF-8, or name its code page with --encoding (cp1250, cp1251, shift_jis, ...)"


def open_text(path: Path, encoding: str, errors: str = "strict") -> TextIO:
    return path.open(encoding=encoding, errors=errors, newline="")


def choose_encoding(path: Path, given: str | None) -> tuple[str, list[str]]:
    """An encoding in which the whole file decodes, and a note if it is a guess."""
    with path.open("rb") as file:
        head = file.read(4096)
    known = next((name for mark, name in _MARKS if head.startswith(mark)), given) or _unmarked_utf16(head)
    if not known and b"\0" in head:
        cause = "holds a NUL byte, so the file is binary or damaged; save it as CSV, Parquet or xlsx"
        raise unreadable(cause, head.partition(b"\0")[0].count(b"\n") + 1)
    if _decodes(path, known or "utf-8"):
        return known or "utf-8", []
    if known:
        raise unreadable(f"is not valid {known}; {_NAME_IT}", _first_bad_line(path, known))
    return "cp1252", [_check_western(path)]


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with open_text(path, encoding) as text:
            while text.read(1 << 20):
                pass
    except UnicodeError:
        return False
    return True


def _first_bad_line(path: Path, encoding: str) -> int | None:
    try:
        with open_text(path, encoding, "replace") as text:
            return next((number for number, line in enumerate(text, 1) if "\ufffd" in line), None)
    except UnicodeError:
        return 1


def _check_western(path: Path) -> str:
    """Refuse a file that Windows-1252 would garble; otherwise show a word to check the guess by."""
    note = ""
    with open_text(path, "utf-8", "surrogateescape") as text:
        for number, line in enumerate(text, 1):
            if line.isascii():
                continue
            if not _UNDECODED.search(line):
                cause = f"is not UTF-8, though line {number} is; {_NAME_IT}"
                raise unreadable(cause, _first_bad_line(path, "utf-8"))
            western = line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
            if _NOT_WESTERN.search(western):
                raise unreadable(f"is neither UTF-8 nor Western European text; {_NAME_IT}", number)
            if not note:
                word = next(word for word in re.split("[,;\t \r\n]", western) if not word.isascii())
                cause = f"not UTF-8, so read as Windows-1252; if {quoted(word)} is wrong, give --encoding"
                note = located(cause, number)
    return note
