"""The layout of an exported log, in both directions. Every later release must read what this one writes."""

import re
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any, NamedTuple, TypeAlias

import msgspec

from app.service.records import Record, refusal
from gmcp_bandit.data.cells import BOOLEANS
from gmcp_bandit.errors import InvalidInputError, quoted

MARKER = "gmcp_format"
VERSION = 4
COLUMNS = (MARKER, *Record.__struct_fields__)
JSON_COLUMNS = (
    "eligible_arms",
    "covariates",
    "options",
    "arms",
    "features",
    "above",
    "rewards",
    "unit_keys",
    "erased_decisions",
    "explanation",
    "metrics",
    "tracked",
)
# An export has these in every record or in none, and then has no such column.
_OPTIONAL = ("metrics", "tracked")

_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(JSON_COLUMNS, msgspec.json.decode),
    **dict.fromkeys(("reward", "probability", "default_reward", "weight"), float),
    **dict.fromkeys(("time", "window_closes", "shown_at"), datetime.fromisoformat),
    **dict.fromkeys(("deferred", "defaulted", "dated"), lambda text: BOOLEANS[text.lower()]),
    "model_version": int,
}
# The apostrophe is itself escaped, which is what makes the escape reversible.
_ESCAPED_STARTS = frozenset("'=+-@＝＋－＠")
# A spreadsheet that splits at semicolons or tabs does not see our quotes, so a cell begins after each of
# these. Since the version below, an apostrophe follows each.
_BREAK, _ESCAPED_BREAK = re.compile("[;\t\r\n]"), re.compile("([;\t\r\n])'")
_BREAKS_ESCAPED_SINCE = 4

ERASED = "erased"

_encoder = msgspec.json.Encoder(enc_hook=lambda array: array.tolist())


class Tombstone(NamedTuple):
    """In an incremental export, a decision that has been erased."""

    decision_id: str


class Progress(NamedTuple):
    cursor: str


Line: TypeAlias = Record | Tombstone | Progress


def to_json(value: Any) -> bytes:
    return _encoder.encode(value)


def to_row(line: Line) -> dict[str, Any]:
    if isinstance(line, Tombstone):
        return {MARKER: VERSION, "decision_id": line.decision_id, ERASED: True}
    if isinstance(line, Progress):
        return line._asdict()
    row = {MARKER: VERSION, **msgspec.structs.asdict(line)}
    for name in _OPTIONAL:
        if row[name] is None:
            del row[name]
    return row


def line_of(row: dict[str, Any]) -> Line:
    """The inverse, after a way through JSON."""
    if MARKER not in row:
        return Progress(row["cursor"])
    return Tombstone(row["decision_id"]) if row.get(ERASED) else from_row(row, all_text=False)


def columns_of(first: Mapping[str, Any]) -> list[str]:
    return [name for name in COLUMNS if name not in _OPTIONAL or name in first]


def to_cell(value: Any, is_json: bool) -> Any:
    """For a CSV in which nothing is a formula."""
    if is_json and value is not None:
        # JSON has escaped the other breaks itself.
        return to_json(value).decode().replace(";", "\\u003b")
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, str) and value:
        return "'" * (value[0] in _ESCAPED_STARTS or value[0].isspace()) + _BREAK.sub(r"\g<0>'", value)
    return value


def from_row(row: dict[str, Any], all_text: bool) -> Record:
    """The record that was exported as `row`; `all_text` says that the row is from a CSV."""
    version = row.get(MARKER)
    if str(version) not in map(str, range(1, VERSION + 1)):
        raise InvalidInputError(
            "unknown_format",
            f"{MARKER}: is {quoted(version)}, and this release reads up to {VERSION}; "
            "upgrade gmcp or export again",
        )
    if str(row.get(ERASED)).lower() == "true":
        message = f"{ERASED}: this is the tombstone of an incremental export; use a whole one"
        raise InvalidInputError("invalid_export", message)
    escaped_by = int(str(version)) if all_text else None
    fields = {name: _value(name, row[name], escaped_by) for name in Record.__struct_fields__ if name in row}
    try:
        return msgspec.convert(fields, Record)
    except msgspec.ValidationError as error:
        raise refusal(error) from None


def _value(name: str, value: Any, escaped_by: int | None) -> Any:
    """`escaped_by` is the version, if it wrote this value to a CSV."""
    if not isinstance(value, str):
        return value
    if not value:
        return None
    try:
        if name in _FROM_TEXT:
            return _FROM_TEXT[name](value)
    except (ValueError, KeyError, msgspec.DecodeError, RecursionError):
        message = f"{name}: {quoted(value)} is not as it was exported; use the original file"
        raise InvalidInputError("invalid_export", message) from None
    if escaped_by is None:
        return value
    value = value.removeprefix("'")
    return _ESCAPED_BREAK.sub(r"\1", value) if escaped_by >= _BREAKS_ESCAPED_SINCE else value
