"""Rows of named features that grow at one end and are freed at the other."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count, islice
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from gmcp_bandit.data.features import Features, position_names
from gmcp_bandit.data.moments import Moments, accumulate
from gmcp_bandit.glm.design import Compressed, Dense, Design, Sparse
from gmcp_bandit.kernel import Floats, Ints

_BYTES_PER_NAME = 170


@dataclass(frozen=True)
class Frame:
    """A design with its columns' names. Its rows never change, so another thread may read them."""

    design: Design
    names: Sequence[str]
    index: Mapping[str, int]
    known_moments: Moments | None = None

    @cached_property
    def moments(self) -> Moments:
        return self.known_moments or Moments.of(self.design)

    def span(self, start: int, stop: int) -> "Frame":
        return Frame(self.design.span(start, stop), self.names, self.index)

    def take(self, rows: Ints) -> "Frame":
        return Frame(self.design.take(rows), self.names, self.index)

    def positions(self, names: Sequence[str]) -> Ints:
        """Each name's column, or −1."""
        found = np.array([self.index.get(name, -1) for name in names], np.int64)
        found[found >= self.design.shape[1]] = -1
        return found


class SavedRows(Struct):
    """Compressed rows, as little-endian int64, uint32 and float64. Vectors have only `values`."""

    names: list[str]
    values: bytes
    starts: bytes = b""
    positions: bytes = b""

    @classmethod
    def of(cls, frame: Frame) -> "SavedRows":
        if isinstance(frame.design, Dense):
            return cls(list(frame.names), frame.design.array.astype("<f8").tobytes())
        starts, positions, values = frame.design.data
        own = slice(starts[0], starts[-1])
        arrays = (values[own].astype("<f8"), (starts - starts[0]).astype("<i8"), positions[own].astype("<u4"))
        return cls(list(frame.names), *(array.tobytes() for array in arrays))

    def frame(self, rows: int) -> Frame:
        values = np.frombuffer(self.values, "<f8").astype(float)
        if not self.starts:
            return Frame(Dense(values.reshape(rows, len(self.names))), self.names, {})
        starts, positions = np.frombuffer(self.starts, "<i8"), np.frombuffer(self.positions, "<u4")
        # The kernels trust these.
        if (len(starts), starts[0], starts[-1], len(positions)) != (
            rows + 1,
            0,
            len(values),
            len(values),
        ) or ((np.diff(starts) < 0).any() or (positions >= len(self.names)).any()):
            raise ValueError("the rows do not fit together")
        compressed = Compressed(starts.astype(np.int64), positions.astype(np.uint32), values)
        return Frame(Sparse(compressed, len(self.names)), self.names, {})


class Buffer:
    """An array that grows at its end without disturbing views of what it already holds."""

    def __init__(self, first: NDArray[Any]) -> None:
        self._array, self._size = first, len(first)

    @property
    def view(self) -> NDArray[Any]:
        return self._array[: self._size]

    @property
    def nbytes(self) -> int:
        return self._array.nbytes

    def extend(self, items: NDArray[Any]) -> None:
        size = self._size + len(items)
        if size > len(self._array):
            grown = np.empty((size + size // 4, *self._array.shape[1:]), self._array.dtype)
            grown[: self._size] = self.view
            self._array = grown
        self._array[self._size : size] = items
        self._size = size


class RowStore:
    """Rows stay dense for as long as all of them are vectors."""

    def __init__(self) -> None:
        self._count = self._measured = 0
        # The length of the rows, if all of them are vectors.
        self.width: int | None = None
        self._set_columns([], Compressed(np.zeros(1, np.int64), np.zeros(0, np.uint32), np.zeros(0)))

    @classmethod
    def of(cls, frame: Frame) -> "RowStore":
        """Takes over the frame's rows, and only the names that they use."""
        store, design = cls(), frame.design
        store._count = design.shape[0]
        if isinstance(design, Dense):
            store.width = design.shape[1]
            store._set_columns(list(frame.names), store._compressed())
            store._values = Buffer(design.array.reshape(-1))
        else:
            used, positions = np.unique(design.data.positions, return_inverse=True)
            rows = design.data._replace(positions=positions.astype(np.uint32))
            store._set_columns([frame.names[j] for j in used], rows)
        return store

    @property
    def nbytes(self) -> int:
        buffers = (self._starts, self._positions, self._values, self._table)
        return sum(buffer.nbytes for buffer in buffers) + _BYTES_PER_NAME * len(self.names)

    def extend(self, rows: Sequence[Features]) -> None:
        widths = {len(row) if isinstance(row, np.ndarray) else 0 for row in rows}
        if not self._count and len(widths) == 1 and 0 not in widths:
            self.width = len(rows[0])
            self._set_columns(list(position_names(self.width)), self._compressed())
        if widths == {self.width}:
            self._values.extend(flushed(np.array(rows).reshape(-1)))
        else:
            if self.width is not None:
                compressed, self.width = self._design().rows(), None
                self._set_columns(self.names, compressed)
            self._append_named(rows)
        self._count += len(rows)

    def frame(self, first: int) -> Frame:
        """The rows from `first` on. Its moments, unlike its rows, hold only until the next call."""
        design = self._design()
        if first:
            return Frame(design.span(first, self._count), self.names, self._index)
        self._table.extend(np.zeros((len(self.names) - len(self._table.view), 5)))
        accumulate(self._table.view, design.span(self._measured, self._count))
        self._measured = self._count
        return Frame(design, self.names, self._index, Moments(self._count, self._table.view))

    def first_within(self, entries: int) -> int:
        """The first row from which on there are at most so many values."""
        if self.width is not None:
            return self._count - entries // self.width
        return int(np.searchsorted(self._starts.view, self._starts.view[-1] - entries))

    def _compressed(self) -> Compressed:
        return Compressed(self._starts.view, self._positions.view, self._values.view)

    def _design(self) -> Design:
        if self.width is not None:
            return Dense(self._values.view.reshape(-1, self.width))
        return Sparse(self._compressed(), len(self.names))

    def _set_columns(self, names: list[str], rows: Compressed) -> None:
        self.names = names
        self._index: dict[str, int] = defaultdict(count(len(names)).__next__, zip(names, count()))
        self._starts, self._positions = Buffer(rows.starts), Buffer(rows.positions)
        self._values = Buffer(rows.values)
        self._table, self._measured = Buffer(np.zeros((0, 5))), 0

    def _append_named(self, rows: Sequence[Features]) -> None:
        names = chain.from_iterable(r if isinstance(r, dict) else position_names(len(r)) for r in rows)
        values = chain.from_iterable(r.values() if isinstance(r, dict) else r.tolist() for r in rows)
        ends = np.cumsum([len(row) for row in rows])
        self._positions.extend(np.fromiter(map(self._index.__getitem__, names), np.uint32, ends[-1]))
        self._values.extend(flushed(np.fromiter(values, np.float64, ends[-1])))
        self._starts.extend(self._starts.view[-1] + ends)
        self.names += list(islice(reversed(self._index), len(self._index) - len(self.names)))[::-1]


def flushed(values: Floats) -> Floats:
    """Numbers so small that their products would underflow are learned as zero."""
    values[np.abs(values) < 1e-60] = 0
    return values
