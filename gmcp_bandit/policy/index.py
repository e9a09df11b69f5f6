"""All arms' models as one inverted index, so that a decision costs what the request holds."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.data.features import Features
from gmcp_bandit.data.samples import position_names
from gmcp_bandit.glm.design import Compressed, transpose
from gmcp_bandit.kernel import Floats, Indices, Ints, brief_kernel
from gmcp_bandit.model import ArmModel

# An arm's stretch of the sums: the two linear predictors, then the z of its uncertainty.
_RANDOM, _WHOLE, _Z = range(3)


class _Arm(NamedTuple):
    model: ArmModel
    lengths: Ints
    slots: Indices
    weights: Floats
    at_zero: Floats
    matrix: NDArray[np.float32]


class ModelIndex:
    def __init__(self, models: Sequence[ArmModel], previous: "ModelIndex | None" = None) -> None:
        """With `previous`, only the models that it does not hold are read."""
        if previous is not None and len(previous._slots) > 2 * len(previous._index.values) + 1_000:
            previous = None
        # Shared with earlier indexes, which skip the slots that were added after them.
        self._slots: dict[str, int] = previous._slots if previous else defaultdict(count().__next__)
        known = {id(arm.model): arm for arm in previous._arms} if previous else {}
        self._arms: list[_Arm] = [known.get(id(model)) or self._read(model) for model in models]
        _, lengths, slots, weights, at_zero, matrices = zip(*self._arms, strict=True)
        by_sum = Compressed(_starts(np.concatenate(lengths)), np.concatenate(slots), np.concatenate(weights))
        self._index: Compressed = transpose(by_sum, len(self._slots))
        self._vector_slots: Ints = np.zeros(0, np.int64)
        self._layout = (
            *self._index,
            np.concatenate(at_zero),
            _starts([len(part) for part in at_zero]),
            np.concatenate(matrices),
        )

    def uses(self, name: str) -> bool:
        slot, starts = self._slots.get(name, -1), self._index.starts
        return 0 <= slot < len(starts) - 1 and bool(starts[slot] < starts[slot + 1])

    def predictors(self, features: Features) -> Floats:
        """Three rows, by arm: β-random's and β-whole's linear predictors, and zᵀAz."""
        if isinstance(features, dict):
            slots = np.fromiter(map(self._slots.get, features, repeat(-1)), np.int64, len(features))
            return _predictors(
                slots, np.fromiter(features.values(), np.float64, len(features)), *self._layout
            )
        if len(positions := self._vector_slots) != len(features):
            names = position_names(len(features))
            positions = self._vector_slots = np.array([self._slots.get(name, -1) for name in names], np.int64)
        return _predictors(positions, features, *self._layout)

    def _read(self, model: ArmModel) -> _Arm:
        random, whole, spread = model.random.coefficients, model.whole.coefficients, model.uncertainty
        names, centre, scale = (spread.names, spread.centre, spread.scale) if spread else ([], [], [])
        inverse = 1 / np.array(scale)
        return _Arm(
            model,
            np.array([len(random), len(whole), *repeat(1, len(names))], np.int64),
            np.array([self._slots[name] for name in (*random, *whole, *names)], np.uint32),
            np.concatenate([[*random.values(), *whole.values()], inverse]),
            np.concatenate([[model.random.intercept, model.whole.intercept], -inverse * centre]),
            np.frombuffer(spread.matrix if spread else b"", "<f4"),
        )


def _starts(lengths: Sequence[int] | Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths)])


@brief_kernel
def _predictors(
    slots: Ints,
    values: Floats,
    starts: Ints,
    targets: Indices,
    weights: Floats,
    at_zero: Floats,
    arm_starts: Ints,
    matrices: NDArray[np.float32],
) -> Floats:
    sums = at_zero.copy()
    for i, slot in enumerate(slots):
        if 0 <= slot < len(starts) - 1:
            for k in range(np.uint64(starts[slot]), np.uint64(starts[slot + 1])):
                sums[targets[k]] += weights[k] * values[i]
    out = np.empty((3, len(arm_starts) - 1))
    offset = 0
    for arm in range(out.shape[1]):
        own = sums[arm_starts[arm] : arm_starts[arm + 1]]
        z = own[_Z:]
        variance = 0.0
        for a in range(len(z)):
            row = matrices[offset : offset + len(z)]
            offset += len(z)
            total = 0.0
            for b in range(len(z)):
                total += row[b] * z[b]
            variance += total * z[a]
        out[0, arm], out[1, arm], out[2, arm] = own[_RANDOM], own[_WHOLE], max(variance, 0.0)
    return out
