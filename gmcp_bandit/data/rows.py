"""Rows of named features that grow at one end and are freed at the other."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import cast

import numpy as np
from msgspec import Struct

from gmcp_bandit.data.buffer import Buffer
from gmcp_bandit.data.features import Features, by_name, position_names
from gmcp_bandit.data.moments import Moments, accumulate
from gmcp_bandit.data.names import Names, Naming
from gmcp_bandit.glm.design import Compressed, Dense, Design, Sparse
from gmcp_bandit.kernel import Floats, Ints


@dataclass(frozen=True)
class Frame:
    """A design with its columns' names. Its rows never change, so another thread may read them."""

    design: Design
    names: Naming
    known_moments: Moments | None = None

    @cached_property
    def moments(self) -> Moments:
        return self.known_moments or Moments.of(self.design)

    def span(self, start: int, stop: int) -> "Frame":
        return Frame(self.design.span(start, stop), self.names)

    def take(self, rows: Ints) -> "Frame":
        return Frame(self.design.take(rows), self.names)

    def as_if_read(self) -> "Frame":
        """With only the columns that its rows use, in the order in which they first do."""
        if isinstance(self.design, Dense):
            return self
        rows = self.numbered_by(names := Names())
        return Frame(Sparse(rows, len(names)), names)

    def numbered_by(self, names: Names) -> Compressed:
        """Its rows over these names, which gain those that they lack as the rows come to use them."""
        starts, positions, values = self.design.rows()
        own, entries = slice(starts[0], starts[-1]), self.design.entries
        first = np.full(self.design.shape[1], entries)
        np.minimum.at(first, positions[own], np.arange(entries))
        used, places = np.flatnonzero(first < entries), np.empty(len(first), np.uint32)
        used = used[np.argsort(first[used])]
        places[used] = names.add_from(self.names, used)
        return Compressed(starts - starts[0], places[positions[own]], values[own])

    def row(self, i: int) -> Features:
        if isinstance(self.design, Dense):
            return np.array(self.design.array[i])
        starts, positions, values = self.design.data
        own = slice(starts[i], starts[i + 1])
        return dict(zip(self.names.take(positions[own]), values[own].tolist(), strict=True))

    def positions(self, names: Iterable[str]) -> Ints:
        """Each name's column, or −1."""
        found = self.names.find(names)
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
            return cls(frame.names.since(0), frame.design.array.astype("<f8").tobytes())
        starts, positions, values = frame.design.data
        own = slice(starts[0], starts[-1])
        arrays = (values[own].astype("<f8"), (starts - starts[0]).astype("<i8"), positions[own].astype("<u4"))
        return cls(frame.names.since(0), *(array.tobytes() for array in arrays))

    def frame(self, rows: int) -> Frame:
        values = np.frombuffer(self.values, "<f8").astype(float)
        if len(names := Names(self.names)) != len(self.names):
            raise ValueError("the names do not fit together")
        if not self.starts:
            return Frame(Dense(values.reshape(rows, len(self.names))), names)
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
        return Frame(Sparse(compressed, len(self.names)), names)


class RowStore:
    """Rows stay dense for as long as all of them are vectors."""

    def __init__(self) -> None:
        self._count = self._measured = 0
        # The length of the rows, if all of them are vectors.
        self.width: int | None = None
        self._set_columns(Names(), Compressed(np.zeros(1, np.int64), np.zeros(0, np.uint32), np.zeros(0)))

    @classmethod
    def of(cls, frame: Frame) -> "RowStore":
        """Takes over the frame's rows, and only the names that they use."""
        store, design = cls(), frame.design
        store._count = design.shape[0]
        if isinstance(design, Dense):
            store.width = design.shape[1]
            store._set_columns(Names(frame.names.since(0)), store._compressed())
            store._values = Buffer(design.array.reshape(-1))
        else:
            used = np.bincount(design.data.positions, minlength=design.width) > 0
            rows = design.data._replace(
                positions=(used.cumsum() - 1).astype(np.uint32)[design.data.positions]
            )
            store._set_columns(Names(frame.names.take(np.flatnonzero(used))), rows)
        return store

    @property
    def nbytes(self) -> int:
        buffers = (self._starts, self._positions, self._values, self._table, self.names)
        return sum(buffer.nbytes for buffer in buffers)

    def extend(self, rows: Sequence[Features]) -> None:
        kinds = set(map(type, rows))
        widths = {0} if dict in kinds else set(map(len, rows))
        if self._stays_dense(widths):
            self._values.extend(flushed(np.array(rows).reshape(-1)))
        else:
            self._append_named(
                cast(Sequence[dict[str, float]], rows) if kinds == {dict} else list(map(by_name, rows))
            )
        self._count += len(rows)

    def append(self, frame: Frame) -> None:
        """As `extend`, for rows that another store has read. An empty store takes their arrays over."""
        design = frame.design
        if self._stays_dense({design.shape[1] if isinstance(design, Dense) else 0}):
            self._values.adopt(design.dense().reshape(-1))
        else:
            starts, positions, values = frame.numbered_by(self.names)
            self._positions.adopt(positions)
            self._values.adopt(values)
            self._starts.extend(self._starts.view[-1] + starts[1:])
        self._count += design.shape[0]

    def unmeasured(self) -> Frame:
        """All rows, without the cost of their moments."""
        return Frame(self._design(), self.names)

    def frame(self, first: int) -> Frame:
        """The rows from `first` on. Its moments, unlike its rows, hold only until the next call."""
        design = self._design()
        if first:
            return Frame(design.span(first, self._count), self.names)
        self._table.extend(np.zeros((len(self.names) - len(self._table.view), 5)))
        accumulate(self._table.view, design.span(self._measured, self._count))
        self._measured = self._count
        return Frame(design, self.names, Moments(self._count, self._table.view))

    def first_within(self, entries: int) -> int:
        """The first row from which on there are at most so many values."""
        if self.width is not None:
            return self._count - entries // self.width
        return int(np.searchsorted(self._starts.view, self._starts.view[-1] - entries))

    def _stays_dense(self, widths: set[int]) -> bool:
        """Make ready for rows of these lengths, where 0 stands for those with names."""
        if not self._count and len(widths) == 1 and 0 not in widths:
            self.width = min(widths)
            self._set_columns(Names(position_names(self.width)), self._compressed())
        if self.width is not None and widths != {self.width}:
            compressed, self.width = self._design().rows(), None
            self._set_columns(self.names, compressed)
        return self.width is not None

    def _compressed(self) -> Compressed:
        return Compressed(self._starts.view, self._positions.view, self._values.view)

    def _design(self) -> Design:
        if self.width is not None:
            return Dense(self._values.view.reshape(-1, self.width))
        return Sparse(self._compressed(), len(self.names))

    def _set_columns(self, names: Names, rows: Compressed) -> None:
        self.names = names
        self._starts, self._positions = Buffer(rows.starts), Buffer(rows.positions)
        self._values = Buffer(rows.values)
        self._table, self._measured = Buffer(np.zeros((0, 5))), 0

    def _append_named(self, named: Sequence[dict[str, float]]) -> None:
        ends = np.fromiter(map(len, named), np.int64, len(named)).cumsum()
        if len(positions := self.names.add(chain.from_iterable(named))) != ends[-1]:
            raise ValueError("a feature's name holds a NUL")
        self._positions.extend(positions)
        values = np.fromiter(chain.from_iterable(map(dict.values, named)), np.float64, ends[-1])
        self._values.extend(flushed(values))
        self._starts.extend(self._starts.view[-1] + ends)


def flushed(values: Floats) -> Floats:
    """Numbers so small that their products would underflow are learned as zero."""
    values[np.abs(values) < 1e-60] = 0
    return values
