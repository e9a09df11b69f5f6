"""The arms' models in flat arrays, so that a decision costs what the request and its candidates hold."""

from collections.abc import Mapping, Sequence
from itertools import islice, repeat

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from gmcp_bandit.data.features import Features, position_names
from gmcp_bandit.data.rule_columns import FEATURE, FULLY_AT, MISSING, OF_RULE, SIGN, THRESHOLD, holds
from gmcp_bandit.kernel import Floats, Ints, brief_kernel

# By arm: where its features' entries lie, which its rules' follow; its centres; its matrix; its conditions.
_FIRST, _LAST, _CENTRES, _SIZE, _MATRIX, _FIRST_CONDITION, _LAST_CONDITION = PLACES = range(7)
# By entry, an arm's use of one feature: in β-random, in β-whole, and as which z, on what scale.
_RANDOM, _WHOLE, _Z, _INVERSE_SCALE = range(4)


class Lookup:
    """A request's features, as the numbers that `known` gives their names; −1 for the rest."""

    def __init__(self, known: dict[str, int]) -> None:
        """Names may be added to `known` later, with numbers that its owner does not use."""
        self._known, self._size = known, len(known)
        self._vector: Ints = np.zeros(0, np.int64)

    def __contains__(self, name: str) -> bool:
        return name in self._known

    def as_dict(self) -> dict[str, int]:
        """As it was at first."""
        return dict(islice(self._known.copy().items(), self._size))

    def of(self, features: Features) -> tuple[Ints, Floats]:
        if isinstance(features, dict):
            return self.numbers(features), np.fromiter(features.values(), np.float64, len(features))
        if len(numbers := self._vector) != len(features):
            numbers = self._vector = self.numbers(position_names(len(features)))
        return numbers, features

    def numbers(self, names: Sequence[str] | Mapping[str, float]) -> Ints:
        return np.fromiter(map(self._known.get, names, repeat(-1)), np.int64, len(names))


class Index(Struct, frozen=True):
    """Its arrays may also hold earlier models, to which no place points."""

    lookup: Lookup
    places: Ints
    # β-random's and β-whole's, by arm.
    intercepts: Floats
    # By entry, its feature's number. Those of an arm rise.
    features: Ints
    entries: Floats
    # Over their scales.
    centres: Floats
    matrices: NDArray[np.float32]
    conditions: Floats

    def predictors(self, features: Features, arms: Ints) -> Floats:
        """Three rows, by arm: β-random's and β-whole's linear predictors, and zᵀAz. Zeros for arm −1."""
        numbers, values = self.lookup.of(features)
        return _predictors(
            numbers,
            values,
            arms,
            self.places,
            self.intercepts,
            self.features,
            self.entries,
            self.centres,
            self.matrices,
            self.conditions,
        )


@brief_kernel
def _predictors(
    numbers: Ints,
    values: Floats,
    arms: Ints,
    places: Ints,
    intercepts: Floats,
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
        random, whole = intercepts[0, arm], intercepts[1, arm]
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
