"""The shapes of the answers, for OpenAPI."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, create_model

from app.bandit.policy import Mode
from app.bandit.spec import Spec
from app.service.requests import MAX_BATCH, DecideRequest, FeedbackRequest
from app.store.log import Mode as LoggedMode


class Problem(BaseModel):
    code: str = Field(examples=["unknown_arm"])
    message: str = Field(examples=["arm: 'huge' is not an arm; use one of 'small', 'banner'"])


class Error(BaseModel):
    error: Problem


class ItemError(Error):
    status: int = Field(description="The status that this item would have had alone.")


class ArmExplanation(BaseModel):
    probability: float
    random: float = Field(description="The expected reward under β-random.")
    whole: float = Field(description="The expected reward under β-whole.")
    optimism: float = Field(description="Added to `whole` for what is still uncertain.")
    intercept: float
    features: dict[str, float] = Field(description="The largest terms of β-whole's linear predictor.")


class Explanation(BaseModel):
    arms: dict[str, ArmExplanation]


class Decision(BaseModel):
    decision_id: str = Field(examples=["req-17"])
    experiment: str = Field(examples=["ads"])
    arm: str = Field(examples=["banner"])
    probability: float = Field(gt=0, le=1, examples=[0.97])
    mode: Mode
    model_version: int = Field(examples=[412])
    explanation: Explanation | None = None


class Preview(BaseModel):
    arm: str
    model_version: int
    explanation: Explanation


class Receipt(BaseModel):
    status: Literal["recorded", "duplicate"]


class DecideBatch(BaseModel):
    requests: list[DecideRequest] = Field(max_length=MAX_BATCH)


class FeedbackBatch(BaseModel):
    requests: list[FeedbackRequest] = Field(max_length=MAX_BATCH)


class Decisions(BaseModel):
    results: list[Decision | ItemError]


class Receipts(BaseModel):
    results: list[Receipt | ItemError]


class LoggedDecision(BaseModel):
    decision_id: str
    experiment: str
    time: datetime
    arm: str
    probability: float | None
    mode: LoggedMode
    reward: float | None
    defaulted: bool
    override_arm: str | None
    eligible_arms: list[str] | None
    model_version: int | None
    covariates: Any = Field(None, description="Shown to admins only.")


class Experiment(Spec):
    name: str


_optional: dict[str, Any] = {name: (field.annotation, None) for name, field in Spec.model_fields.items()}
SomeOptions = create_model("SomeOptions", __config__=ConfigDict(extra="forbid"), **_optional)


class Experiments(BaseModel):
    experiments: list[Experiment]


class Fit(BaseModel):
    samples: int
    intercept: float
    coefficients: dict[str, float] = Field(examples=[{"query=shoes": 1.4, "age": -0.02}])
    lambda_: float = Field(alias="lambda")
    converged: bool


class ArmModel(BaseModel):
    random: Fit
    whole: Fit
    tuning: dict[str, float | None] | None


class Model(BaseModel):
    version: int
    pinned_version: int | None
    family: str
    tuning: dict[str, Any]
    arms: dict[str, ArmModel]


class VersionInUse(BaseModel):
    version: int
    pinned_version: int | None
