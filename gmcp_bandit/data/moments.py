"""Per-column statistics that can be kept up to date as rows arrive."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmcp_bandit.glm.design import Dense, Design
from gmcp_bandit.kernel import Floats, Indices, Ints, kernel

# One row per column, over its non-zero values. SQUARES is about their mean (Welford's method).
COUNT, MEAN, SQUARES, LOW, HIGH = range(5)


@dataclass(frozen=True)
class Moments:
    rows: int
    table: Floats

    @classmethod
    def of(cls, design: Design) -> "Moments":
        table = np.zeros((design.shape[1], 5))
        accumulate(table, design)
        return cls(design.shape[0], table)

    @cached_property
    def counts(self) -> Floats:
        return self.table[:, COUNT].copy()

    def spread(self, centred: bool) -> Floats:
        """The standard deviation with zeros counted in; not `centred`, the root mean square."""
        return _scale(self.table, self.rows, centred, 0.0)

    def scale(self, centred: bool) -> Floats:
        """The unit in which each column is penalised.

        That is its spread, but for a mostly-zero column at least half its typical non-zero size:
        by its spread alone a rare indicator would be almost free.
        """
        return _scale(self.table, self.rows, centred, 0.5)


def accumulate(table: Floats, design: Design) -> None:
    """Add the rows of `design` to `table`."""
    if isinstance(design, Dense):
        _add_dense(table, design.array)
    else:
        _add_sparse(table, *design.data)


@kernel
def _add(table: Floats, j: int, value: float) -> None:
    first = table[j, COUNT] == 0
    table[j, COUNT] += 1
    gap = value - table[j, MEAN]
    if gap != 0:
        table[j, MEAN] += gap / table[j, COUNT]
        table[j, SQUARES] += gap * (value - table[j, MEAN])
        table[j, LOW] = value if first else min(table[j, LOW], value)
        table[j, HIGH] = value if first else max(table[j, HIGH], value)


@kernel
def _add_dense(table: Floats, array: Floats) -> None:
    for i in range(array.shape[0]):
        for j in range(array.shape[1]):
            if array[i, j] != 0:
                _add(table, j, array[i, j])


@kernel
def _add_sparse(table: Floats, starts: Ints, positions: Indices, values: Floats) -> None:
    for k in range(starts[0], starts[-1]):
        if values[k] != 0:
            _add(table, positions[k], values[k])


@kernel
def _scale(table: Floats, rows: int, centred: bool, floor: float) -> Floats:
    out = np.zeros(len(table))
    for j in range(len(table)):
        count, mean, squares = table[j, COUNT], table[j, MEAN], table[j, SQUARES]
        if count > 0:
            share = count / rows
            variance = squares / rows + share * mean**2 * (1 - share if centred else 1.0)
            if count < rows:
                variance = max(
                    variance, floor**2 * (squares / count + mean**2) * (share <= 0.5 or squares == 0)
                )
            out[j] = np.sqrt(variance)
    return out
