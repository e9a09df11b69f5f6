"""One arm's whole set W in memory, with its random set R marked in it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, count, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.data.features import Features
from gmcp_bandit.data.moments import Moments, accumulate
from gmcp_bandit.glm.design import Compressed, Dense, Design, Sparse
from gmcp_bandit.kernel import Floats, Ints

# Wide rows reach this before they reach `max_samples_per_arm`; the newest are kept either way.
MAX_ENTRIES_PER_ARM = 100_000_000
_BYTES_PER_NAME = 170


class Sample(NamedTuple):
    features: Features
    reward: float
    random: bool


@dataclass(frozen=True)
class Data:
    """A view of some samples. Its rows never change, so another thread may read them."""

    design: Design
    rewards: Floats
    random: NDArray[np.bool_]
    names: Sequence[str]
    index: Mapping[str, int]
    known_moments: Moments | None = None
    # Every earlier view of the same sample set is the first rows of this one.
    only_grows: bool = False

    def __len__(self) -> int:
        return len(self.rewards)

    @cached_property
    def moments(self) -> Moments:
        return self.known_moments or Moments.of(self.design)

    def span(self, start: int, stop: int) -> "Data":
        rows = slice(start, stop)
        return Data(
            self.design.span(start, stop), self.rewards[rows], self.random[rows], self.names, self.index
        )

    def take(self, rows: Ints) -> "Data":
        return Data(self.design.take(rows), self.rewards[rows], self.random[rows], self.names, self.index)


class _Buffer:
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


class SampleSet:
    """The newest `capacity` samples. Rows stay dense for as long as all of them are vectors."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self.seen = 0
        self._first = 0
        self._rewards = _Buffer(np.zeros(0))
        self._random = _Buffer(np.zeros(0, bool))
        self._width: int | None = None
        self._set_columns([], Compressed(np.zeros(1, np.int64), np.zeros(0, np.uint32), np.zeros(0)))

    def __len__(self) -> int:
        return len(self._rewards.view) - self._first

    @property
    def nbytes(self) -> int:
        buffers = (self._rewards, self._random, self._starts, self._positions, self._values, self._table)
        return sum(buffer.nbytes for buffer in buffers) + _BYTES_PER_NAME * len(self._names)

    @property
    def vector_width(self) -> int | None:
        """The length of the rows, if all of them are vectors."""
        return self._width

    def skip(self, count: int) -> None:
        """Count samples that are too old to be kept, without reading them."""
        self.seen += count

    def extend(self, samples: Sequence[Sample]) -> None:
        if not samples:
            return
        rows = [sample.features for sample in samples]
        stored = len(self._rewards.view)
        widths = {len(row) if isinstance(row, np.ndarray) else 0 for row in rows}
        if not stored and len(widths) == 1 and 0 not in widths:
            self._width = len(rows[0])
            self._set_columns(list(position_names(self._width)), self._compressed())
        if widths == {self._width}:
            self._values.extend(_flushed(np.array(rows).reshape(-1)))
        else:
            if self._width is not None:
                compressed, self._width = self._all_rows().rows(), None
                self._set_columns(self._names, compressed)
                self._table_is_current = False
            self._append_named(rows)
        self._rewards.extend(_flushed(np.array([sample.reward for sample in samples], float)))
        self._random.extend(np.array([sample.random for sample in samples]))
        self.seen += len(samples)
        self._drop_oldest()
        if self._table_is_current:
            self._table.extend(np.zeros((len(self._names) - len(self._table.view), 5)))
            accumulate(self._table.view, self._all_rows().span(stored, stored + len(samples)))

    def data(self) -> Data:
        """The kept samples. Its moments, unlike its rows, hold only until the next `extend`."""
        rewards = self._rewards.view
        moments = Moments(len(rewards), self._table.view) if self._table_is_current else None
        everything = Data(
            self._all_rows(),
            rewards,
            self._random.view,
            self._names,
            self._index,
            moments,
            self.seen == len(rewards),
        )
        return everything.span(self._first, len(rewards)) if self._first else everything

    def _compressed(self) -> Compressed:
        return Compressed(self._starts.view, self._positions.view, self._values.view)

    def _all_rows(self) -> Design:
        if self._width is not None:
            return Dense(self._values.view.reshape(-1, self._width))
        return Sparse(self._compressed(), len(self._names))

    def _set_columns(self, names: list[str], rows: Compressed) -> None:
        self._names = names
        self._index: dict[str, int] = defaultdict(count(len(names)).__next__, zip(names, count()))
        self._starts, self._positions, self._values = (
            _Buffer(rows.starts),
            _Buffer(rows.positions),
            _Buffer(rows.values),
        )
        self._table = _Buffer(np.zeros((0, 5)))
        self._table_is_current = not self.seen

    def _append_named(self, rows: list[Features]) -> None:
        names = chain.from_iterable(r if isinstance(r, dict) else position_names(len(r)) for r in rows)
        values = chain.from_iterable(r.values() if isinstance(r, dict) else r.tolist() for r in rows)
        ends = np.cumsum([len(row) for row in rows])
        self._positions.extend(np.fromiter(map(self._index.__getitem__, names), np.uint32, ends[-1]))
        self._values.extend(_flushed(np.fromiter(values, np.float64, ends[-1])))
        self._starts.extend(self._starts.view[-1] + ends)
        self._names += list(islice(reversed(self._index), len(self._index) - len(self._names)))[::-1]

    def _drop_oldest(self) -> None:
        stored = len(self._rewards.view)
        if self._width is None:
            starts = self._starts.view
            oldest = int(np.searchsorted(starts, starts[-1] - MAX_ENTRIES_PER_ARM))
        else:
            oldest = stored - MAX_ENTRIES_PER_ARM // self._width
        self._first = max(self._first, stored - self._capacity, oldest)
        if self._first:
            self._table_is_current = False
        if self._first > stored // 4:
            self._compact()

    def _compact(self) -> None:
        """Free the dropped rows, and the names that only they used."""
        kept = self.data().take(np.arange(len(self)))
        if isinstance(kept.design, Dense):
            self._values = _Buffer(kept.design.array.reshape(-1))
        else:
            used, positions = np.unique(kept.design.data.positions, return_inverse=True)
            rows = kept.design.data._replace(positions=positions.astype(np.uint32))
            self._set_columns([self._names[j] for j in used], rows)
        self._rewards, self._random, self._first = _Buffer(kept.rewards), _Buffer(kept.random), 0


def _flushed(values: Floats) -> Floats:
    """Numbers so small that their products would underflow are learned as zero."""
    values[np.abs(values) < 1e-60] = 0
    return values


@lru_cache(maxsize=16)
def position_names(length: int) -> tuple[str, ...]:
    """The names of a vector's features."""
    return tuple(map(str, range(length)))
