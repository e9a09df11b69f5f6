"""Lays the arms' models out as an `Index`. A new model costs what it holds, however many arms there are."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import count, repeat
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.buffer import Buffer
from gmcp_bandit.data.rule_columns import condition_table
from gmcp_bandit.kernel import Floats
from gmcp_bandit.model import ArmModel
from gmcp_bandit.policy.index import PLACES, Index, Lookup
from gmcp_bandit.rules import rules_among


class Summary(NamedTuple):
    """The figures of the arms' models that exploration needs, each by arm. NaN where there is none."""

    random_intercept: Floats
    whole_intercept: Floats
    samples: Floats
    screened: Floats
    variance: Floats
    uncertain_features: Floats
    reward_mean: Floats
    reward_variance: Floats
    noise: Floats
    random_error: Floats
    checkpoint: Floats
    through: Floats
    level: Floats
    shrinkage: Floats
    moved: Floats


class _Arena:
    """Only grows, so that earlier indexes stay valid."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = defaultdict(count().__next__)
        self.features, self.entries = Buffer(np.zeros(0, np.int64)), Buffer(np.zeros((0, 4)))
        self.centres, self.matrices = Buffer(np.zeros(0)), Buffer(np.zeros(0, np.float32))
        self.conditions = Buffer(np.zeros((0, 6)))

    @property
    def size(self) -> int:
        """In units of four bytes."""
        return 10 * len(self.features.view) + 12 * len(self.conditions.view) + len(self.matrices.view)

    def add(self, model: ArmModel) -> list[int]:
        """Returns its row of `Index.places`."""
        random, whole, spread = model.random.coefficients, model.whole.coefficients, model.uncertainty
        names, centre, scale = (spread.names, spread.centre, spread.scale) if spread else ([], [], [])
        z_of = dict(zip(names, count()))
        used = random | whole | z_of
        for key in (rules := rules_among(used)):
            del used[key]
        keys = sorted(used, key=self.numbers.__getitem__) + rules
        z = np.fromiter(map(z_of.get, keys, repeat(-1)), np.int64, len(keys))
        slopes = (np.fromiter(map(fit.get, keys, repeat(0.0)), float, len(keys)) for fit in (random, whole))
        # A feature that is no z takes the last scale, and so adds nothing to the first z.
        scales = np.array([*scale, math.inf])
        first = len(self.features.view)
        place = [first, first + len(used), len(self.centres.view), len(names)]
        place += [len(self.matrices.view), len(self.conditions.view)]
        self.conditions.extend(condition_table(rules, self.numbers.__getitem__))
        self.features.extend(np.fromiter(map(self.numbers.get, keys, repeat(-1)), np.int64, len(keys)))
        self.entries.extend(np.array([*slopes, np.maximum(z, 0), 1 / scales[z]]).T)
        self.centres.extend(centre / scales[:-1])
        self.matrices.extend(np.frombuffer(spread.matrix if spread else b"", "<f4"))
        return [*place, len(self.conditions.view)]


class Layout:
    """An `index` and a `summary` of these models. Those that the `previous` one holds are not read again."""

    def __init__(self, models: Sequence[ArmModel], previous: "Layout | None" = None) -> None:
        self._models = models
        if previous is None or len(previous._models) != len(models) or previous._is_wasteful():
            self._arena: _Arena = _Arena()
            self._sizes, places = [0] * len(models), np.zeros((len(models), len(PLACES)), np.int64)
            self._figures: Floats = np.zeros((len(Summary._fields), len(models)))
            changed = list(range(len(models)))
        else:
            self._arena, self._figures = previous._arena, previous._figures.copy()
            self._sizes, places = previous._sizes.copy(), previous.index.places.copy()
            changed = [k for k, old in enumerate(previous._models) if old is not models[k]]
        arena = self._arena
        for k in changed:
            before = arena.size
            places[k], self._figures[:, k] = arena.add(models[k]), _figures(models[k])
            self._sizes[k] = arena.size - before
        self.summary = Summary(*self._figures)
        self.index: Index = Index(
            lookup=Lookup(arena.numbers),
            places=places,
            intercepts=self._figures[:2],
            features=arena.features.view,
            entries=arena.entries.view,
            centres=arena.centres.view,
            matrices=arena.matrices.view,
            conditions=arena.conditions.view,
        )

    def _is_wasteful(self) -> bool:
        return self._arena.size > 3 * sum(self._sizes) + 200_000


def _figures(model: ArmModel) -> list[float]:
    figures = [model.random.intercept, model.whole.intercept, model.whole.samples, model.screened]
    if (chosen := model.chosen) and (spread := model.uncertainty):
        error = math.inf if chosen.random_error is None else chosen.random_error
        figures += [
            spread.base,
            len(spread.names),
            chosen.reward_mean,
            chosen.reward_variance,
            chosen.noise,
            error,
        ]
        if anchor := model.anchor:
            figures += [anchor.checkpoint, anchor.through, anchor.level, anchor.shrinkage, anchor.moved]
    return figures + [math.nan] * (len(Summary._fields) - len(figures))
