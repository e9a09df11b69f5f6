"""Streams the decision log to JSON Lines, CSV or Parquet."""

import csv
import gzip
import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, cast
from uuid import uuid4

from app.lab.export_format import JSON_COLUMNS, MARKER, columns_of, to_cells, to_json, to_row
from app.service.records import Record
from gmcp_bandit.errors import InvalidInputError, quoted

_ROW_GROUP_ROWS = 20_000
_ROW_GROUP_BYTES = 1 << 24


def write_records(records: Iterable[Record], path: Path | None, format: str | None = None) -> int:
    """Write to `path`, or to standard output, and return how many records there were.

    `format` is jsonl, csv or parquet; by default the path's extension decides, else it is jsonl.
    A path that ends in .gz is compressed. The file appears only once it is complete.
    """
    format = format or _format_of(path)
    if format not in _WRITERS:
        raise InvalidInputError("invalid_option", f"--format: {quoted(format)} is not jsonl, csv or parquet")
    if path is None and format == "parquet" and sys.stdout.isatty():
        raise InvalidInputError("invalid_option", "Parquet is binary; write it to a file or a pipe")
    with _destination(path) as file:
        count = _WRITERS[format](records, file)
        file.flush()
    return count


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


def _with_columns(records: Iterable[Record]) -> tuple[list[str], Iterable[Record]]:
    first = next(rest := iter(records), None)
    return columns_of(first), chain([first], rest) if first else ()


def _write_jsonl(records: Iterable[Record], file: BinaryIO) -> int:
    count = 0
    for record in records:
        file.write(to_json(to_row(record)) + b"\n")
        count += 1
    return count


def _write_csv(records: Iterable[Record], file: BinaryIO) -> int:
    text = io.TextIOWrapper(file, "utf-8", newline="")
    count = 0
    try:
        columns, records = _with_columns(records)
        csv.writer(text).writerow(columns)
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        for record in records:
            writer.writerow(to_cells(record))
            count += 1
    finally:
        # The wrapper would close standard output along with itself.
        text.detach()
    return count


def _write_parquet(records: Iterable[Record], file: BinaryIO) -> int:
    import pyarrow as pa
    import pyarrow.parquet as pq

    types = {
        MARKER: pa.int32(),
        **dict.fromkeys(("time", "window_closes", "shown_at"), pa.timestamp("us", "UTC")),
        "reward": pa.float64(),
        "probability": pa.float64(),
        "eligible_arms": pa.list_(pa.string()),
        "model_version": pa.int64(),
        "default_reward": pa.float64(),
        "deferred": pa.bool_(),
        "defaulted": pa.bool_(),
        "dated": pa.bool_(),
        "weight": pa.float64(),
    }
    columns, records = _with_columns(records)
    schema = pa.schema([(name, types.get(name, pa.string())) for name in columns])
    count = 0
    with pq.ParquetWriter(file, schema) as writer:
        for group in _row_groups(records):
            writer.write_batch(pa.RecordBatch.from_pylist(group, schema))
            count += len(group)
    return count


def _row_groups(records: Iterable[Record]) -> Iterator[list[dict[str, Any]]]:
    group, size = [], 0
    for record in records:
        # New covariate names may appear on any row, so no fixed schema could hold them.
        row = to_row(record)
        texts = {name: to_json(row[name]).decode() for name in JSON_COLUMNS[1:] if row.get(name) is not None}
        group.append(row | texts)
        size += sum(map(len, texts.values()))
        if len(group) == _ROW_GROUP_ROWS or size > _ROW_GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


_WRITERS: dict[str, Callable[[Iterable[Record], BinaryIO], int]] = {
    "jsonl": _write_jsonl,
    "csv": _write_csv,
    "parquet": _write_parquet,
}
