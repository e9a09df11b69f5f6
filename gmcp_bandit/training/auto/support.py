"""What the arms of one experiment know together: how sparse the truth is, and which features matter."""

import math
import threading
from collections import defaultdict
from collections.abc import Mapping
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.recipe import GridPoint, Recipe, Support
from gmcp_bandit.training.auto.cross_validation import HOPELESS, CrossValidation

_MOST_WEIGHTED = 1_000


class PenaltyWeights(NamedTuple):
    """How one arm should be penalised, going by all the arms. The arrays follow `names`."""

    recipe: Recipe
    # By point of the grid.
    losses: Floats
    handicaps: Floats
    noise: float
    names: list[str]
    scales: Floats
    # The log Bayes factor, from the other arms, that the feature matters.
    evidence: Floats
    own_z_scores: Floats

    def point(self, focus: float) -> GridPoint:
        """The sparser the shared effects are, from 0 to 1, the less a sparse point is doubted."""
        return self.recipe.penalties.grid[int(np.argmin(self.losses + (1 - focus) * self.handicaps))]

    def belief(self, d: int) -> Floats:
        """The chance that each feature matters, going by the other arms."""
        belief: Floats = expit(self.evidence + math.log(self.recipe.support.expected_shared / max(d, 10)))
        return belief

    def agreement(self, d: int) -> float:
        """From 0 to 1, how much of this arm's own clear signal lies where the other arms' does."""
        clear = np.maximum(self.own_z_scores**2 - math.log(max(d, 2)), 0)
        return float(clear @ self.belief(d) / (clear.sum() + 3))


class _Entry(NamedTuple):
    validation: CrossValidation
    slots: Ints
    # The squared scales, times the samples.
    squares: Floats
    # For a feature that the cross-validation does not list, and how much more for each that it does.
    usual_evidence: float
    extra_evidence: Floats
    # Per point of the grid, the held-out log-likelihood lost against the best.
    losses: Floats


class LatestSupport:
    """Each arm's weights, made anew only when some cross-validation has changed. Safe for threads."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, self._lock = recipe, threading.Lock()
        self._validations: Mapping[str, CrossValidation] = {}
        self._support = _SharedSupport({}, recipe)
        self._weights: dict[str, PenaltyWeights] = {}

    def weights(self, arm: str, validations: Mapping[str, CrossValidation]) -> PenaltyWeights:
        with self._lock:
            if validations is not self._validations:
                self._support = _SharedSupport(validations, self._recipe, self._support)
                self._validations, self._weights = validations, {}
            if arm not in self._weights:
                self._weights[arm] = self._support.weights(arm)
            return self._weights[arm]


class _SharedSupport:
    """The latest cross-validation of every arm."""

    def __init__(
        self,
        validations: Mapping[str, CrossValidation],
        recipe: Recipe,
        previous: "_SharedSupport | None" = None,
    ) -> None:
        """With `previous`, only the cross-validations that differ from its own are read again."""
        self._recipe = recipe
        listed = sum(len(validation.names) for validation in validations.values())
        if previous is not None and len(previous._slots) > 2 * listed + 1_000:
            previous = None
        self._slots: dict[str, int] = previous._slots if previous else defaultdict(count().__next__)
        known = previous._entries if previous else {}
        self._entries: dict[str, _Entry] = {
            arm: known[arm]
            if arm in known and known[arm].validation is validation
            else self._read(validation)
            for arm, validation in validations.items()
        }
        self._names = list(self._slots)
        entries = self._entries.values()
        self._evidence = np.full(len(self._names), sum(entry.usual_evidence for entry in entries))
        self._losses = sum((entry.losses for entry in entries), np.zeros(len(recipe.penalties.grid)))
        self._squares, self._samples = np.zeros((2, len(self._names)))
        for entry in entries:
            self._evidence[entry.slots] += entry.extra_evidence
            self._squares[entry.slots] += entry.squares
            self._samples[entry.slots] += entry.validation.samples

    def weights(self, arm: str) -> PenaltyWeights:
        own, recipe = self._entries[arm], self._recipe.penalties
        others = (self._losses - own.losses) * min(1, recipe.votes_of_others / max(len(self._entries) - 1, 1))
        supportable = min(own.validation.samples, len(own.slots), recipe.most_handicapped)
        handicaps = (
            np.array([point.c >= recipe.sparse for point in recipe.grid]) * recipe.handicap * supportable
        )
        evidence, z_scores = self._evidence - own.usual_evidence, np.zeros(len(self._names))
        evidence[own.slots] -= own.extra_evidence
        z_scores[own.slots] = own.validation.z_scores
        worth = self._samples > 0
        if worth.sum() > _MOST_WEIGHTED:
            worth &= evidence > 0
            worth[own.slots] = True
        slots = np.flatnonzero(worth)
        noise = math.sqrt(min(*own.validation.errors, own.validation.reward_variance))
        scales = np.sqrt(self._squares[slots] / self._samples[slots])
        return PenaltyWeights(
            self._recipe,
            own.losses + others,
            handicaps,
            noise,
            [self._names[slot] for slot in slots],
            scales,
            evidence[slots],
            z_scores[slots],
        )

    def _read(self, validation: CrossValidation) -> _Entry:
        slots = np.array([self._slots[name] for name in validation.names], np.int64)
        squares = validation.samples * np.square(validation.scales)
        if not any(validation.z_scores):
            return _Entry(
                validation, slots, squares, 0.0, np.zeros(len(slots)), np.zeros(len(validation.errors))
            )
        evidence = _evidence(np.array([1.0, *validation.z_scores]), validation, self._recipe.support)
        losses = validation.samples / 2 * np.log(np.array(validation.errors) / min(validation.errors))
        return _Entry(
            validation, slots, squares, evidence[0], evidence[1:] - evidence[0], np.minimum(losses, HOPELESS)
        )


def _evidence(z_scores: Floats, validation: CrossValidation, recipe: Support) -> Floats:
    """The log odds of a z-score if the feature matters to most arms, against to this one at most.

    Either way z is a mixture of N(0, 1) and N(0, 1 + gain); only the chance of the second differs.
    """
    # The variance that a real effect adds to a z-score.
    gain = min(0.6 * validation.samples, 10)
    matters = z_scores**2 * gain / (2 * (1 + gain)) - math.log1p(gain) / 2
    shared, private = (
        np.logaddexp(math.log(1 - chance), math.log(chance) + matters)
        for chance in (recipe.prevalence, recipe.expected_private / max(validation.features, 10))
    )
    evidence: Floats = shared - private
    return evidence
