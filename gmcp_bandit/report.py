"""The base of everything that is reported. The same types give the API its schemas."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, WithJsonSchema

# Tools that read OpenAPI stumble over `prefixItems`.
_TWO_NUMBERS = {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2}
Pair = Annotated[tuple[float, float], WithJsonSchema(_TWO_NUMBERS)]


class Report(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)
