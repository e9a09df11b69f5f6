"""The base of everything that is reported. The same types give the API its schemas."""

from pydantic import BaseModel, ConfigDict


class Report(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)
