"""Streams the decision log, or another table, to JSON Lines, CSV or Parquet."""

import csv
import gzip
import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, Literal, TypeAlias, cast
from uuid import uuid4

from app.service.exporting.layout import (
    ERASED,
    JSON_COLUMNS,
    MARKER,
    Tombstone,
    columns_of,
    to_cell,
    to_json,
    to_row,
)
from app.service.records import Record
from gmcp_bandit.errors import InvalidInputError, quoted

Row: TypeAlias = Mapping[str, Any]
Kind: TypeAlias = Literal["text", "json", "names", "time", "number", "small", "whole", "flag"]
Columns: TypeAlias = Mapping[str, Kind]

_ROW_GROUP_ROWS = 20_000
_ROW_GROUP_BYTES = 1 << 24
_KINDS: Columns = {
    **dict.fromkeys(JSON_COLUMNS, "json"),
    **dict.fromkeys(("time", "window_closes", "shown_at"), "time"),
    **dict.fromkeys(("reward", "probability", "default_reward", "weight"), "number"),
    **dict.fromkeys(("deferred", "defaulted", "dated", ERASED), "flag"),
    MARKER: "small",
    "eligible_arms": "names",
    "model_version": "whole",
}


def write_records(
    records: Iterable[Record | Tombstone],
    path: Path | None,
    format: str | None = None,
    erasures: bool = False,
) -> int:
    """As `write_rows`. With `erasures`, tombstones may follow the records."""
    format, rows = checked_format(path, format), map(to_row, records)
    first = next(rows, None)
    names = columns_of(first or {}) + [ERASED] * erasures
    columns = {name: _KINDS.get(name, "text") for name in names}
    return write_rows(chain([first], rows) if first else (), columns, path, format)


def write_rows(rows: Iterable[Row], columns: Columns, path: Path | None, format: str | None = None) -> int:
    """Write to `path`, or to standard output, and return how many rows there were.

    `format` is jsonl, csv or parquet; by default the path's extension decides, else it is jsonl.
    A path that ends in .gz is compressed. The file appears only once it is complete.
    """
    write = _WRITERS[checked_format(path, format)]
    with _destination(path) as file:
        count = write(rows, columns, file)
        file.flush()
    return count


def checked_format(path: Path | None, format: str | None) -> str:
    format = format or _format_of(path)
    if format not in _WRITERS:
        raise InvalidInputError("invalid_option", f"--format: {quoted(format)} is not jsonl, csv or parquet")
    if path is None and format == "parquet" and sys.stdout.isatty():
        raise InvalidInputError("invalid_option", "Parquet is binary; write it to a file or a pipe")
    return format


def _format_of(path: Path | None) -> str:
    extension = path.name.lower().removesuffix(".gz").rpartition(".")[2] if path else ""
    if extension in ("xlsx", "xls", "tsv"):
        raise InvalidInputError("invalid_option", f"cannot write .{extension}; use .jsonl, .csv or .parquet")
    return extension if extension in _WRITERS else "jsonl"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A new name to write to. The file takes the place of `path` once it is whole and on the disk."""
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        raise InvalidInputError(
            "invalid_option", f"cannot write {quoted(str(path))}; name a file in a folder that exists"
        )
    target = path.resolve()
    draft = target.with_name(f".gmcp-{uuid4().hex}.part")
    try:
        yield draft
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        draft.replace(target)
        # Or after a power cut a file that was written later, such as a cursor, could be there without it.
        with suppress(OSError):
            folder = os.open(target.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _destination(path: Path | None) -> Iterator[BinaryIO]:
    if path is None:
        yield sys.stdout.buffer
    elif path.exists() and not (path.is_file() or path.is_dir()):
        # Renaming over a pipe or a device would destroy it.
        with path.open("wb") as file:
            yield file
    else:
        with (
            replacing(path) as draft,
            gzip.open(draft, "xb", 6) if path.suffix.lower() == ".gz" else draft.open("xb") as packed,
        ):
            if path.exists():
                draft.chmod(path.stat().st_mode)
            yield cast(BinaryIO, packed)


def _write_jsonl(rows: Iterable[Row], columns: Columns, file: BinaryIO) -> int:
    count = 0
    for row in rows:
        file.write(to_json(row) + b"\n")
        count += 1
    return count


def _write_csv(rows: Iterable[Row], columns: Columns, file: BinaryIO) -> int:
    text = io.TextIOWrapper(file, "utf-8", newline="")
    count, listed = 0, [(name, kind in ("json", "names")) for name, kind in columns.items()]
    try:
        csv.writer(text).writerow(columns)
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        for row in rows:
            writer.writerow([to_cell(row.get(name), is_json) for name, is_json in listed])
            count += 1
    finally:
        # The wrapper would close standard output along with itself.
        text.detach()
    return count


def _write_parquet(rows: Iterable[Row], columns: Columns, file: BinaryIO) -> int:
    import pyarrow as pa
    import pyarrow.parquet as pq

    types = {
        "names": pa.list_(pa.string()),
        "time": pa.timestamp("us", "UTC"),
        "number": pa.float64(),
        "small": pa.int32(),
        "whole": pa.int64(),
        "flag": pa.bool_(),
    }
    schema = pa.schema([(name, types.get(kind, pa.string())) for name, kind in columns.items()])
    count = 0
    with pq.ParquetWriter(file, schema) as writer:
        for group in _row_groups(rows, [name for name, kind in columns.items() if kind == "json"]):
            writer.write_batch(pa.RecordBatch.from_pylist(group, schema))
            count += len(group)
    return count


def _row_groups(rows: Iterable[Row], as_json: list[str]) -> Iterator[list[Row]]:
    group, size = list[Row](), 0
    for row in rows:
        # New covariate names may appear on any row, so no fixed schema could hold them.
        texts = {name: to_json(row[name]).decode() for name in as_json if row.get(name) is not None}
        group.append({**row, **texts})
        size += sum(map(len, texts.values()))
        if len(group) == _ROW_GROUP_ROWS or size > _ROW_GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


_WRITERS: dict[str, Callable[[Iterable[Row], Columns, BinaryIO], int]] = {
    "jsonl": _write_jsonl,
    "csv": _write_csv,
    "parquet": _write_parquet,
}
