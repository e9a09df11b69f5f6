"""Tables whose values bring their own types: JSON Lines, and the binary formats."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from app.lab.reading.common import Column, Kind, ReadOptions, find_name, located, unique_names, unreadable
from app.lab.reading.files import open_text
from app.lab.reading.table import Row, Table
from gmcp_bandit.data.cells import is_number, label_of
from gmcp_bandit.errors import quoted

_KINDS: dict[type, Kind] = {
    int: "number",
    float: "number",
    bool: "boolean",
    str: "text",
    list: "nested",
    dict: "nested",
}


class Objects(NamedTuple):
    read: Callable[[], Iterator[tuple[int, Row]]]
    notes: list[str]
    codes: Mapping[str, Mapping[str, Any]] = {}


class ObjectTable(Table):
    """A key that a row lacks stays absent, which the bandit reads as 0; a null is missing."""

    def __init__(self, objects: Objects, options: ReadOptions) -> None:
        self._read, notes, self.codes = objects
        self._missing = options.missing_cells()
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
            (line, {key: None if self._is_missing(key, v) else v for key, v in row.items()})
            for line, row in self._read()
        )

    def _is_missing(self, key: str, value: Any) -> bool:
        """By its label, or by the code behind that."""
        code = self.codes[key].get(value, value) if key in self.codes else value
        return not self._missing.isdisjoint((label_of(value).lower(), label_of(code).lower()))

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
