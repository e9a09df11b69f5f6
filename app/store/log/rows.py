"""The rows of the decision log, with their fields in the order of the tables' columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from msgspec import Struct

from app.store.engine.codec import pack, unpack_as
from gmcp_bandit.metric import REWARD
from gmcp_bandit.policy.baseline import Contrast
from gmcp_bandit.policy.goal import Foreseen
from gmcp_bandit.settling import Event

# "observed" marks a sample whose arm was chosen elsewhere.
Mode = Literal["random", "screened", "whole", "holdout", "observed"]
# As the `model_version` of an observed one, it marks a fallback. Other observations have none.
FALLBACK_VERSION = 0
# The columns of a decision that a lean read leaves out.
BULKY = ("eligible", "covariates", "explanation")


class Details(Struct, frozen=True, omit_defaults=True):
    """What only some decisions have. Stored by field name."""

    # The arms of the request's earlier slots.
    above: list[str] = []
    # How many slots the answer had, if the request asked for slots.
    slots: int = 0
    shadow_arm: str | None = None
    # A digest of the rest of the request, to tell a retry by.
    request: str | None = None
    contrast: Contrast | None = None
    # The experiment's, when it was decided. Before the schema 0003 there was only the first.
    comparison: int | None = None
    # Whether its time is when it was decided, and not when it arrived; where `is_dated` would say otherwise.
    dated: bool | None = None
    # How many decisions it stands for, in a log that was thinned.
    weight: float | None = None
    # The digest of its covariates in `contents`, where the slots of a request share large ones.
    covariates: str | None = None
    # With a goal or guardrails; and as `watch.Origin` has it.
    foreseen: Foreseen | None = None
    period: int = 0
    # The first of the request's own `baseline_arm`, where there was a holdout.
    baseline: str | None = None

    def packed(self) -> bytes | None:
        return None if self == _NO_DETAILS else pack(self)


_NO_DETAILS = Details()


def details_of(body: bytes | None) -> Details:
    return _NO_DETAILS if body is None else unpack_as(Details, body)


def is_dated(probability: float | None, said: bool | None) -> bool:
    """Observations and the rows of tables have no probability."""
    return probability is not None if said is None else said


class Shown(NamedTuple):
    """An arm as the log holds it. One that is not registered has a name, and the shared row's id."""

    arm_id: int
    arm: str | None = None
    features: str | None = None


class DecisionRow(NamedTuple):
    id: str
    experiment_id: int
    arm_id: int
    mode: Mode
    probability: float | None
    value: float
    model_version: int | None
    imported: bool
    created_at: float
    closes_at: float | None
    eligible: bytes | None
    covariates: bytes
    arm: str | None = None
    features: str | None = None
    candidates: str | None = None
    deferred: bool | None = None
    details: bytes | None = None
    load_id: int | None = None
    unit: str | None = None
    follows: float | None = None
    shown_at: float | None = None
    # It is written with the row, and read by itself.
    explanation: bytes | None = None

    @property
    def opened_at(self) -> float:
        """When its window opened, if it is not deferred."""
        return self.created_at if self.shown_at is None else self.shown_at

    @property
    def shown(self) -> Shown:
        return Shown(self.arm_id, self.arm, self.features)

    @property
    def is_own(self) -> bool:
        """Whether this experiment's policy made it."""
        return not self.imported and self.mode != "observed"

    @property
    def is_fallback(self) -> bool:
        return self.mode == "observed" and self.model_version == FALLBACK_VERSION


class SampleRow(NamedTuple):
    decision_id: str
    arm_id: int
    number: int | None
    reward: float
    random: bool
    defaulted: bool
    arm: str | None = None
    features: str | None = None
    learned_at: float | None = None
    surplus: bool | None = None
    metric: int = REWARD
    closes_at: float | None = None

    @property
    def shown(self) -> Shown:
        return Shown(self.arm_id, self.arm, self.features)


@dataclass(slots=True)
class SampleCounts:
    """What some numbered samples change in a fit's counts."""

    whole: int = 0
    random: int = 0
    surplus: int = 0
    # The highest of their numbers.
    last: int = 0

    def add(self, sample: SampleRow, sign: int = 1) -> None:
        self.whole += sign
        self.random += sign * sample.random
        self.surplus += sign * bool(sample.surplus)
        self.last = max(self.last, sample.number or 0)


class WindowRow(NamedTuple):
    decision_id: str
    experiment_id: int
    closes_at: float
    default_reward: float
    metric: int = REWARD


class EventRow(NamedTuple):
    decision_id: str
    metric: int
    serial: int
    reward: float
    reward_id: str | None
    correction: bool
    previous: float | None
    earned_at: float
    author: str | None = None
    reason: str | None = None

    @property
    def event(self) -> Event:
        return Event(self.reward, self.reward_id, self.correction, self.previous, self.earned_at)


class Entry(NamedTuple):
    """A decision, with its sample if it has one."""

    decision: DecisionRow
    sample: SampleRow | None

    @property
    def is_overridden(self) -> bool:
        decision, sample = self
        return sample is not None and (sample.arm_id != decision.arm_id or sample.arm != decision.arm)

    def with_any_sample(self, further: Mapping[int, "Further"]) -> "Entry":
        """For the arm that was given, which all its samples name."""
        samples = (own.sample for own in further.values() if own.sample)
        return self if self.sample or not further else Entry(self.decision, next(samples, None))


class Further(NamedTuple):
    """What a decision has of a further metric: a sample, an open window, or both."""

    sample: SampleRow | None = None
    window: WindowRow | None = None

    def entry(self, decision: DecisionRow) -> Entry:
        """The decision as this metric sees it: with its window's end, and without the arm's value."""
        held = self.window or self.sample
        return Entry(decision._replace(value=1.0, closes_at=held.closes_at if held else None), self.sample)
