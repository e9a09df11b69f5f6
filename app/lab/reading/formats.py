"""Tells formats apart by their content, since extensions often lie."""

import re
from functools import partial
from pathlib import Path

from app.lab.reading.common import ReadOptions, unreadable
from app.lab.reading.delimited import open_delimited
from app.lab.reading.files import choose_encoding, open_bytes, open_text
from app.lab.reading.objects import ObjectTable, json_rows, parquet_rows
from app.lab.reading.table import Table
from gmcp_bandit.errors import quoted


def open_table(path: Path | str, options: ReadOptions | None = None) -> Table:
    """Survey a CSV, TSV, space-separated, JSON Lines, Parquet or xlsx file, gzipped or not."""
    path, options = Path(path), options or ReadOptions()
    if not path.exists():
        raise unreadable(f"there is no file {quoted(str(path))}; check the path")
    if not path.is_file():
        raise unreadable(f"{quoted(str(path))} is a folder or a pipe; give a file, which can be read twice")
    table = _open(path, options)
    if not table.row_count:
        raise unreadable("the file has a header and no rows; it needs at least one")
    return table


def _open(path: Path, options: ReadOptions) -> Table:
    with open_bytes(path) as file:
        magic = file.read(5)
    if magic.startswith(b"PK\x03\x04"):
        # Importing openpyxl takes longer than reading a small CSV.
        from app.lab.reading.workbook import open_workbook

        return open_workbook(path, options)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise unreadable("the file is an old or password-protected workbook; save it as plain xlsx or CSV")
    if options.sheet is not None:
        raise unreadable("--sheet: the file is not a workbook; leave the option out")
    if magic.startswith(b"PAR1") and not magic[4:].decode("latin-1").isprintable():
        return ObjectTable(partial(parquet_rows, path), options, [])
    encoding, notes = choose_encoding(path, options.encoding)
    with open_text(path, encoding) as text:
        start = text.read(4096).lstrip("\ufeff \t\r\n")
    if re.match(r"\[\s*\{", start):
        raise unreadable("the file is one JSON array; write one object on each line, as jq -c '.[]' does")
    # JSON under a comment is still JSON, and should hear JSON's complaint.
    if re.match(r'(?:(?://|#|```)[^\n]*\n)*\{\s*["}]', start):
        return ObjectTable(partial(json_rows, path, encoding), options, notes)
    return open_delimited(path, encoding, options, notes)
