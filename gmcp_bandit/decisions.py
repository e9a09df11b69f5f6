"""A `Bandit`'s decisions, and those of them that stand for units."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gmcp_bandit.data.samples import Sample
from gmcp_bandit.data.vocabulary import CovariateWarning
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.candidates import Candidates, Roster
from gmcp_bandit.policy.draw import Mode
from gmcp_bandit.policy.policy import Choice
from gmcp_bandit.rewards import Outcome
from gmcp_bandit.saving import SavedRequest
from gmcp_bandit.sticky import Asked, Standing, is_from_a_stop, stands


@dataclass(frozen=True, eq=False)
class Decision:
    """An arm, the true chance that it was chosen, and which level of the policy chose it."""

    arm: str
    probability: float
    mode: Mode
    _sample: Sample = field(repr=False)
    _candidates: Candidates = field(repr=False)
    _choice: Choice = field(repr=False)
    # Where the covariates look mistaken.
    warnings: Sequence[CovariateWarning] = field(default=(), repr=False)
    _outcome: Outcome = field(default_factory=Outcome, repr=False)
    _unit: str | None = field(default=None, repr=False)
    # It is the unit's standing decision, given again.
    repeat: bool = field(default=False, repr=False)
    payload: Any = field(default=None, repr=False)

    @property
    def shadow_arm(self) -> str | None:
        """In the holdout, what the bandit would have chosen."""
        return self._choice.shadow_arm


class _Request(NamedTuple):
    decided_at: float
    slots: list[Decision]


class StandingDecisions:
    """By a unit's digest, oldest first."""

    def __init__(self) -> None:
        self._requests = OrderedDict[str, _Request]()

    def again(self, spec: Spec, unit: str | None, now: float, asked: Asked) -> list[Decision]:
        """Empty if none stands."""
        if (request := self._requests.get(unit or "")) is None:
            return []
        at, slots = request
        first = slots[0]._choice
        standing = Standing(
            at,
            [slot.arm for slot in slots],
            first.mode == "holdout",
            is_from_a_stop(first.mode, first.contrast),
        )
        if not stands(spec, standing, now, asked):
            return []
        return [replace(slot, repeat=True) for slot in slots[: asked.slots]]

    def put(self, unit: str, now: float, slots: list[Decision], seconds: float) -> None:
        self._requests.pop(unit, None)
        while self._requests and next(iter(self._requests.values())).decided_at + seconds <= now:
            self._requests.popitem(last=False)
        self._requests[unit] = _Request(now, slots)

    def saved(self) -> dict[str, SavedRequest]:
        return {unit: _saved(*request) for unit, request in self._requests.items()}

    def restore(self, saved: Mapping[str, SavedRequest], roster: Roster) -> None:
        for unit, own in saved.items():
            features, slots = own.features if isinstance(own.features, dict) else np.array(own.features), []
            for slot, (choice, shown, outcome) in enumerate(
                zip(own.choices, own.shown, own.outcomes, strict=True)
            ):
                sample = Sample(
                    features, 0.0, choice.mode == "random", 0, own.time, 0.0, choice.arm, shown, slot
                )
                slots.append(
                    Decision(
                        *choice[:3],
                        sample,
                        roster.running,
                        choice,
                        (),
                        outcome,
                        unit,
                        False,
                        roster.payloads.get(choice.arm),
                    )
                )
            self._requests[unit] = _Request(own.decided_at, slots)


def _saved(decided_at: float, slots: list[Decision]) -> SavedRequest:
    features, samples = slots[0]._sample.features, [slot._sample for slot in slots]
    return SavedRequest(
        decided_at,
        samples[0].time,
        features if isinstance(features, dict) else features.tolist(),
        [slot._choice for slot in slots],
        [None if sample.arm_features is None else dict(sample.arm_features) for sample in samples],
        [slot._outcome for slot in slots],
    )
