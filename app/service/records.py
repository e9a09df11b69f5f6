"""One line of the decision log, as it is exported and imported."""

from datetime import datetime
from typing import Annotated, Any

from msgspec import Meta, Struct

from app.service.ids import derived_id
from app.store.log.rows import Mode
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.limits import (
    MAX_ARMS,
    MAX_CORRECTIONS_PER_DECISION,
    MAX_MAGNITUDE,
    MAX_METRICS_EVER,
    MAX_NAME_LENGTH,
    MAX_REASON_LENGTH,
    MAX_REWARDS_PER_DECISION,
    MAX_SLOTS,
    MAX_UNIT_LENGTH,
)

MAX_UNIT_KEYS = 20
_MOST_EVENTS = MAX_REWARDS_PER_DECISION + MAX_CORRECTIONS_PER_DECISION

# These hold where a record is decoded. An import has millions, which pydantic would make slow.
Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH, pattern=r"^[^\x00]*\Z")]
Number = Annotated[float, Meta(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
Digest = Annotated[str, Meta(pattern=r"^[0-9a-f]{32}\Z")]
Count = Annotated[int, Meta(ge=0, le=10**15)]


class LoggedArm(Struct, forbid_unknown_fields=True, omit_defaults=True):
    name: Name
    features: Any = None
    value: Annotated[float, Meta(ge=0, le=MAX_MAGNITUDE)] = 1.0


class Reward(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """One of a decision's several rewards, or a correction of the `previous` one."""

    time: datetime
    reward: Number
    reward_id: Name | None = None
    correction: bool = False
    previous: Number | None = None
    by: Name | None = None
    reason: Annotated[str, Meta(max_length=MAX_REASON_LENGTH, pattern=r"^[^\x00]*\Z")] | None = None


Rewards = Annotated[list[Reward], Meta(max_length=_MOST_EVENTS)]


class Measured(Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """What a decision has of one metric. The first five fields are as a record's for its reward."""

    value: Number | None = None
    window_closes: datetime | None = None
    default: Number | None = None
    defaulted: bool | None = None
    events: Rewards | None = None
    # Of a window that is not open.
    window_end: datetime | None = None
    # It rises as the metric's samples were learned.
    order: Count | None = None
    # Its like got no default, so it is kept and never learned from.
    unlearned: bool | None = None
    # The experiment no longer has the metric.
    removed: bool | None = None


class Tracked(Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """What tracked events have left of a decision, besides values. All are digests, as its unit is."""

    # Those by which later events follow one that it got.
    keys: Annotated[list[Digest], Meta(max_length=100_000)] = []
    # If its unit was merged: the id that counts, and of each id whether it is a user's.
    home: Digest | None = None
    ids: Annotated[dict[Digest, bool], Meta(max_length=1_000)] = {}


class ErasedDecisions(Struct, forbid_unknown_fields=True):
    """How many decisions the exported experiment has given out and no longer holds."""

    source: Name
    # By registered arm; and of all, those that the bandit drew.
    arms: Annotated[dict[Name, Count], Meta(max_length=10 * MAX_ARMS)]
    drawn: Count


def source_of(experiment_uid: str) -> str:
    return derived_id(experiment_uid, "export")


class Record(Struct, kw_only=True, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """A decision and, once known, its reward. It is in R if its mode is random and nobody overrode it.

    docs/formats.md says what each field holds.
    """

    decision_id: Name | None = None
    time: datetime | None = None
    arm: Name
    reward: Number | None = None
    probability: Annotated[float, Meta(gt=0, le=1)] | None = None
    mode: Mode = "observed"
    override_arm: Name | None = None
    eligible_arms: list[Name] | None = None
    model_version: Annotated[int, Meta(ge=0, le=2**63 - 1)] | None = None
    covariates: Any
    options: dict[str, Any] | None = None
    arms: Annotated[list[LoggedArm], Meta(max_length=MAX_ARMS)] | None = None
    features: Any = None
    above: Annotated[list[Name], Meta(max_length=MAX_SLOTS)] | None = None
    shadow_arm: Name | None = None
    deferred: bool | None = None
    window_closes: datetime | None = None
    default_reward: Number | None = None
    defaulted: bool | None = None
    rewards: Rewards | None = None
    dated: bool | None = None
    weight: Annotated[float, Meta(ge=1, le=MAX_MAGNITUDE)] | None = None
    # In an export, a digest under one of the keys that its first such record has. Else the unit itself.
    unit: Annotated[str, Meta(min_length=1, max_length=MAX_UNIT_LENGTH, pattern=r"^[^\x00]*\Z")] | None = None
    unit_keys: Annotated[list[Digest], Meta(max_length=MAX_UNIT_KEYS)] | None = None
    erased_decisions: ErasedDecisions | None = None
    shown_at: datetime | None = None
    explanation: dict[str, Any] | None = None
    # In an export it is None only if the experiment never had a further metric.
    metrics: Annotated[dict[Name, Measured], Meta(max_length=MAX_METRICS_EVER)] | None = None
    # And this, only if it takes no events.
    tracked: Tracked | None = None

    @property
    def measured(self) -> Measured:
        """The reward, in the form of a further metric."""
        return Measured(self.reward, self.window_closes, self.default_reward, self.defaulted, self.rewards)

    @property
    def offered(self) -> list[str] | None:
        """The arms that it could have been given, where the log says."""
        names = self.eligible_arms if self.arms is None else [arm.name for arm in self.arms]
        return [name for name in names if name not in self.above] if names and self.above else names


def refusal(error: Exception) -> InvalidInputError:
    """msgspec's complaint, with the field first as in all our messages."""
    problem, _, place = str(error).partition(" - at `$.")
    field = place.rstrip("`").removeprefix("record.")
    return InvalidInputError("invalid_request", f"{field or 'record'}: {problem[:1].lower()}{problem[1:200]}")
