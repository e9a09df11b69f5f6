"""What the service answers. These types also give the API its schemas."""

from datetime import datetime
from typing import Annotated, Any, Literal, NotRequired

from pydantic import Field
from typing_extensions import TypedDict

from app.store.log import Mode as LoggedMode
from gmcp_bandit.options import FamilyName, Spec
from gmcp_bandit.policy.describe import Explanation
from gmcp_bandit.policy.draw import Mode
from gmcp_bandit.report import Report


# The answers on the busy routes are plain dictionaries, which cost nothing to make.
class Decision(TypedDict):
    decision_id: Annotated[str, Field(examples=["req-17"])]
    experiment: Annotated[str, Field(examples=["ads"])]
    arm: Annotated[str, Field(examples=["banner"])]
    probability: Annotated[float, Field(gt=0, le=1, examples=[0.97])]
    mode: Mode
    model_version: Annotated[int, Field(examples=[412])]
    explanation: NotRequired[Explanation]


ReceiptStatus = Literal["recorded", "duplicate"]


class Receipt(TypedDict):
    status: ReceiptStatus


class Preview(Report):
    arm: str
    model_version: int
    explanation: Explanation


class LoggedDecision(Report):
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
    covariates: Any = Field(None, exclude_if=lambda covariates: covariates is None)
    """Shown to admins only."""


class ExperimentReport(Spec):
    """An experiment's options, in a form that PUT takes back."""

    name: str


class Experiments(Report):
    experiments: list[ExperimentReport]


class VersionInUse(Report):
    version: int
    pinned_version: int | None


class KeptVersion(Report):
    version: int
    samples: int
    time: datetime


class Versions(Report):
    pinned_version: int | None
    versions: list[KeptVersion]


class RewardSummary(Report):
    mean_reward: float | None
    random_reward: float | None
    random_draws: int
    lift: float | None = None
    interval: tuple[float, float] | None = None


class TopFeature(Report):
    name: str
    coefficient: float
    importance: float
    """How far it typically moves the linear predictor."""


class ArmStats(Report):
    state: Literal["running", "paused", "removed"]
    value: float | None
    decisions: int
    modes: dict[str, int]
    rewards: int
    total_reward: float
    samples: int
    random_samples: int
    unfitted_samples: int
    selected_features: int
    top_features: list[TopFeature]
    model_age_seconds: float | None
    model_lag_seconds: float
    failed_fits: int
    error: str | None


class Refits(Report):
    count: int
    seconds: float
    rows_read: int


class Stats(Report):
    experiment: str
    family: FamilyName
    decisions: int
    samples: int
    random_samples: int
    unfitted_samples: int
    failed_fits: int
    awaiting_reward: int
    feedback: dict[str, int]
    reward: RewardSummary
    exploration_rate: float
    features: int
    model_version: int
    pinned_version: int | None
    model_age_seconds: float | None
    model_lag_seconds: float
    refits: Refits
    arms: dict[str, ArmStats]


class HistoryPoint(RewardSummary):
    """Totals since the experiment began."""

    time: datetime
    decisions: int
    random_decisions: int
    rewards: int
    samples: int
    random_samples: int
    arms: dict[str, int]


class History(Report):
    points: list[HistoryPoint]


class Health(Report):
    workers: int
    redis: Literal["unused", "up", "down"]


class RouteStatus(Report):
    statuses: dict[str, int]
    p50_within_seconds: float | None
    p99_within_seconds: float | None


class Status(Health):
    routes: dict[str, RouteStatus]
