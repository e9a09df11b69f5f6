"""Outside input into typed values, with one message that names the field."""

import math
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from itertools import count
from typing import Annotated, Any, TypeVar

import msgspec
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
)

from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.limits import (
    MAX_MAGNITUDE,
    MAX_NAME_LENGTH,
    MAX_PAYLOAD_BYTES,
    MAX_PAYLOAD_NESTING,
    MAX_REASON_LENGTH,
    text_problem,
)

# A million would take ten seconds to list.
_MOST_ERRORS = 10_000
_TOO_LARGE = f"is over {MAX_PAYLOAD_BYTES >> 10} KiB as JSON; send a link to the rest"


def _storable(text: str) -> str:
    if problem := text_problem(text):
        raise ValueError(problem)
    return text


def iso_time(text: Any) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except (TypeError, ValueError):
        raise ValueError("is no time in ISO 8601; write it like 2026-03-01T12:00:00Z") from None


def _moment(given: Any) -> str:
    text = given.isoformat() if isinstance(given, datetime) else given
    if (time := iso_time(text)).tzinfo is None:
        raise ValueError("has no zone; end it in Z for UTC, or in an offset such as +01:00")
    # Not every reader of it knows all of ISO 8601's forms.
    return time.isoformat().replace("+00:00", "Z") if text != time.isoformat() else text


def _as_json(value: Any, values: Iterator[int], depth: int = 0) -> Any:
    # Each value takes a byte at least.
    if next(values) > MAX_PAYLOAD_BYTES:
        raise ValueError(_TOO_LARGE)
    if depth > MAX_PAYLOAD_NESTING:
        raise ValueError(f"is nested over {MAX_PAYLOAD_NESTING} deep; flatten it")
    if isinstance(value, list | tuple):
        return [_as_json(item, values, depth + 1) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {_storable(key): _as_json(item, values, depth + 1) for key, item in value.items()}
    if isinstance(value, str):
        return _storable(value)
    if (
        value is None
        or (isinstance(value, int) and -(2**63) <= value < 2**64)
        or (isinstance(value, float) and math.isfinite(value))
    ):
        return float(value) if isinstance(value, float) else value
    raise ValueError("holds what JSON cannot, or a number of over 19 digits; write that as text")


def _payload(value: Any) -> Any:
    if len(msgspec.json.encode(value := _as_json(value, count()))) > MAX_PAYLOAD_BYTES:
        raise ValueError(_TOO_LARGE)
    return value


# A time with its zone, kept as text.
Moment = Annotated[str, BeforeValidator(_moment), WithJsonSchema({"type": "string", "format": "date-time"})]
Payload = Annotated[Any, AfterValidator(_payload)]
Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH), AfterValidator(_storable)]
Reason = Annotated[str, Field(min_length=1, max_length=MAX_REASON_LENGTH), AfterValidator(_storable)]
Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]


class Strict(BaseModel):
    """Input that is never coerced, and in which a misspelt field is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


_Model = TypeVar("_Model", bound=BaseModel)


def parse(model: type[_Model], data: object) -> _Model:
    """Validate `data`, turning pydantic's report into one message that names the field."""
    try:
        return model.__pydantic_validator__.validate_python(data)  # type: ignore[no-any-return]
    except ValidationError as report:
        if report.error_count() > _MOST_ERRORS:
            message = f"body: has {report.error_count():,} unknown or wrong fields; /docs has its form"
            raise InvalidInputError("invalid_request", message) from None
        # A misspelt field is also a missing one; the misspelling is the more useful to hear.
        errors = sorted(report.errors(), key=lambda error: error["type"] != "extra_forbidden")
        message = "; ".join(_describe(model, error) for error in errors[:3])
        raise InvalidInputError("invalid_request", message) from None


def field_name(path: Iterable[object]) -> str:
    """As a message begins with it."""
    return ".".join(p if p.isalnum() or p.isidentifier() else quoted(p) for p in map(str, path))[:200]


def _describe(model: type[BaseModel], error: Mapping[str, Any]) -> str:
    field = field_name(error["loc"])
    match error["type"]:
        case "extra_forbidden":
            known = f" (fields: {', '.join(model.model_fields)})" if len(error["loc"]) == 1 else ""
            return f"{field}: is not a known field; check its spelling{known}"
        case "missing":
            return f"{field}: is required"
        case "model_type":
            return f"{field or 'body'}: must be a JSON object"
        case "string_unicode":
            return f"{field or 'a field name'}: holds a lone surrogate; send valid Unicode"
        case "value_error":
            cause = str(error["ctx"]["error"])
            return f"{field}: {cause}" if field else cause
        case _:
            return f"{field or 'body'}: {error['msg'][0].lower()}{error['msg'][1:]}"
