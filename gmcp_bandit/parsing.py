"""Outside input into typed values, with one message that names the field."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.limits import MAX_MAGNITUDE, MAX_NAME_LENGTH, text_problem


def _storable(text: str) -> str:
    if problem := text_problem(text):
        raise ValueError(problem)
    return text


Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH), AfterValidator(_storable)]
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
        # A misspelt field is also a missing one; the misspelling is the more useful to hear.
        errors = sorted(report.errors(), key=lambda error: error["type"] != "extra_forbidden")
        message = "; ".join(_describe(model, error) for error in errors[:3])
        raise InvalidInputError("invalid_request", message) from None


def _describe(model: type[BaseModel], error: Mapping[str, Any]) -> str:
    parts = (str(part) for part in error["loc"])
    field = ".".join(p if p.isalnum() or p.isidentifier() else quoted(p) for p in parts)[:200]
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
