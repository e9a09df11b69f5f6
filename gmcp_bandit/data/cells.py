"""What the text of one cell can mean."""

import json
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

# "point" and "comma" are numbers that read only with that decimal mark; 1.234 and 1,234 read with either.
Shape: TypeAlias = Literal[
    "missing", "placeholder", "boolean", "bit", "integer", "code", "point", "comma", "1.234", "1,234", "text"
]

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "?"})
# Among numbers these stand for a gap; among words they are words ("none" is a fine arm).
PLACEHOLDERS = frozenset({"none", "-", "--", "–", "—", "."})
BOOLEANS = {"true": True, "yes": True, "false": False, "no": False}
# Where a boolean is expected anyway, these are plain too.
YES_NO = BOOLEANS | {"y": True, "n": False, "t": True, "f": False}

# A float holds 15 digits exactly; a longer integer is an identifier.
_INTEGER = re.compile(r"[+-]?(?:0|[1-9][0-9]{0,14})")
_PLAIN = re.compile(r"(?:-?+(?:0|[1-9][0-9]{0,14}+)(?:\.[0-9]++)?+,)++")
_DIGITS = re.compile(r"[+-]?[0-9]+")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))[.,]0+")
_SPACED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[ \xa0\u202f'’][0-9]{3})+(?:[.,][0-9]+)?")
_UNIT = re.compile(r"([+-]?)[$€£¥]\s?(.+)|(.+?)\s?[$€£¥%]")

_QUOTED = r'"(?:[^"\\]|\\.)*+"' + r"|'(?:[^'\\]|\\.)*+'"
_BARE = r"""[^,"'\[\]{}]++"""
_ITEM = re.compile(rf"\s*+(?:({_QUOTED})|({_BARE}))")
_LIST = re.compile(rf"\s*+(?:(?:{_QUOTED}|{_BARE})\s*+(?:,\s*+|$))*+")


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    plain = rf"(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]{{1,3}})?"
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+(?:[{mark}][0-9]+)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped})")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def shape_of(cell: str) -> Shape:
    """Classify a cell that has no outer spaces."""
    wordy = cell[:1].isalpha()
    if not wordy and (shape := _number_shape(cell)):
        return shape
    folded = cell.lower()
    if folded in MISSING:
        return "missing"
    if folded in PLACEHOLDERS:
        return "placeholder"
    if folded in BOOLEANS:
        return "boolean"
    return "text" if wordy else _number_shape(_bare(cell)) or "text"


def is_number(cell: str) -> bool:
    return shape_of(cell.strip()) not in ("missing", "placeholder", "boolean", "text")


def has_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None


def parse_number(cell: str, mark: str) -> int | float | None:
    """The cell's value under the given decimal mark, or None if it is no number."""
    if _INTEGER.fullmatch(cell):
        return int(cell)
    bare = cell
    if not _NUMBER[mark].fullmatch(bare) and not _NUMBER[mark].fullmatch(bare := _bare(cell)):
        return None
    value = float(bare.replace(",", "") if mark == "." else bare.replace(".", "").replace(",", "."))
    return value / 100 if cell.endswith("%") else value


def label_of(value: Any, mark: str | None = None) -> str:
    """One spelling for a label, so that arm 3 is the same arm whichever program saved it.

    `mark` is the decimal mark if the value is a cell of a numeric column.
    """
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    text = str(value).strip()
    if mark and mark in text:
        whole = _WHOLE.fullmatch(text)
        return whole[1] if whole else text.replace(mark, ".")
    return text


def unless_missing(convert: Callable[[str], Any], missing: frozenset[str]) -> Callable[[str], Any]:
    def read(cell: str) -> Any:
        cell = cell.strip()
        return None if cell.lower() in missing else convert(cell)

    return read


def _number_shape(cell: str) -> Shape | None:
    if _DIGITS.fullmatch(cell):
        return "bit" if cell in ("0", "1") else "integer" if _INTEGER.fullmatch(cell) else "code"
    if either := _EITHER.fullmatch(cell):
        return "1.234" if either[1] == "." else "1,234"
    if _NUMBER["."].fullmatch(cell):
        return "point" if "." in cell or "," in cell else "integer"
    return "comma" if _NUMBER[","].fullmatch(cell) else None


def _bare(cell: str) -> str:
    """A number without its currency or percent sign, typographic minus and spaces between thousands."""
    cell = cell.replace("−", "-")
    if unit := _UNIT.fullmatch(cell):
        cell = unit[3] or unit[1] + unit[2]
    return re.sub(r"[^0-9.,+-]", "", cell) if _SPACED.fullmatch(cell) else cell


def parse_list(cell: str) -> list[Any] | None:
    """The items of an array as JSON, Python or Postgres writes it; None if the cell is no flat array."""
    if len(cell) < 2 or cell[0] + cell[-1] not in ("[]", "{}") or not _LIST.fullmatch(inner := cell[1:-1]):
        return None
    items: list[Any] = []
    for quoted, bare in _ITEM.findall(inner):
        if quoted:
            items.append(_unquoted(quoted))
        elif cell[0] == "{" and ":" in bare:
            return None
        elif bare.strip():
            number = parse_number(bare.strip(), ".") if shape_of(bare.strip()) != "code" else None
            is_missing = bare.strip().lower() in ("null", "none", "nan")
            items.append(None if is_missing else bare.strip() if number is None else number)
    if all(not isinstance(item, str) for item in items):
        return items
    return [label_of(item) for item in items if item is not None]


def _unquoted(text: str) -> str:
    try:
        return str(json.loads(text))
    except ValueError:
        return re.sub(r"\\(.)", r"\1", text[1:-1])


def plain_numbers(cells: Sequence[str]) -> str | None:
    """The cells joined by commas, if each is a number without any mark but the point. It is a short cut."""
    joined = ",".join(cells)
    return joined if joined.count(",") == len(cells) - 1 and _PLAIN.fullmatch(joined + ",") else None
