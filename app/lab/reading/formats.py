"""Tells formats apart by their content, since extensions often lie."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from app.lab.reading import binary
from app.lab.reading.common import ReadOptions, tidy, unreadable
from app.lab.reading.delimited import open_delimited
from app.lab.reading.files import choose_encoding, open_text
from app.lab.reading.grid import Grid, GridTable, Line, is_filled
from app.lab.reading.objects import Objects, ObjectTable, json_rows
from app.lab.reading.sources import Part, Source
from app.lab.reading.table import Row, Table
from gmcp_bandit.data.cells import parse_number, shape_of
from gmcp_bandit.errors import InvalidInputError, quoted


def open_table(source: Source | Path | str, options: ReadOptions | None = None) -> Table:
    """Survey a table, in any of the formats that docs/formats.md lists."""
    source, options = source if isinstance(source, Source) else Source(source), options or ReadOptions()
    opened = [_open_part(part, options, len(source.parts) > 1) for part in source.parts]
    grids, objects = [o for o in opened if isinstance(o, Grid)], [o for o in opened if isinstance(o, Objects)]
    notes = list(dict.fromkeys(note for part in opened for note in part.notes))
    if len(opened) > 1:
        notes.append(f"read {len(opened):,} files as one; lines count on from one to the next")
    if grids and objects:
        raise unreadable("it holds files of several formats; give just the one with the log")
    if grids:
        joined = (
            grids[0].read
            if len(grids) == 1 and not source.parts[0].columns
            else partial(_lines, source.parts, grids, options)
        )
        table: Table = GridTable(grids[0]._replace(read=joined, notes=notes), options)
    else:
        table = ObjectTable(Objects(partial(_rows, source.parts, objects), notes, objects[0].codes), options)
    table.source = source
    if not table.row_count:
        raise unreadable("the file has a header and no rows; it needs at least one")
    return table


def _open_part(part: Part, options: ReadOptions, among_others: bool) -> Grid | Objects:
    try:
        return _open(part.path, options)
    except InvalidInputError as error:
        raise InvalidInputError(error.code, f"{quoted(part.name)}: " * among_others + error.message) from None


def _open(path: Path, options: ReadOptions) -> Grid | Objects:
    with path.open("rb") as file:
        head = file.read(128)
    if head.startswith(b"PK\x03\x04"):
        # Importing openpyxl takes longer than reading a small CSV.
        from app.lab.reading.workbook import open_workbook

        return open_workbook(path, options)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise unreadable("the file is an old or password-protected workbook; save it as plain xlsx or CSV")
    if options.sheet is not None:
        raise unreadable("--sheet: the file is not a workbook; leave the option out")
    if found := binary.open_binary(path, head, options):
        return found
    encoding, notes = choose_encoding(path, options.encoding)
    with open_text(path, encoding) as text:
        start = text.read(4096).lstrip("\ufeff \t\r\n")
    if re.match(r"\[\s*\{", start):
        raise unreadable("the file is one JSON array; write one object on each line, as jq -c '.[]' does")
    # JSON under a comment is still JSON, and should hear JSON's complaint.
    if re.match(r'(?:(?://|#|```)[^\n]*\n)*\{\s*["}]', start):
        return Objects(partial(json_rows, path, encoding), notes)
    return open_delimited(path, encoding, options, notes)


def _lines(parts: Sequence[Part], grids: Sequence[Grid], options: ReadOptions) -> Iterator[Line]:
    header, offset = None, 0
    for part, grid in zip(parts, grids, strict=True):
        own_header, line = options.no_header, 0
        for line, row in grid.read():
            if not is_filled((line, row)) or line < (options.header_line or 0):
                continue
            if own_header:
                yield offset + line, [*row, *part.columns.values()]
                continue
            own_header, names = True, [*map(tidy, row), *part.columns]
            if header is None:
                yield line, (header := names)
            elif names != header:
                raise unreadable(
                    f"{quoted(part.name)} has other columns than {quoted(parts[0].name)}; give one of them, "
                    "or --no-header if none has a header"
                )
        offset += line


def _rows(parts: Sequence[Part], objects: Sequence[Objects]) -> Iterator[tuple[int, Row]]:
    offset = 0
    for part, own in zip(parts, objects, strict=True):
        line = 0
        added = {
            k: parse_number(v, ".") if shape_of(v) in ("bit", "integer") else v or None
            for k, v in part.columns.items()
        }
        for line, row in own.read():
            yield offset + line, row | added if added else row
        offset += line
