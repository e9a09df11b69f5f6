"""The arms' models in flat arrays, so that a decision costs what the request and its candidates hold."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import count, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.data.buffer import Buffer
from gmcp_bandit.data.features import Features, position_names
from gmcp_bandit.data.rule_columns import (
    FEATURE,
    FULLY_AT,
    MISSING,
    OF_RULE,
    SIGN,
    THRESHOLD,
    condition_table,
    holds,
)
from gmcp_bandit.kernel import Floats, Ints, brief_kernel
from gmcp_bandit.model import ArmModel
from gmcp_bandit.rules import rules_among

# By arm: where its features' entries lie, which its rules' follow; its centres; its matrix; its conditions.
_FIRST, _LAST, _CENTRES, _SIZE, _MATRIX, _FIRST_CONDITION, _LAST_CONDITION = _PLACES = range(7)
# Rules are numbered from here, so that they sort after all features.
_FIRST_RULE = 1 << 62
# By entry, an arm's use of one feature: in β-random, in β-whole, and as which z, on what scale.
_RANDOM, _WHOLE, _Z, _INVERSE_SCALE = range(4)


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


class Lookup:
    """A request's features, as the numbers that `known` gives their names; −1 for the rest."""

    def __init__(self, known: Mapping[str, int]) -> None:
        self._known = known
        self._vector: Ints = np.zeros(0, np.int64)

    def __call__(self, features: Features) -> tuple[Ints, Floats]:
        if isinstance(features, dict):
            return self.numbers(features), np.fromiter(features.values(), np.float64, len(features))
        if len(numbers := self._vector) != len(features):
            numbers = self._vector = self.numbers(position_names(len(features)))
        return numbers, features

    def numbers(self, names: Sequence[str] | Mapping[str, float]) -> Ints:
        return np.fromiter(map(self._known.get, names, repeat(-1)), np.int64, len(names))


class _Arena:
    """Only grows, so that earlier indexes stay valid and a new model costs what it holds."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = defaultdict(count().__next__)
        self.features, self.entries = Buffer(np.zeros(0, np.int64)), Buffer(np.zeros((0, 4)))
        self.centres, self.matrices = Buffer(np.zeros(0)), Buffer(np.zeros(0, np.float32))
        self.conditions = Buffer(np.zeros((0, 6)))

    def add(self, model: ArmModel) -> list[int]:
        random, whole, spread = model.random.coefficients, model.whole.coefficients, model.uncertainty
        names, centre, scale = (spread.names, spread.centre, spread.scale) if spread else ([], [], [])
        keys = (*random, *whole, *names)
        rules = dict(zip(rules_among(keys), count(_FIRST_RULE)))
        numbers = np.array([rules.get(key) or self.numbers[key] for key in keys], np.int64)
        features, places = np.unique(numbers, return_inverse=True)
        entries, uncertain = np.zeros((len(features), 4)), places[len(random) + len(whole) :]
        entries[places[: len(random)], _RANDOM] = list(random.values())
        entries[places[len(random) : len(random) + len(whole)], _WHOLE] = list(whole.values())
        entries[uncertain, _Z], entries[uncertain, _INVERSE_SCALE] = (
            np.arange(len(names)),
            1 / np.array(scale),
        )
        first = len(self.features.view)
        place = [first, first + len(features) - len(rules), len(self.centres.view), len(names)]
        place += [len(self.matrices.view), len(self.conditions.view)]
        self.conditions.extend(condition_table(list(rules), self.numbers.__getitem__))
        self.features.extend(features)
        self.entries.extend(entries)
        self.centres.extend(np.array(centre) / scale)
        self.matrices.extend(np.frombuffer(spread.matrix if spread else b"", "<f4"))
        return [*place, len(self.conditions.view)]


class ModelIndex:
    def __init__(self, models: Sequence[ArmModel], previous: "ModelIndex | None" = None) -> None:
        """With `previous`, only the models that it does not hold are read."""
        self._models = models
        if previous is None or len(previous._models) != len(models) or previous._is_wasteful():
            self._arena: _Arena = _Arena()
            self._places: Ints = np.zeros((len(models), len(_PLACES)), np.int64)
            self._figures: Floats = np.zeros((len(Summary._fields), len(models)))
            changed = list(range(len(models)))
        else:
            self._arena, self._places = previous._arena, previous._places.copy()
            self._figures = previous._figures.copy()
            changed = [k for k, old in enumerate(previous._models) if old is not models[k]]
        arena = self._arena
        for k in changed:
            self._places[k], self._figures[:, k] = arena.add(models[k]), _figures(models[k])
        self.summary = Summary(*self._figures)
        self._lookup = Lookup(arena.numbers)
        views = (
            part.view
            for part in (arena.features, arena.entries, arena.centres, arena.matrices, arena.conditions)
        )
        self._layout = (self._places, self._figures, *views)

    def uses(self, name: str) -> bool:
        """True of every feature that a model uses, and of some that one lately did."""
        return name in self._arena.numbers

    def predictors(self, features: Features, arms: Ints) -> Floats:
        """Three rows, by arm: β-random's and β-whole's linear predictors, and zᵀAz. Zeros for arm −1."""
        return _predictors(*self._lookup(features), arms, *self._layout)

    def _is_wasteful(self) -> bool:
        places, arena = self._places, self._arena
        entries = places[:, [_LAST, _LAST_CONDITION]] - places[:, [_FIRST, _FIRST_CONDITION]]
        live = 10 * entries.sum() + np.square(places[:, _SIZE]).sum()
        return bool(10 * len(arena.features.view) + len(arena.matrices.view) > 3 * live + 200_000)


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


@brief_kernel
def _predictors(
    numbers: Ints,
    values: Floats,
    arms: Ints,
    places: Ints,
    figures: Floats,
    features: Ints,
    entries: Floats,
    centres: Floats,
    matrices: NDArray[np.float32],
    conditions: Floats,
) -> Floats:
    """η = b + βᵀx for both fits, and zᵀAz with z = (x − centre)/scale. x is `numbers` and `values`."""
    given, table = _hashed(numbers, values)
    out, widest = np.zeros((3, len(arms))), 1
    for arm in arms:
        widest = max(widest, places[arm, _SIZE] if arm >= 0 else 0)
    z = np.empty(widest)
    for c, arm in enumerate(arms):
        if arm < 0:
            continue
        first, last, width = places[arm, _FIRST], places[arm, _LAST], places[arm, _SIZE]
        random, whole = figures[0, arm], figures[1, arm]
        for a in range(width):
            z[a] = -centres[places[arm, _CENTRES] + a]
        # Walk the shorter side: search the arm's entries for each feature, or look each entry up.
        search = last - first > 8 * len(given)
        for k in range(len(given) if search else last - first):
            entry = _entry_of(numbers[given[k]], features, first, last) if search else first + k
            i = given[k] if search else table[_slot_of(features[entry], numbers, table)]
            if i >= 0 and numbers[i] == features[entry]:
                random += entries[entry, _RANDOM] * values[i]
                whole += entries[entry, _WHOLE] * values[i]
                z[int(entries[entry, _Z])] += entries[entry, _INVERSE_SCALE] * values[i]
        value, end = 1.0, places[arm, _LAST_CONDITION]
        for k in range(places[arm, _FIRST_CONDITION], end):
            if value:
                i = table[_slot_of(int(conditions[k, FEATURE]), numbers, table)]
                missing = table[_slot_of(int(conditions[k, MISSING]), numbers, table)] >= 0
                x = np.nan if missing else values[i] if i >= 0 else 0.0
                value *= holds(x, conditions[k, SIGN], conditions[k, THRESHOLD], conditions[k, FULLY_AT])
            if k + 1 == end or conditions[k + 1, OF_RULE] != conditions[k, OF_RULE]:
                entry = last + int(conditions[k, OF_RULE])
                random += entries[entry, _RANDOM] * value
                whole += entries[entry, _WHOLE] * value
                z[int(entries[entry, _Z])] += entries[entry, _INVERSE_SCALE] * value
                value = 1.0
        out[0, c], out[1, c] = random, whole
        out[2, c] = _quadratic_form(matrices[places[arm, _MATRIX] :], z[:width])
    return out


@brief_kernel
def _hashed(numbers: Ints, values: Floats) -> tuple[Ints, Ints]:
    """The places of the request's known features that are not zero; and an open hash table of those."""
    given, size = np.empty(len(numbers), np.int64), 0
    for i in range(len(numbers)):
        given[size] = i
        size += numbers[i] >= 0 and values[i] != 0
    slots = 16
    while slots <= 4 * size:
        slots *= 2
    table = np.full(slots, -1)
    for i in given[:size]:
        table[_slot_of(numbers[i], numbers, table)] = i
    return given[:size], table


@brief_kernel
def _slot_of(number: int, numbers: Ints, table: Ints) -> int:
    """The one that has this feature, or else the free one where it would be."""
    at = number & (len(table) - 1)
    while table[at] >= 0 and numbers[table[at]] != number:
        at = (at + 1) & (len(table) - 1)
    return at


@brief_kernel
def _entry_of(number: int, features: Ints, first: int, last: int) -> int:
    """By bisection; if the arm does not use this feature, some other entry of its own."""
    last -= 1
    while first < last:
        middle = (first + last) >> 1
        first, last = (middle + 1, last) if features[middle] < number else (first, middle)
    return first


@brief_kernel
def _quadratic_form(matrix: NDArray[np.float32], z: Floats) -> float:
    variance = 0.0
    for a in range(len(z)):
        row, total = matrix[a * len(z) :], 0.0
        for b in range(len(z)):
            total += row[b] * z[b]
        variance += total * z[a]
    return max(variance, 0.0)
