"""What the arms of one experiment know together."""

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import count
from typing import NamedTuple

import numpy as np

from app.bandit.kernel import Floats, Ints
from app.bandit.knobs import P
from app.bandit.survey import LADDER, Survey


class _Entry(NamedTuple):
    survey: Survey
    slots: Ints
    evidence: Floats
    squares: Floats
    regret: Floats


class Advice(NamedTuple):
    """The pool's word to one arm."""

    rung: int
    noise: float
    names: list[str]
    scales: Floats
    # The log Bayes factor, from the other arms, that the feature matters.
    evidence: Floats
    own_z: Floats


class Pool:
    """The latest survey of every arm."""

    def __init__(self, surveys: Mapping[str, Survey], previous: "Pool | None" = None) -> None:
        """With `previous`, only the surveys that differ from its own are read again."""
        listed = sum(len(survey.names) for survey in surveys.values())
        if previous is not None and len(previous._slots) > 2 * listed + 1_000:
            previous = None
        self._slots: dict[str, int] = previous._slots if previous else defaultdict(count().__next__)
        known = previous._entries if previous else {}
        self._entries: dict[str, _Entry] = {
            arm: known[arm] if arm in known and known[arm].survey is survey else self._read(survey)
            for arm, survey in sorted(surveys.items())
        }
        self._names = list(self._slots)
        self._evidence, self._squares, self._weight = np.zeros((3, len(self._names)))
        self._baseline = 0.0
        self._regret = np.zeros(len(LADDER))
        for entry in self._entries.values():
            self._evidence[entry.slots] += entry.evidence
            self._squares[entry.slots] += entry.squares
            self._weight[entry.slots] += entry.survey.samples
            self._baseline += _unlisted_evidence(entry.survey)
            self._regret += entry.regret

    def advice(self, arm: str) -> Advice:
        own = self._entries[arm]
        others = (self._regret - own.regret) * min(1, P["pooled"] / max(len(self._entries) - 1, 1))
        rung = int(np.argmin(own.regret + others + P["lean"] * np.abs(np.arange(len(LADDER)) - P["home"])))
        evidence = self._evidence + self._baseline - _unlisted_evidence(own.survey)
        evidence[own.slots] -= own.evidence
        z = np.zeros(len(evidence))
        z[own.slots] = own.survey.z_scores
        slots = np.flatnonzero(self._weight)
        if len(slots) > 1_000:
            worth = evidence[slots] > 0
            worth[np.isin(slots, own.slots)] = True
            slots = slots[worth]
        scales = np.sqrt(self._squares[slots] / self._weight[slots])
        noise = math.sqrt(min(*own.survey.errors, own.survey.reward_variance))
        return Advice(rung, noise, [self._names[slot] for slot in slots], scales, evidence[slots], z[slots])

    def _read(self, survey: Survey) -> _Entry:
        slots = np.array([self._slots[name] for name in survey.names], np.int64)
        evidence = _evidence(np.array(survey.z_scores), survey.samples) - _unlisted_evidence(survey)
        errors = np.array(survey.errors)
        regret = survey.samples / 2 * np.log(errors / errors.min()) if errors.min() > 0 else errors * 0
        if not any(survey.z_scores):
            evidence = evidence * 0
        return _Entry(
            survey,
            slots,
            evidence,
            survey.samples * np.array(survey.scales) ** 2,
            np.minimum(regret, P["cap"]),
        )


def _evidence(z_scores: Floats, samples: int) -> Floats:
    """The log odds of a z-score if the feature matters to most arms, against to none."""
    gain = min(samples * P["gain"], P["maxgain"])
    matters = z_scores**2 * gain / (2 * (1 + gain)) - math.log1p(gain) / 2
    evidence: Floats = np.logaddexp(math.log(1 - P["q"]), math.log(P["q"]) + matters)
    return evidence


def _unlisted_evidence(survey: Survey) -> float:
    return float(_evidence(np.ones(1), survey.samples)[0]) if any(survey.z_scores) else 0.0
