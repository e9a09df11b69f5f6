"""A design whose columns are all the products of two sets of factors, and are never all written out."""

from dataclasses import dataclass

import numpy as np

from gmcp_bandit.glm.design import Compressed, Design, Sparse
from gmcp_bandit.kernel import Floats, Indices, Ints, kernel


@dataclass(frozen=True)
class Products:
    """Column j·width + l is `left`'s column j times `right`'s column l, where width is `right`'s."""

    left: Sparse
    right: Sparse

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.left.width * self.right.width

    def correlate(self, residual: Floats) -> Floats:
        sums = np.zeros((self.right.width, self.left.width))
        _correlate(*self.left.data, *self.right.data, residual, sums)
        return sums.T.reshape(-1)

    def predict(self, columns: Ints, coefficients: Floats) -> Floats:
        matrix = np.zeros((self.right.width, self.left.width))
        matrix[columns % self.right.width, columns // self.right.width] = coefficients
        return _predict(*self.left.data, *self.right.data, matrix)

    def select(self, columns: Ints) -> Design:
        return self.sparse(columns).packed()

    def sparse(self, columns: Ints) -> Sparse:
        place = np.full((self.right.width, self.left.width), -1)
        place[columns % self.right.width, columns // self.right.width] = np.arange(len(columns))
        return Sparse(Compressed(*_select(*self.left.data, *self.right.data, place)), len(columns))

    def squared(self) -> "Products":
        left, right = (
            Sparse(side.data._replace(values=side.data.values**2), side.width)
            for side in (self.left, self.right)
        )
        return Products(left, right)


@kernel
def _correlate(
    starts: Ints,
    positions: Indices,
    values: Floats,
    right_starts: Ints,
    right_positions: Indices,
    right_values: Floats,
    residual: Floats,
    sums: Floats,
) -> None:
    for i in range(len(residual)):
        for b in range(right_starts[i], right_starts[i + 1]):
            row, weight = sums[right_positions[b]], right_values[b] * residual[i]
            for a in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                row[positions[a]] += values[a] * weight


@kernel
def _predict(
    starts: Ints,
    positions: Indices,
    values: Floats,
    right_starts: Ints,
    right_positions: Indices,
    right_values: Floats,
    matrix: Floats,
) -> Floats:
    out = np.zeros(len(starts) - 1)
    for i in range(len(out)):
        for b in range(right_starts[i], right_starts[i + 1]):
            row, total = matrix[right_positions[b]], 0.0
            for a in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                total += row[positions[a]] * values[a]
            out[i] += total * right_values[b]
    return out


@kernel
def _select(
    starts: Ints,
    positions: Indices,
    values: Floats,
    right_starts: Ints,
    right_positions: Indices,
    right_values: Floats,
    place: Ints,
) -> tuple[Ints, Indices, Floats]:
    wanted = np.zeros(len(place), np.int64)
    for right in range(len(place)):
        for left in range(place.shape[1]):
            wanted[right] += place[right, left] >= 0
    room = 1
    for i in range(len(starts) - 1):
        for b in range(right_starts[i], right_starts[i + 1]):
            room += min(wanted[right_positions[b]], starts[i + 1] - starts[i])
    new_starts, new_positions, new_values = (
        np.zeros(len(starts), np.int64),
        np.empty(room, np.uint32),
        np.empty(room),
    )
    count = np.uint64(0)
    for i in range(len(starts) - 1):
        for b in range(right_starts[i], right_starts[i + 1]):
            if wanted[right_positions[b]]:
                row = place[right_positions[b]]
                for a in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                    new_positions[count], new_values[count] = row[positions[a]], values[a] * right_values[b]
                    count += np.uint64(row[positions[a]] >= 0)
        new_starts[i + 1] = count
    return new_starts, new_positions[:count], new_values[:count]
