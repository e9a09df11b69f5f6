"""Parquet, Feather, and the files of Stata, SPSS and SAS. Their libraries load only when one is met."""

import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

from app.lab.reading.common import ReadOptions, located, unique_names, unreadable
from app.lab.reading.objects import Objects
from app.lab.reading.table import Row

_BATCH_CELLS = 20_000
_SAS = b"\0" * 12 + b"\xc2\xea\x81\x60\xb3\x14\x11\xcf"


def open_binary(path: Path, head: bytes, options: ReadOptions) -> Objects | None:
    if head.startswith(b"PAR1") and not head[4:5].decode("latin-1").isprintable():
        return Objects(partial(_arrow_rows, path, "Parquet"), [])
    if head.startswith((b"ARROW1\0", b"FEA1\0", b"\xff\xff\xff\xff")):
        return Objects(partial(_arrow_rows, path, "Feather"), [])
    old_stata = len(head) > 4 and 104 <= head[0] <= 115 and head[1] in (1, 2) and head[2] == 1
    for found, maker, reader in (
        (head.startswith(b"<stata_dta>") or old_stata, "Stata", "read_dta"),
        (head.startswith((b"$FL2", b"$FL3")), "SPSS", "read_sav"),
        (head.startswith(_SAS), "SAS", "read_sas7bdat"),
        (head.startswith(b"HEADER RECORD*******LIB"), "SAS", "read_xport"),
    ):
        if found:
            return _statistical(path, maker, reader, options)
    return None


def _statistical(path: Path, maker: str, reader: str, options: ReadOptions) -> Objects:
    """It is read whole. A column whose every value has a label is read as those labels."""
    import pyreadstat

    for encoding in [options.encoding] if options.encoding else [None, "cp1252"]:
        try:
            columns, meta = getattr(pyreadstat, reader)(str(path), output_format="dict", encoding=encoding)
            break
        except (
            pyreadstat.ReadstatError,
            pyreadstat.PyreadstatError,
            ValueError,
            OverflowError,
            MemoryError,
        ) as error:
            cause = str(error)[:100]
    else:
        raise unreadable(f"the {maker} file cannot be read ({cause}); save it again, or give --encoding")
    notes, codes, values = [], {}, []
    for name, column in columns.items():
        cells = [
            None if cell == "" else _plain(cell)
            for cell in (column.tolist() if hasattr(column, "tolist") else column)
        ]
        labels = meta.variable_value_labels.get(name, {})
        if labels and len(set(labels.values())) == len(labels) and {*cells} - {None} <= labels.keys():
            cells, codes[name] = list(map(labels.get, cells)), {label: code for code, label in labels.items()}
            notes.append(located("is read as its value labels", column=name))
        values.append(cells)
    return Objects(lambda: _rows(list(columns), [values]), notes, codes)


def _arrow_rows(path: Path, kind: str) -> Iterator[tuple[int, Row]]:
    import pyarrow as pa

    try:
        with pa.OSFile(str(path)) as file:
            names, batches = _batches(file, kind)
            size = max(1, _BATCH_CELLS // max(1, len(names)))
            slices = (
                batch.slice(start, size) for batch in batches for start in range(0, batch.num_rows, size)
            )
            yield from _rows(names, (map(_arrow_values, _checked(part).columns) for part in slices))
    except (pa.ArrowException, OSError, ValueError, KeyError, OverflowError):
        raise unreadable(f"the {kind} data is damaged or cut short; write the file again") from None


def _batches(file: Any, kind: str) -> tuple[list[str], Iterable[Any]]:
    import pyarrow as pa
    import pyarrow.feather
    import pyarrow.parquet

    if kind == "Parquet":
        parquet = pa.parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
        names = parquet.schema_arrow.names
        return names, parquet.iter_batches(max(1, _BATCH_CELLS // max(1, len(names))), use_threads=False)
    if (mark := file.read_at(4, 0)) == b"FEA1":
        table = pa.feather.read_table(file)
        return table.schema.names, table.to_batches()
    if mark == b"ARRO":
        reader = pa.ipc.open_file(file)
        return reader.schema.names, map(reader.get_batch, range(reader.num_record_batches))
    reader = pa.ipc.open_stream(file)
    return reader.schema.names, reader


def _checked(batch: Any) -> Any:
    batch.validate(full=True)
    return batch


def _rows(names: Sequence[str], batches: Iterable[Iterable[list[Any]]]) -> Iterator[tuple[int, Row]]:
    names = unique_names(names)[0] if len(set(names)) < len(names) else names
    rows = (values for columns in batches for values in zip(*columns, strict=True))
    return ((number, dict(zip(names, values, strict=True))) for number, values in enumerate(rows, 1))


def _arrow_values(column: Any) -> list[Any]:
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
