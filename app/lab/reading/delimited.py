"""Text split by commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

from app.lab.reading.common import ReadOptions, located, unreadable
from app.lab.reading.files import open_text
from app.lab.reading.grid import SAMPLE_LINES, Grid, Line, is_filled
from gmcp_bandit.errors import InvalidInputError

# An exported request can be megabytes in one cell; the bound stops an unclosed quote from filling memory.
_LONGEST_CELL = 1 << 26
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_DECLARATION = re.compile(r'\ufeff?"?sep=(.)"?\s*', re.IGNORECASE)


def open_delimited(path: Path, encoding: str, options: ReadOptions, notes: list[str]) -> Grid:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    with open_text(path, encoding) as text:
        start = (options.header_line or 1) - 1
        head = list(islice(text, start, start + SAMPLE_LINES))
    declared = _DECLARATION.fullmatch(head[0]) if head else None
    delimiter = options.separator or (declared[1] if declared else _sniff(head))
    read = partial(_quoted_rows, path, encoding, delimiter)
    if _holds_quotes(path, encoding):
        try:
            suspect = _swallowing_line(read(), delimiter)
        except InvalidInputError as error:
            suspect = 1
            if delimiter != "\t":
                # As Spark and R write a quote inside a cell.
                read = partial(read, escape="\\")
                try:
                    suspect = _swallowing_line(read(), delimiter)
                except InvalidInputError:
                    raise error from None
        if suspect and delimiter == "\t":
            read = partial(_literal_rows, path, encoding, delimiter)
            notes = [*notes, "quotes that do not enclose a whole cell are read as ordinary characters"]
        elif suspect:
            cause = "a quoted cell runs over lines that look like rows; if they are, remove the stray quotes"
            notes = [*notes, located(cause, suspect)]
    return Grid(read, notes, delimiter == ";", all(line.lstrip("\ufeff")[:1] in '"\r\n' for line in head))


def _sniff(head: list[str]) -> str:
    """The delimiter that gives the most lines one same width."""

    def score(delimiter: str) -> tuple[float, bool, int]:
        lines = _prepared(head, delimiter)
        quote = None if delimiter == "\t" else '"'
        rows = enumerate(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, quotechar=quote))
        try:
            widths = Counter(len(row) for _, row in filter(is_filled, rows))
        except csv.Error:
            widths = Counter()
        width = max((width for width in widths if width > 1), key=lambda w: (widths[w], w), default=0)
        # R leaves the header one name short.
        share = (widths[width] + (widths[width - 1] == 1 and width > 2) / 2) / max(1, widths.total())
        # Spaces are everywhere in ordinary cells, so they lose every tie.
        return share if delimiter != " " or share > 0.5 else 0.0, delimiter != " ", width

    return max("\t;,| ", key=score)


def _prepared(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    rest = iter(lines)
    unmarked = chain([next(rest, "").lstrip("\ufeff")], rest)
    return (line.strip() + "\n" for line in unmarked) if delimiter == " " else unmarked


def _quoted_rows(path: Path, encoding: str, delimiter: str, escape: str | None = None) -> Iterator[Line]:
    with open_text(path, encoding) as text:
        reader = csv.reader(
            _prepared(text, delimiter),
            delimiter=delimiter,
            skipinitialspace=True,
            strict=True,
            escapechar=escape,
        )
        line = 1
        try:
            for row in reader:
                # A lone Ctrl-Z is how DOS programs end a file.
                yield line, [] if row == ["\x1a"] else row
                line = reader.line_num + 1
        except csv.Error:
            cause = 'a quoted cell does not end where it should; close it, and write a quote inside it as ""'
            raise unreadable(cause, line) from None


def _literal_rows(path: Path, encoding: str, delimiter: str) -> Iterator[Line]:
    with open_text(path, encoding) as text:
        for number, line in enumerate(_prepared(text, delimiter), 1):
            yield number, [_unquoted(cell) for cell in line.rstrip("\r\n").split(delimiter)]


def _unquoted(cell: str) -> str:
    whole = _QUOTED.fullmatch(cell)
    return whole[1].replace('""', '"') if whole else cell


def _holds_quotes(path: Path, encoding: str) -> bool:
    with open_text(path, encoding) as text:
        return any('"' in chunk for chunk in iter(partial(text.read, 1 << 20), ""))


def _swallowing_line(rows: Iterator[Line], delimiter: str) -> int | None:
    """Where two stray quotes seem to have joined whole rows into one cell."""
    for line, row in rows:
        joined = "".join(row)
        if "\n" in joined or "\r" in joined:
            breaks = joined.count("\n") or joined.count("\r")
            inner = joined.count(delimiter)
            if inner == breaks * (len(row) - 1) or (inner and delimiter == "\t"):
                return line
    return None
