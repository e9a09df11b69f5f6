"""One line of the decision log, as it is shown, exported and imported."""

from datetime import datetime
from typing import Annotated, Any

from pydantic import Field

from app.store.log import Mode
from gmcp_bandit.parsing import Name, Number, Strict


class Record(Strict):
    """A decision and, once known, its reward. It is in R if its mode is random and nobody overrode it."""

    decision_id: Name | None = None
    time: Annotated[datetime, Field(strict=False)] | None = None
    arm: Name
    reward: Number | None = None
    probability: float | None = Field(None, gt=0, le=1)
    mode: Mode = "observed"
    override_arm: Name | None = Field(None, description="The arm that a person gave instead.")
    eligible_arms: list[Name] | None = Field(None, description="Null: every running arm.")
    model_version: int | None = Field(None, ge=0, lt=2**63)
    covariates: Any
    options: dict[str, Any] | None = Field(None, description="The experiment's, on an export's first line.")
