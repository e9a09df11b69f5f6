"""Tables whose values bring their own types: JSON Lines and Parquet."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec

from app.lab.reading.cells import is_number, label_of
from app.lab.reading.common import Column, Kind, ReadOptions, find_name, located, unique_names, unreadable
from app.lab.reading.files import open_bytes, open_text
from app.lab.reading.table import Row, Table
from gmcp_bandit.errors import quoted

_KINDS: dict[type, Kind] = {
    int: "number",
    float: "number",
    bool: "boolean",
    str: "text",
    list: "nested",
    dict: "nested",
}


class ObjectTable(Table):
    """A key that a row lacks stays absent, which the bandit reads as 0; a null is missing."""

    def __init__(
        self, read: Callable[[], Iterator[tuple[int, Row]]], options: ReadOptions, notes: list[str]
    ) -> None:
        self._read = read
        self._missing = {cell.strip().lower() for cell in options.missing or ()}
        first: dict[str, dict[Kind, tuple[int, Any]]] = defaultdict(dict)
        present = Counter[str]()
        self.row_count = 0
        for line, row in self.raw_rows():
            self.row_count += 1
            for key, value in row.items():
                seen = first[key]
                if value is not None:
                    present[key] += 1
                    if (kind := _KINDS[type(value)]) not in seen:
                        seen[kind] = (line, value)
        if not first:
            raise unreadable("the file is empty; it needs at least one row")
        names, renamed = unique_names(list(first))
        self._names = dict(zip(first, names, strict=True))
        self._as_text = {find_name(name, names) for name in options.text or ()}
        self.file_notes = notes + renamed
        self.columns = [
            self._describe(name, first[key], self.row_count - present[key])
            for key, name in self._names.items()
        ]

    def raw_rows(self) -> Iterator[tuple[int, Row]]:
        if not self._missing:
            return self._read()
        return (
            (line, {key: None if label_of(v).lower() in self._missing else v for key, v in row.items()})
            for line, row in self._read()
        )

    def _typed_rows(self, wanted: list[Column], labels: set[str]) -> Iterator[tuple[int, Row]]:
        kept = {column.name for column in wanted}
        names = {key: name for key, name in self._names.items() if name in kept}
        as_text = sorted((labels | self._as_text) & kept)
        for line, raw in self.raw_rows():
            row = {names[key]: value for key, value in raw.items() if key in names}
            for name in as_text:
                value = row.get(name)
                if isinstance(value, list | dict):
                    raise unreadable(f"{quoted(value)} is not one label; choose another column", line, name)
                row[name] = None if value is None else label_of(value) or None
            yield line, row

    def _describe(self, name: str, first: dict[Kind, tuple[int, Any]], missing: int) -> Column:
        if name in self._as_text:
            return Column(name, "text", missing, verbatim=True)
        if len(first) > 1:
            line, value = list(first.values())[1]
            cause = f"{quoted(value)} differs in type from the values above; each keeps its own type"
            return Column(name, "mixed", missing, note=located(cause, line, name))
        if "text" in first and is_number(first["text"][1]):
            line, value = first["text"]
            cause = f"{quoted(value)} is stored as text, so it is read as a category and not as a number"
            return Column(name, "text", missing, note=located(cause, line, name))
        return Column(name, next(iter(first), "empty"), missing)


def json_rows(path: Path, encoding: str) -> Iterator[tuple[int, Row]]:
    decode = msgspec.json.Decoder().decode
    with open_text(path, encoding) as text:
        for number, line in enumerate(text, 1):
            if not (line := line.strip().lstrip("\ufeff")):
                continue
            try:
                row = decode(line)
            except (msgspec.DecodeError, RecursionError):
                row = _lenient_json(line, number)
            if not isinstance(row, dict):
                raise unreadable("is not a JSON object; write one object on each line", number)
            yield number, row


def _lenient_json(line: str, number: int) -> Any:
    """Python and pandas write NaN for a gap, which strict JSON forbids."""
    try:
        return json.loads(line, parse_constant=lambda word: None if word == "NaN" else float(word))
    except (ValueError, RecursionError) as error:
        cause = (
            f"{error.msg} at character {error.colno}" if isinstance(error, json.JSONDecodeError) else error
        )
        raise unreadable(
            f"is not valid JSON ({cause}); write one whole object on each line", number
        ) from None


def parquet_rows(path: Path) -> Iterator[tuple[int, Row]]:
    # Importing Arrow takes longer than reading a small CSV.
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with open_bytes(path) as file, pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False) as parquet:
            keys = parquet.schema_arrow.names
            if len(set(keys)) < len(keys):
                keys = unique_names(keys)[0]
            number = 0
            for batch in parquet.iter_batches(max(1, 20_000 // max(1, len(keys))), use_threads=False):
                for values in zip(*map(_parquet_values, batch.columns), strict=True):
                    number += 1
                    yield number, dict(zip(keys, values, strict=True))
    except (pa.ArrowException, OSError):
        raise unreadable("the Parquet data is damaged or cut short; write the file again") from None


def _parquet_values(column: Any) -> list[Any]:
    import pyarrow as pa

    if pa.types.is_temporal(column.type) and not pa.types.is_duration(column.type):
        # Python's own times cannot hold the nanoseconds that pandas writes.
        column = column.cast(pa.string())
    values: list[Any] = column.to_pylist(
        maps_as_pydicts="strict" if pa.types.is_nested(column.type) else None
    )
    if pa.types.is_integer(column.type) or pa.types.is_string(column.type):
        return values
    return list(map(_plain, values))


def _plain(value: Any) -> Any:
    """The value as JSON would hold it."""
    if isinstance(value, float):
        return None if math.isnan(value) else value
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, dict):
        return {str(key): _plain(member) for key, member in value.items()}
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return float(value) if isinstance(value, Decimal) else str(value)
