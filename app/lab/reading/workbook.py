"""Excel workbooks. Cells become text, so that a sheet reads exactly as its CSV would."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import datetime, time
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import BadZipFile
from zlib import error as ZlibError

import openpyxl

from app.lab.reading.common import ReadOptions, find_name, listed, unreadable
from app.lab.reading.grid import Grid, Line
from gmcp_bandit.errors import InvalidInputError

# XML parsers' errors derive from SyntaxError.
_DAMAGE = (
    BadZipFile,
    ZlibError,
    KeyError,
    SyntaxError,
    OSError,
    IndexError,
    TypeError,
    ValueError,
    AttributeError,
    OverflowError,
    EOFError,
    RuntimeError,
)


def open_workbook(path: Path, options: ReadOptions) -> Grid:
    with _book(path) as book:
        sheets = [sheet for sheet in book.worksheets if _has_block(sheet, 1)]
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        # A sheet of remarks, one to a row, is no rival to a table.
        likely = [sheet.title for sheet in [sheet for sheet in visible if _has_block(sheet, 2)] or visible]
        titles = [sheet.title for sheet in sheets]
    if not titles:
        raise unreadable("the workbook is empty; it needs a header and at least one row")
    if options.sheet is None and len(likely) != 1:
        raise unreadable(f"the workbook has the sheets {listed(titles)}; choose one with --sheet")
    title = likely[0] if options.sheet is None else find_name(options.sheet, titles, "sheet")
    notes = [f"of the sheets {listed(titles)}, read {title!r}"] if len(titles) > 1 else []
    return Grid(partial(_rows, path, title, options.decimal or "."), notes)


@contextmanager
def _book(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as file:
            with warnings.catch_warnings():
                # It warns of styles and extensions, none of which holds a value.
                warnings.simplefilter("ignore")
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with closing(book):
                yield book
    except InvalidInputError:
        raise
    except _DAMAGE:
        raise unreadable("the file is no sound xlsx workbook; save it again") from None


def _has_block(sheet: Any, size: int) -> bool:
    """Whether at least `size` rows have at least `size` values each."""
    sheet.reset_dimensions()
    wide = (row for row in sheet.values if sum(value is not None for value in row) >= size)
    return len(list(islice(wide, size))) == size


def _rows(path: Path, title: str, mark: str) -> Iterator[Line]:
    with _book(path) as book:
        sheet = book[title]
        # Some writers record a wrong size, which would cut rows off.
        sheet.reset_dimensions()
        width = 0
        for line, row in enumerate(sheet.iter_rows(), 1):
            width = max(width, len(row))
            yield line, [_text(cell, mark) for cell in row] + [""] * (width - len(row))


def _text(cell: Any, mark: str) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if value != int(value):
        return repr(value).replace(".", mark)
    # A format such as 00000 is how a spreadsheet keeps a code's leading zeros.
    digits = 0
    # A cell may name a style that the workbook lacks.
    with suppress(IndexError):
        digits = len(cell.number_format) if set(cell.number_format) == {"0"} else 0
    return str(int(value)).zfill(digits)
