"""Holds each of an arm's decisions once, however many metrics have a sample of it.

The reward's sample set stays whole, so that its fits cost what they would alone, and lends its rows. The
pool keeps those that only other metrics have. Between its fits, another metric's set is put away: it keeps
its values, and a key for each decision. Taken back, it is what it would be had it read them all by itself.
"""

import sys
import threading
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.samples import Data, SampleSet
from gmcp_bandit.glm.design import Dense
from gmcp_bandit.kernel import Ints

# Rows that came to be held twice are looked for once there may be this share of them.
_SLACK = 1 / 16


class Part(NamedTuple):
    """Some of the samples that were asked for, and their places among those."""

    data: Data
    places: Ints


class _Shelf(NamedTuple):
    """Samples that can be found by their keys. It never changes."""

    data: Data
    keys: Ints
    # The order that sorts the keys.
    order: Ints

    @classmethod
    def empty(cls) -> "_Shelf":
        return cls(unbounded().stored(), np.zeros(0, np.int64), np.zeros(0, np.int64))

    def grown_to(self, samples: SampleSet) -> "_Shelf":
        """They begin with its own."""
        keys, known = samples.keys, len(self.keys)
        new = known + np.argsort(keys[known:])
        order = np.insert(self.order, self.keys.searchsorted(keys[new], sorter=self.order), new)
        return _Shelf(samples.stored(), keys, order)

    def rows(self, keys: Ints) -> Ints:
        """Each one's row, or −1."""
        if not len(self.keys):
            return np.full(len(keys), -1)
        # Searches in order stay in the cache.
        rows, turns = np.empty(len(keys), np.int64), np.argsort(keys)
        rows[turns] = self.order.take(self.keys.searchsorted(keys[turns], sorter=self.order), mode="clip")
        return np.where(self.keys[rows] == keys, rows, -1)


class Pool:
    """Several threads may use it at once, each for its own metric."""

    def __init__(self) -> None:
        self._lock, self._spare = threading.Lock(), unbounded()
        # The lent rows and the spare ones.
        self._shelves = _Shelf.empty(), _Shelf.empty()
        # By metric, the keys of the set that it put away.
        self._needed: dict[int, Ints] = {}
        self._lent_since_tidying = 0

    @property
    def share_of_bytes(self) -> int:
        """What it holds beyond the sets, divided among those that were put away."""
        size = self._spare.nbytes + sum(shelf.order.nbytes for shelf in self._shelves)
        return size // max(1, len(self._needed))

    def find(self, keys: Ints, wanted_by: SampleSet) -> list[Part]:
        """Those that need not be read. Among rows with names, it no longer shows which were vectors."""
        takes_names = len(wanted_by) and wanted_by.vector_width is None
        shelves = [own for own in self._shelves if takes_names or isinstance(own.data.users.design, Dense)]
        return _parts(shelves, keys)

    def lend(self, samples: SampleSet) -> None:
        """The reward's, whenever they have changed."""
        with self._lock:
            lent, spare = self._shelves
            has_grown = _begins_with(samples.keys, lent.keys)
            self._shelves = (lent if has_grown else _Shelf.empty()).grown_to(samples), spare
            self._lent_since_tidying += len(samples.keys) - len(lent.keys)
            if not has_grown:
                self._tidy(lent)
            elif min(self._lent_since_tidying, len(spare.keys)) > _SLACK * len(samples.keys):
                self._tidy()

    def put_away(self, metric: int, samples: SampleSet) -> None:
        if samples.bytes_away or not len(samples):
            return
        data = samples.stored()
        samples.put_away()
        with self._lock:
            keys, before = samples.keys, self._needed.get(metric, samples.keys[:0])
            first = len(before) if (has_grown := _begins_with(keys, before)) else 0
            lent, spare = self._shelves
            is_new = (lent.rows(keys[first:]) < 0) & (spare.rows(keys[first:]) < 0)
            self._spare.append(data.take(first + np.flatnonzero(is_new)))
            self._shelves, self._needed[metric] = (lent, spare.grown_to(self._spare)), keys
            if not has_grown:
                self._tidy()

    def take_back(self, samples: SampleSet) -> None:
        if samples.bytes_away:
            with self._lock:
                shelves = self._shelves
            samples.take_back(joined(_parts(shelves, samples.keys)))

    def release(self, metric: int) -> None:
        """Its set is gone."""
        with self._lock:
            if self._needed.pop(metric, None) is not None:
                self._tidy()

    def _tidy(self, *withdrawn: _Shelf) -> None:
        """Make the spare rows just those that are needed and not lent. So go the erased, with their names."""
        (lent, spare), kept = self._shelves, unbounded()
        for shelf in (spare, *withdrawn):
            rows = np.flatnonzero((lent.rows(shelf.keys) < 0) & ~np.isin(shelf.keys, kept.keys))
            is_needed = np.zeros(len(rows), bool)
            for keys in self._needed.values():
                is_needed[~is_needed] = np.isin(shelf.keys[rows[~is_needed]], keys)
            kept.append(shelf.data.take(rows[is_needed]))
        self._spare, self._shelves = kept, (lent, _Shelf.empty().grown_to(kept))
        self._lent_since_tidying = 0


def unbounded() -> SampleSet:
    return SampleSet(sys.maxsize, sys.maxsize // 2)


def joined(parts: list[Part]) -> Data:
    """In the order of their places. The list is emptied, so that each part is freed once it is copied."""
    if len(parts) == 1:
        return parts.pop().data
    whole, order = unbounded(), np.argsort(np.concatenate([part.places for part in parts]))
    while parts:
        whole.append(parts.pop(0).data)
    return whole.stored().take(order)


def lacking(parts: Iterable[Part], count: int) -> Ints:
    """The places that none of them has."""
    is_lacking = np.ones(count, bool)
    for part in parts:
        is_lacking[part.places] = False
    return np.flatnonzero(is_lacking)


def _parts(shelves: Sequence[_Shelf], keys: Ints) -> list[Part]:
    parts = list[Part]()
    for shelf in shelves:
        rows = shelf.rows(keys[places := lacking(parts, len(keys))])
        if (found := rows >= 0).any():
            parts.append(Part(shelf.data.take(rows[found]), places[found]))
    return parts


def _begins_with(keys: Ints, first: Ints) -> bool:
    return np.array_equal(keys[: len(first)], first)
