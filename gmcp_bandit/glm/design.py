"""Row-major design matrices, dense or sparse, behind the few products that the solver needs."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.kernel import Floats, Indices, Ints, kernel

# Above this share of non-zeros a block is cheaper dense, and at most three times the size.
_DENSE_SHARE = 0.22


class Columns(Protocol):
    """All that the solver asks of the full data."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def correlate(self, residual: Floats) -> Floats:
        """Xᵀ·residual: one pass over the data."""

    def select(self, columns: Ints) -> "Design":
        """A copy of the given columns, which must be sorted."""


class Compressed(NamedTuple):
    """Line i holds `values[starts[i]:starts[i + 1]]` at the same slice of `positions`."""

    starts: Ints
    positions: Indices
    values: Floats


@dataclass(frozen=True)
class Dense:
    array: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    @property
    def entries(self) -> int:
        return self.array.size

    def predict(self, coefficients: Floats) -> Floats:
        return self.array @ coefficients

    def correlate(self, residual: Floats) -> Floats:
        return residual @ self.array

    def select(self, columns: Ints) -> "Dense":
        if len(columns) == self.array.shape[1]:
            return Dense(self.array.copy())
        if self.array.flags.c_contiguous:
            return Dense(self.array.take(columns, axis=1))
        return Dense(np.ascontiguousarray(self.array[:, columns]))

    def span(self, start: int, stop: int) -> "Dense":
        return Dense(self.array[start:stop])

    def take(self, rows: Ints) -> "Dense":
        return Dense(self.array.take(rows, axis=0))

    def with_rows(self, row: Floats, count: int) -> "Dense":
        """A copy that ends in `count` times this row."""
        return Dense(np.vstack([self.array, *[row] * count]))

    def gram(self, weights: Floats | None) -> Floats:
        """XᵀWX."""
        scaled = self.array if weights is None else self.array * np.sqrt(weights)[:, None]
        return scaled.T @ scaled

    def squares(self, weights: Floats) -> Floats:
        """The diagonal of XᵀWX."""
        return _squares(self.array, weights)

    def centre(self) -> Floats:
        """Subtract a centre from each column, in place, and return it. Constant columns become zero."""
        return _centre_all_columns(self.array)

    def rows(self) -> Compressed:
        n, d = self.shape
        positions = np.tile(np.arange(d, dtype=np.uint32), n)
        return Compressed(np.arange(n + 1) * d, positions, self.array.reshape(-1))

    def columns(self) -> Compressed:
        return Dense(self.array.T.copy()).rows()

    def dense(self) -> Floats:
        return self.array


@dataclass(frozen=True)
class Sparse:
    """Compressed rows. `starts` need not begin at 0, so a span of rows is a view."""

    data: Compressed
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.data.starts) - 1, self.width

    @property
    def entries(self) -> int:
        return int(self.data.starts[-1] - self.data.starts[0])

    def predict(self, coefficients: Floats) -> Floats:
        return _predict(*self.data, coefficients)

    def correlate(self, residual: Floats) -> Floats:
        return _correlate(*self.data, residual, np.zeros(self.width))

    def select(self, columns: Ints) -> "Design":
        # A byte per column stays in cache where the map to new positions would not.
        wanted = np.zeros(self.width, np.uint8)
        wanted[columns] = 1
        place = np.empty(self.width, np.uint32)
        place[columns] = np.arange(len(columns))
        return Sparse(Compressed(*_filter(*self.data, wanted, place)), len(columns)).packed()

    def packed(self) -> "Design":
        """The same matrix in whichever form is cheaper to work on."""
        n, d = self.shape
        return Dense(self.dense()) if self.entries >= _DENSE_SHARE * n * d else self

    def span(self, start: int, stop: int) -> "Sparse":
        return Sparse(self.data._replace(starts=self.data.starts[start : stop + 1]), self.width)

    def take(self, rows: Ints) -> "Sparse":
        return Sparse(Compressed(*_take(*self.data, rows)), self.width)

    def with_rows(self, row: Floats, count: int) -> "Sparse":
        """A copy that ends in `count` times this row."""
        (starts, positions, values), at = self.data, np.flatnonzero(row).astype(np.uint32)
        own = slice(starts[0], starts[-1])
        starts = np.concatenate([starts, starts[-1] + len(at) * np.arange(1, count + 1)]) - starts[0]
        positions = np.concatenate([positions[own], *[at] * count])
        values = np.concatenate([values[own], *[row[at]] * count])
        return Sparse(Compressed(starts, positions, values), self.width)

    def gram(self, weights: Floats | None) -> Floats:
        """XᵀWX."""
        return _gram(*self.data, np.ones(self.shape[0]) if weights is None else weights, self.width)

    def squares(self, weights: Floats) -> Floats:
        """The diagonal of XᵀWX."""
        return Sparse(self.data._replace(values=self.data.values**2), self.width).correlate(weights)

    def centre(self) -> Floats:
        """Centre, in place, the columns that have no zero: only those can sit far from it."""
        return _centre_full_columns(*self.data, self.width)

    def rows(self) -> Compressed:
        return self.data

    def columns(self) -> Compressed:
        return transpose(self.data, self.width)

    def dense(self) -> Floats:
        return _densify(*self.data, self.width)


Design: TypeAlias = Dense | Sparse


def transpose(lines: Compressed, width: int) -> Compressed:
    return Compressed(*_transpose(*lines, width))


@kernel
def _predict(starts: Ints, positions: Indices, values: Floats, coefficients: Floats) -> Floats:
    out = np.empty(len(starts) - 1)
    for i in range(len(out)):
        total = 0.0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += values[k] * coefficients[positions[k]]
        out[i] = total
    return out


@kernel
def _correlate(starts: Ints, positions: Indices, values: Floats, residual: Floats, out: Floats) -> Floats:
    for i in range(len(residual)):
        weight = residual[i]
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            out[positions[k]] += values[k] * weight
    return out


@kernel
def _filter(
    starts: Ints, positions: Indices, values: Floats, wanted: NDArray[np.uint8], place: Indices
) -> tuple[Ints, Indices, Floats]:
    # Every entry is noted and only a wanted one advances the cursor, so no branch is mispredicted.
    found = np.empty(starts[-1] - starts[0] + 1, np.uint32)
    new_starts = np.zeros(len(starts), np.int64)
    count = np.uint64(0)
    for i in range(len(starts) - 1):
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            found[count] = k
            count += wanted[positions[k]]
        new_starts[i + 1] = count
    new_positions = np.empty(new_starts[-1], np.uint32)
    new_values = np.empty(new_starts[-1])
    for j in range(len(new_values)):
        new_positions[j] = place[positions[found[j]]]
        new_values[j] = values[found[j]]
    return new_starts, new_positions, new_values


@kernel
def _take(starts: Ints, positions: Indices, values: Floats, rows: Ints) -> tuple[Ints, Indices, Floats]:
    new_starts = np.zeros(len(rows) + 1, np.int64)
    for i, row in enumerate(rows):
        new_starts[i + 1] = new_starts[i] + starts[row + 1] - starts[row]
    new_positions = np.empty(new_starts[-1], np.uint32)
    new_values = np.empty(new_starts[-1])
    for i, row in enumerate(rows):
        for k in range(starts[row + 1] - starts[row]):
            new_positions[new_starts[i] + k] = positions[starts[row] + k]
            new_values[new_starts[i] + k] = values[starts[row] + k]
    return new_starts, new_positions, new_values


@kernel
def _densify(starts: Ints, positions: Indices, values: Floats, width: int) -> Floats:
    out = np.zeros((len(starts) - 1, width))
    for i in range(len(out)):
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            out[i, positions[k]] = values[k]
    return out


@kernel
def _gram(starts: Ints, positions: Indices, values: Floats, weights: Floats, width: int) -> Floats:
    out = np.zeros((width, width))
    for i in range(len(weights)):
        first = np.uint64(starts[i])
        for k in range(first, np.uint64(starts[i + 1])):
            j, weighted = positions[k], values[k] * weights[i]
            out[j, j] += 0.5 * weighted * values[k]
            for other in range(first, np.uint64(k)):
                out[j, positions[other]] += weighted * values[other]
    for a in range(width):
        for b in range(a + 1):
            out[a, b] = out[b, a] = out[a, b] + out[b, a]
    return out


@kernel
def _squares(array: Floats, weights: Floats) -> Floats:
    out = np.zeros(array.shape[1])
    for i in range(len(array)):
        for j in range(len(out)):
            out[j] += weights[i] * array[i, j] ** 2
    return out


@kernel
def _centre_all_columns(array: Floats) -> Floats:
    # Measured from the first row, the mean of a constant column is exact.
    first, shift = array[0].copy(), np.zeros(array.shape[1])
    for i in range(array.shape[0]):
        for j in range(array.shape[1]):
            shift[j] += array[i, j] - first[j]
    centre: Floats = first + shift / array.shape[0]
    for i in range(array.shape[0]):
        for j in range(array.shape[1]):
            array[i, j] -= centre[j]
    return centre


@kernel
def _centre_full_columns(starts: Ints, positions: Indices, values: Floats, width: int) -> Floats:
    centre = np.zeros(width)
    # A full column is in every row, so the first rows usually rule all columns out.
    streak = np.zeros(width, np.int64)
    for i in range(len(starts) - 1):
        alive = False
        for k in range(starts[i], starts[i + 1]):
            if streak[positions[k]] == i:
                streak[positions[k]] += 1
                alive = True
        if not alive:
            return centre
    for k in range(starts[0], starts[1]):
        if streak[positions[k]] == len(starts) - 1:
            centre[positions[k]] = values[k]
    for k in range(starts[0], starts[-1]):
        values[k] -= centre[positions[k]]
    return centre


@kernel
def _transpose(starts: Ints, positions: Indices, values: Floats, width: int) -> tuple[Ints, Indices, Floats]:
    new_starts = np.zeros(width + 1, np.int64)
    for k in range(starts[0], starts[-1]):
        new_starts[positions[k] + 1] += 1
    for j in range(width):
        new_starts[j + 1] += new_starts[j]
    cursor = new_starts.copy()
    new_positions = np.empty(new_starts[-1], np.uint32)
    new_values = np.empty(new_starts[-1])
    for i in range(len(starts) - 1):
        for k in range(starts[i], starts[i + 1]):
            slot = cursor[positions[k]]
            cursor[positions[k]] += 1
            new_positions[slot] = i
            new_values[slot] = values[k]
    return new_starts, new_positions, new_values
