"""Merges equal rows. On a few indicator columns, many samples are only a few different users."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.glm.design import Design, Sparse
from gmcp_bandit.glm.families import Family, matching_intercept
from gmcp_bandit.kernel import Floats, Indices, Ints, kernel

_FEWEST_ROWS = 1_000


class Targets(NamedTuple):
    """What is fitted, by sample. `offset` is added to the linear predictor; `weights` have mean 1."""

    y: Floats
    offset: Floats | None = None
    weights: Floats | None = None

    def mean(self) -> float:
        return float(self.y.mean() if self.weights is None else self.y @ self.weights / len(self.y))

    def flat_intercept(self, family: Family) -> float:
        """Where a fit starts. Without weights, it is the solution that has no coefficient."""
        return matching_intercept(family, self.offset, family.smoothed_mean(self.y))


class Rows(NamedTuple):
    """Distinct rows, which have the likelihood of the samples that they stand for."""

    block: Design
    # Per row, its number of samples and the sum of their rewards, scaled so that the first has mean 1.
    weights: Floats
    rewards: Floats
    offset: Floats | float
    # Per sample, its row; None if each has its own.
    row_of: Indices | None

    def per_sample(self, per_row: Floats) -> Floats:
        return per_row if self.row_of is None else per_row.take(self.row_of)


def merged(block: Design, targets: Targets) -> Rows:
    """The rows as they are, unless merging leaves under a third of them."""
    y, offset, weights = targets
    if isinstance(block, Sparse) and len(y) >= _FEWEST_ROWS and weights is None:
        starts, positions, values = block.data
        keys = (np.zeros(len(y)) if offset is None else offset).view(np.uint64)
        row_of, firsts, counts, sums = _merge(starts, positions, values.view(np.uint64), keys, y, len(y) // 3)
        if len(firsts):
            share = len(firsts) / len(y)
            offsets = 0.0 if offset is None else offset[firsts]
            return Rows(block.take(firsts), counts * share, sums * share, offsets, row_of)
    if weights is None:
        return Rows(block, np.ones(len(y)), y, 0.0 if offset is None else offset, None)
    return Rows(block, weights, weights * y, 0.0 if offset is None else offset, None)


@kernel
def _merge(
    starts: Ints, positions: Indices, bits: NDArray[np.uint64], keys: NDArray[np.uint64], y: Floats, most: int
) -> tuple[Indices, Ints, Floats, Floats]:
    """By a hash table with linear probing. It finds no rows at all if there are over `most`."""
    size = 1
    while size < 2 * most:
        size *= 2
    table, mask = np.zeros(size, np.uint32), np.uint64(size - 1)
    row_of, firsts = np.empty(len(y), np.uint32), np.empty(most, np.int64)
    counts, sums, found = np.zeros(most), np.zeros(most), 0
    for i in range(len(y)):
        first, last, code = np.uint64(starts[i]), np.uint64(starts[i + 1]), keys[i]
        code = (code ^ (code >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(20)
        for k in range(first, last):
            code = (code + bits[k] + positions[k]) * np.uint64(0x9E3779B97F4A7C15)
            code ^= code >> np.uint64(32)
        while True:
            code &= mask
            if table[code] == 0:
                if found == most:
                    return row_of, firsts[:0], counts, sums
                firsts[found] = i
                found += 1
                table[code] = found
            row = table[code] - 1
            other = np.uint64(starts[firsts[row]])
            if np.uint64(starts[firsts[row] + 1]) - other == last - first:
                same = keys[firsts[row]] == keys[i]
                for k in range(last - first):
                    same &= (positions[first + k] == positions[other + k]) & (
                        bits[first + k] == bits[other + k]
                    )
                if same:
                    break
            code += np.uint64(1)
        row_of[i] = row
        counts[row] += 1
        sums[row] += y[i]
    return row_of, firsts[:found], counts[:found], sums[:found]
