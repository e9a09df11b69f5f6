"""Merges equal rows. On a few indicator columns, many samples are only a few different users."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.glm.design import Compressed, Design, Sparse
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
        keys = _keys(targets)
        row_of, firsts, counts, sums = _merge(starts, positions, values.view(np.uint64), keys, y, len(y) // 3)
        if len(firsts):
            share = len(firsts) / len(y)
            offsets = 0.0 if offset is None else offset[firsts]
            return Rows(block.take(firsts), counts * share, sums * share, offsets, row_of)
    if weights is None:
        return Rows(block, np.ones(len(y)), y, 0.0 if offset is None else offset, None)
    return Rows(block, weights, weights * y, 0.0 if offset is None else offset, None)


class KeptRows(NamedTuple):
    """The distinct rows of a working set, kept so that the next fit need only merge the new samples."""

    columns: Ints
    block: Sparse
    row_of: Indices

    @classmethod
    def of(cls, columns: Ints, rows: Rows) -> "KeptRows | None":
        if rows.row_of is None or not isinstance(rows.block, Sparse):
            return None
        # The solver centres its own in place.
        return cls(columns, rows.block.take(np.arange(len(rows.weights))), rows.row_of)

    @property
    def nbytes(self) -> int:
        return self.row_of.nbytes + sum(part.nbytes for part in self.block.data)

    def extended(self, design: Design, targets: Targets) -> Rows | None:
        """As `merged`. `design` begins with the earlier samples; None if their offsets now set them apart."""
        y, old, known, keys = targets.y, len(self.row_of), self.block.shape[0], _keys(targets)
        counts, sums, own_keys, alike = totals_by_row(self.row_of, keys[:old], y[:old], known)
        if not alike or targets.weights is not None:
            return None
        ours, new = self.block.data, design.span(old, len(y)).select(self.columns).rows()
        starts = np.concatenate([ours.starts, ours.starts[-1] + new.starts[1:]])
        both = Compressed(starts, np.concatenate([ours[1], new[1]]), np.concatenate([ours[2], new[2]]))
        keys, size = np.concatenate([own_keys, keys[old:]]), len(starts) - 1
        group, firsts, _, _ = _merge(*both[:2], both.values.view(np.uint64), keys, np.zeros(size), size)
        rows = np.concatenate([np.arange(known), firsts[firsts >= known]])
        own, share = rows.searchsorted(firsts[group[known:]]), len(rows) / len(y)
        counts = np.pad(counts, (0, len(rows) - known)) + np.bincount(own, minlength=len(rows))
        sums = np.pad(sums, (0, len(rows) - known)) + np.bincount(own, y[old:], len(rows))
        block, row_of = (
            Sparse(both, len(self.columns)).take(rows),
            np.concatenate([self.row_of, own.astype(np.uint32)]),
        )
        return Rows(block, counts * share, sums * share, keys[rows].view(np.float64), row_of)


def _keys(targets: Targets) -> NDArray[np.uint64]:
    return (np.zeros(len(targets.y)) if targets.offset is None else targets.offset).view(np.uint64)


@kernel
def totals_by_row(
    row_of: Indices, keys: NDArray[np.uint64], y: Floats, rows: int
) -> tuple[Floats, Floats, NDArray[np.uint64], bool]:
    """Each row's number of samples, the sum of their y and their key; and whether they all share that."""
    counts, sums, own, alike = np.zeros(rows), np.zeros(rows), np.zeros(rows, np.uint64), True
    for i, row in enumerate(row_of):
        alike &= (counts[row] == 0) | (own[row] == keys[i])
        own[row] = keys[i]
        counts[row] += 1
        sums[row] += y[i]
    return counts, sums, own, alike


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
