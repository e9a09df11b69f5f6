"""Tables whose cells are all text under a header: delimited files and spreadsheets."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice, repeat
from statistics import median_low
from typing import Any, NamedTuple, TypeAlias

from msgspec import json

from app.lab.reading.common import Column, ReadOptions, find_name, located, tidy, unique_names, unreadable
from app.lab.reading.inference import Tally
from app.lab.reading.table import Row, Table
from gmcp_bandit.data import cells
from gmcp_bandit.errors import quoted

Line: TypeAlias = tuple[int, list[str]]

SAMPLE_LINES = 200
# Work is done once per distinct cell of a batch, which is what makes a long file fast.
_BATCH_CELLS = 40_000


class Grid(NamedTuple):
    read: Callable[[], Iterator[Line]]
    notes: list[str]
    semicolons: bool = False
    # Whether its first lines all start with a quote, as they do where R writes row names.
    starts_quoted: bool = False


class GridTable(Table):
    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        read, notes, semicolons, starts_quoted = grid
        self._missing = cells.MISSING | options.missing_cells(semicolons)
        sample = list(islice(filter(is_filled, read()), SAMPLE_LINES + (options.header_line or 0)))
        if options.no_header and sample:
            self._header_line = 0
            self._header = [str(k + 1) for k in range(max(len(row) for _, row in sample))]
        elif _has_row_names(sample, starts_quoted) and options.header_line in (None, sample[0][0]):
            read = partial(_without_row_names, read)
            notes = [*notes, "skipped the row names, as R writes them"]
            self._header_line, self._header = sample[0]
        else:
            self._header_line, self._header = _find_header(sample, options.header_line)
        if not options.no_header and (
            _has_number(self._header) or any(_repeat(self._header, row) for _, row in sample)
        ):
            self.hint = "; if the first line is data, give --no-header, and name columns by their number"
        self._read = read
        self._names, renamed = unique_names(self._header)
        self._verbatim = {find_name(name, self._names) for name in options.text or ()}
        self._passed_over: dict[str, tuple[int, int]] = {}
        self.columns = self._survey(options.decimal, semicolons)
        self.file_notes = notes + renamed + self._settle_unnamed()
        if sample[0][0] < self._header_line:
            title = quoted(" ".join(filter(None, sample[0][1])))
            cause = f"taken as the header; what stands above it ({title}) is skipped"
            self.file_notes.append(located(cause, self._header_line))
        for what, (first, count) in self._passed_over.items():
            self.file_notes.append(f"skipped {what}: {count:,}, the first on line {first}")
        if any(column.decimal == "," for column in self.columns):
            self.file_notes.append("numbers are read with a decimal comma")

    def raw_rows(self) -> Iterator[tuple[int, Row]]:
        return ((line, dict(zip(self._names, row, strict=True))) for line, row in self._body())

    def _typed_rows(self, wanted: list[Column], labels: set[str]) -> Iterator[tuple[int, Row]]:
        names = [column.name for column in wanted]
        position = {name: index for index, name in enumerate(self._names)}
        readers = [
            (position[c.name], self._reader(c, c.name in labels), self._is_plain(c, labels)) for c in wanted
        ]
        for lines, columns in self._batches():
            typed = []
            for index, read, may_be_plain in readers:
                if may_be_plain and (plain := cells.plain_numbers(columns[index])):
                    typed.append(iter(json.decode(f"[{plain}]")))
                    continue
                values = {cell: read(cell) for cell in set(columns[index])}
                typed.append(map(values.__getitem__, columns[index]))
            rows = zip(*typed, strict=True) if typed else repeat((), len(lines))
            yield from zip(lines, map(dict, map(zip, repeat(names), rows)), strict=True)

    def _is_plain(self, column: Column, labels: set[str]) -> bool:
        """Whether a cell that JSON reads as a number is that number."""
        numeric = column.kind == "number" and column.decimal == "." and column.name not in labels
        return numeric and self._missing == cells.MISSING

    def _reader(self, column: Column, as_label: bool) -> Callable[[str], Any]:
        if column.verbatim:
            return cells.unless_missing(str, frozenset({""}))
        if as_label:
            mark = column.decimal if column.kind == "number" and not column.problem else None
            return cells.unless_missing(partial(cells.label_of, mark=mark), self._missing)
        gaps = self._missing | cells.PLACEHOLDERS
        if column.kind == "number":
            return cells.unless_missing(partial(cells.parse_number, mark=column.decimal), gaps)
        if column.kind == "boolean":
            return cells.unless_missing(lambda cell: cells.BOOLEANS.get(cell.lower(), cell == "1"), gaps)
        return cells.unless_missing(str, self._missing)

    def _survey(self, mark: str | None, semicolons: bool) -> list[Column]:
        tallies = [Tally(name, self._missing) for name in self._names]
        self.row_count = 0
        for lines, columns in self._batches():
            self.row_count += len(lines)
            for tally, column in zip(tallies, columns, strict=True):
                tally.add(lines, column)
        marks = {m for tally in tallies if tally.name not in self._verbatim for m in tally.marks}
        return [
            tally.as_written() if tally.name in self._verbatim else tally.conclude(mark, marks, semicolons)
            for tally in tallies
        ]

    def _settle_unnamed(self) -> list[str]:
        unnamed = [c for c, cell in zip(self.columns, self._header, strict=True) if not tidy(cell)]
        hollow = {column.name for column in unnamed if column.kind == "empty"}
        self.columns = [column for column in self.columns if column.name not in hollow]
        notes = [f"a column without a name is called {c.name!r}" for c in unnamed if c.name not in hollow]
        return notes + ([f"skipped columns with neither name nor values: {len(hollow)}"] if hollow else [])

    def _batches(self) -> Iterator[tuple[Sequence[int], list[Sequence[str]]]]:
        body = self._body()
        while batch := list(islice(body, max(1, _BATCH_CELLS // len(self._names)))):
            lines, rows = zip(*batch, strict=True)
            yield lines, list(zip(*rows, strict=True))

    def _body(self) -> Iterator[Line]:
        width, least = len(self._header), _extent(self._header)
        passed_over: dict[str, tuple[int, int]] = {}
        last_name = self._header[least - 1]
        for line, row in self._read():
            if line <= self._header_line:
                continue
            if not (row and row[0].strip()) and not "".join(row).strip():
                what = "blank rows"
            elif len(row) != width and (len(row) < least or _extent(row) > width):
                raise unreadable(
                    f"has {len(row)} cells, but the header on line {self._header_line} has {width}; "
                    "complete or remove the row, quote cells that hold the delimiter, or give --delimiter",
                    line,
                )
            elif (
                self._header_line
                and row[least - 1] == last_name
                and list(map(tidy, row)) == list(map(tidy, self._header))
            ):
                what = "repeats of the header"
            else:
                yield line, row if len(row) == width else (row + [""] * width)[:width]
                continue
            first, count = passed_over.get(what, (line, 0))
            passed_over[what] = (first, count + 1)
        self._passed_over = passed_over


def is_filled(line: Line) -> bool:
    return bool(tidy("".join(line[1])))


def _has_row_names(sample: list[Line], starts_quoted: bool) -> bool:
    """Whether each row has a first cell of its own, for which the header has no name."""
    rows = [row for _, row in sample[1:]]
    if (
        not rows
        or len(sample[0][1]) < 2
        or _has_number(sample[0][1])
        or {len(row) for row in rows} != {len(sample[0][1]) + 1}
    ):
        return False
    names = [row[0] for row in rows]
    counted = names == [str(k + 1) for k in range(len(names))]
    is_under_title = not _has_number(rows[0]) and any(map(_has_number, rows[1:2]))
    own = counted or (starts_quoted and len(set(names)) == len(names) and not is_under_title)
    return own and any(row[-1].strip() for row in rows)


def _without_row_names(read: Callable[[], Iterator[Line]]) -> Iterator[Line]:
    return ((line, row[1:]) for line, row in read())


def _repeat(header: list[str], row: list[str]) -> bool:
    return row != header and any(a == b and a.strip() for a, b in zip(header, row, strict=False))


def _extent(row: list[str]) -> int:
    """The row's length without the empty cells at its end."""
    return max((position for position, cell in enumerate(row, 1) if cell.strip()), default=0)


def _filled(row: list[str]) -> int:
    return sum(1 for cell in row if cell.strip())


def _has_number(row: list[str]) -> bool:
    return any(map(cells.is_number, row))


def _find_header(sample: list[Line], given: int | None) -> Line:
    """The first row that is about as full as the rows of data; a title is narrower."""
    if not sample:
        raise unreadable("the file is empty; it needs a header and at least one row")
    if given is not None:
        if given not in dict(sample):
            raise unreadable("is blank or past the end; give --header-line the line of column names", given)
        return given, dict(sample)[given]
    data = [row for _, row in sample[len(sample) // 2 :]]
    filled, extent = median_low(map(_filled, data)), median_low(map(_extent, data))
    for index, (line, row) in enumerate(sample):
        if len(row) < extent or _filled(row) <= filled / 2 or _is_caption(sample[index : index + 3]):
            continue
        # Numbers in the supposed header suggest that the real one was just passed over.
        if index and _has_number(row) and _filled(sample[index - 1][1]) > 1:
            cause = f"does not have the {len(row)} column names that line {line} needs"
            raise unreadable(f"{cause}; complete the header, or give --header-line", sample[index - 1][0])
        return line, row
    return sample[0]


def _is_caption(lines: list[Line]) -> bool:
    """Whether a row as wide as the table is still a remark, with the header and the data under it."""
    if len(lines) < 3:
        return False
    (_, row), (_, below), (_, data) = lines
    remark = _filled(row) < _filled(below) or row[0].startswith("#")
    names = all(cells.shape_of(cell.strip()) == "text" for cell in below if cell.strip())
    return remark and names and _has_number(data)
