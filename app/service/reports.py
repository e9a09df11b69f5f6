"""What the service reports. These types also give the API its schemas."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field
from pydantic.json_schema import SkipJsonSchema

from app.service.events.reports import EventStats
from app.service.replies import CovariateWarning
from app.store.log.rows import Mode as LoggedMode
from gmcp_bandit.evaluation.breaches import GuardrailReport
from gmcp_bandit.evaluation.lift import LiftReport
from gmcp_bandit.explaining.choices import Explanation
from gmcp_bandit.explaining.models import LeftOut
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.options import Spec
from gmcp_bandit.report import Report


class Preview(Report):
    arm: str
    model_version: int
    explanation: Explanation
    from_typical: dict[str, dict[str, float]] | None
    """By arm and covariate, how far this user's value moves the linear predictor from the recent users' mean.

    The ten largest. Null while there are under 20 such users."""
    warnings: list[CovariateWarning] = Field([], exclude_if=lambda warnings: not warnings)


class LoggedArm(Report):
    name: str
    features: Any = Field(None, exclude_if=lambda features: features is None)
    value: float


class Reward(Report):
    time: datetime
    reward: float
    reward_id: str | None


class Correction(Report):
    time: datetime
    reward: float | None
    """The value that was replaced."""
    corrected_to: float
    by: str | None
    """The name of the key that made it."""
    reason: str | None


class LoggedMetric(Report):
    value: float | None
    defaulted: bool
    window_closes: datetime | None
    """Until then, the value is not final."""
    unlearned: bool
    """The metric was added or removed since the decision, so its value is only kept."""
    removed: bool
    """The experiment no longer has this metric."""
    events: list[Reward]
    corrections: list[Correction]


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
    arms: list[LoggedArm] | None
    """The candidates as they were. Their features are shown to admins only."""
    slot: int
    shadow_arm: str | None
    deferred: bool
    """It has not been shown yet."""
    shown_at: datetime | None
    """When it was, if it had been deferred."""
    window_closes: datetime | None
    """Until then, the reward is not final."""
    rewards: list[Reward]
    corrections: list[Correction]
    metrics: dict[str, float | None]
    """The value so far of each further metric that takes feedback."""
    metric_details: dict[str, LoggedMetric]
    """Of those, and of the removed ones of which it has a value."""
    covariates: Any = Field(None, exclude_if=lambda covariates: covariates is None)
    """Shown to admins only."""


class Explained(Report):
    explanation: Explanation | None = None
    """Of its request's first slot. Only admins get the terms, the charges and `passed_over`."""
    explained_by: Literal["audit", "version"] | None = None
    """Whether it was kept, or made again from the kept version and the options of its time."""
    reason: str | None = None
    """Why it is no longer known."""


class LookedUp(LoggedDecision, Explained):
    """The first three fields come only with `explain`."""


class UnitLog(Report):
    decisions: list[LoggedDecision]
    """Oldest first."""
    next_offset: int | None
    """Where there are more, the `offset` that gives them."""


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
    """All but the mean are the lift's: with a holdout, "random" stands for its baseline."""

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


ArmState = Literal["running", "paused", "not_started", "ended", "used_up", "removed", "open", "other"]


class ArmSummary(Report):
    state: ArmState
    """An open arm is not registered, and "other" stands for all such arms that are not listed."""
    value: float | None
    decisions: int
    rewards: int
    total_reward: float
    reward_interval: tuple[float, float] | None
    """With 95%, of its mean reward among the users who got it."""
    samples: int
    remaining: int | None = None
    """What is left of its `max_decisions`."""
    share: float | None = None
    """A bounded arm's share of the bandit's decisions: in the last day, or since its bounds changed."""
    at_cap: bool = False
    """That share is about its `max_share`."""


class ArmList(Report):
    arms: dict[str, ArmSummary]


class ArmStats(ArmSummary):
    modes: dict[str, int] = Field({})
    random_samples: int = 0
    unfitted_samples: int = 0
    selected_features: int = 0
    top_features: list[TopFeature] = Field([])
    model_age_seconds: float | None = None
    model_lag_seconds: float = 0.0
    failed_fits: int = 0
    error: str | None = None


class Counters(Report):
    """What only ever rises, and the reward that goes with it. Erasures and corrections take nothing away."""

    modes: dict[str, int]
    rewards: int
    total_reward: float
    failed_fits: int


class Altered(Report):
    """How many wild values the models in use have learned as the nearest tame one."""

    rewards: int
    covariates: int


class Mistake(Report):
    code: str
    message: str
    """What is wrong, and its cure."""
    metric: str | None = Field(None, exclude_if=lambda metric: metric is None)
    covariate: str | None = None
    requests: int | None = None
    """How many in the last day had this covariate so."""


class Edit(Report):
    option: str
    arm: str | None
    before: Any
    after: Any


class Change(Report):
    time: datetime
    role: str
    by: str | None
    """The name of the key that made it."""
    reason: str | None
    edits: list[Edit]


class ChangeList(Report):
    changes: list[Change]
    next_offset: int | None
    """Where there are earlier ones, the `offset` that gives them."""


class Refits(Report):
    count: int
    seconds: float
    rows_read: int


class MetricStats(Report):
    """A ratio has only its lift."""

    lift: LiftReport
    feedback: dict[str, int] = Field({})
    values: int = 0
    """How many of the policy's decisions have a final value; and below, the mean of those."""
    mean: float | None = None
    samples: int = 0
    unfitted_samples: int = 0
    model_lag_seconds: float = 0.0


class Stats(Report):
    experiment: str
    family: FamilyName
    decisions: int
    samples: int
    random_samples: int
    surplus_samples: int
    """How many were ever over their unit's quota, and so are neither fitted nor in the lift."""
    unfitted_samples: int
    failed_fits: int
    awaiting_reward: int
    feedback: dict[str, int]
    reward: RewardSummary
    lift: LiftReport
    metrics: dict[str, MetricStats]
    """Those besides the reward."""
    guardrails: list[GuardrailReport]
    warnings: list[Mistake]
    covariate_warnings: dict[str, int]
    """By code, how many were ever given."""
    altered: Altered
    unreadable_values: int
    """Logged values that cannot be read under the present `covariate_types`, and count as missing."""
    left_out: list[LeftOut]
    """The covariates that `auto` does not learn from."""
    exploration_rate: float
    burn_in_left: int
    features: int
    model_version: int
    pinned_version: int | None
    model_age_seconds: float | None
    model_lag_seconds: float
    refits: Refits
    events: EventStats | None = None
    """Null unless a metric names an event."""
    arms: dict[str, ArmStats]
    counters: SkipJsonSchema[dict[str, Counters]] = Field(exclude=True)
    """For /metrics: by registered arm, and for all others as one."""


class GuardrailPoint(Report):
    """Since it was set, how many of the decisions for its users had a final value, and their mean."""

    decisions: int
    mean: float | None
    holdout_decisions: int
    holdout_mean: float | None


class HistoryPoint(RewardSummary):
    """Totals since the experiment began."""

    time: datetime
    decisions: int
    random_decisions: int
    rewards: int
    samples: int
    random_samples: int
    arms: dict[str, int]
    period: LiftReport
    """The lift from the start of the period that was asked for up to this time."""
    has_ended: bool
    """The lift here is that of an earlier comparison than the present one."""
    guardrails: list[GuardrailPoint]
    """For the present ones, in the options' order."""


class History(Report):
    points: list[HistoryPoint]


class Health(Report):
    workers: int
    redis: Literal["unused", "up", "down"]


class RouteStatus(Report):
    statuses: dict[str, int]
    p50_within_seconds: float | None
    p99_within_seconds: float | None


class LocalClients(Report):
    """Those that asked for a snapshot in the last hour, and have not been closed."""

    clients: int
    stale: int
    """Those that have not asked for ten seconds."""
    stalest_seconds: float
    """The longest that any has not asked, give or take five seconds."""
    behind_seconds: float
    """The age of the oldest decision that any had yet to upload."""
    dropped: int
    """The decisions and rewards that they had no room for."""
    refused: int
    """Of all uploads so far, the decisions and rewards that were refused."""
    flagged: int
    """The decisions that stay out of the lift, since their unit is on the other side of the holdout."""


class Status(Health):
    local: dict[str, LocalClients]
    """By experiment, the clients that decide in their own process."""
    routes: dict[str, RouteStatus]
    is_admin: bool
    """Whether the caller may change things."""
    key: str | None
    """The name of the caller's key; null on a server without keys."""
    roles: list[str]
