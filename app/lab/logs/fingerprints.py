"""Hashes of a file's rows, which stay the same however it is saved.

Each row has a hash of its values' meanings, and a stretch of rows the sum of theirs. Imports store
these, so the hash may never change.
"""

import hashlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.store.engine.codec import canonical
from gmcp_bandit.data.buffer import Buffer
from gmcp_bandit.data.cells import BOOLEANS, MISSING, PLACEHOLDERS, parse_number

# A row's hash; and the low half of that of all but its outcomes, which agrees with it while there is none.
HASHES = np.dtype([("whole", "<u8"), ("key", "<u4")])


class Fingerprints:
    """Of a file's rows, in order."""

    def __init__(self) -> None:
        self._hashes, self._lines = Buffer(np.zeros(0, HASHES)), Buffer(np.zeros(0, np.int64))

    @property
    def hashes(self) -> NDArray[Any]:
        return self._hashes.view

    @property
    def lines(self) -> NDArray[np.int64]:
        return self._lines.view

    @property
    def total(self) -> int:
        return int(self.hashes["whole"].sum(dtype=np.uint64))

    def add(
        self,
        lines: Sequence[int],
        rows: Sequence[Mapping[str, Any]],
        keys: Sequence[Mapping[str, Any]] | set[str],
    ) -> None:
        """`keys` are the rows without their outcomes, or the names of the outcomes' columns."""
        sums, hashes = _sums(rows), np.empty(len(rows), HASHES)
        if isinstance(keys, set):
            rest = sums - _sums([{name: row.get(name) for name in keys} for row in rows])
        else:
            rest = _sums(keys)
        hashes["whole"], hashes["key"] = _mixed(sums), _mixed(rest).astype(np.uint32)
        self._hashes.extend(hashes)
        self._lines.extend(np.array(lines))


def _sums(rows: Sequence[Mapping[str, Any]]) -> NDArray[np.uint64]:
    values = chain.from_iterable(row.values() for row in rows)
    numbers = np.array([v if type(v) is float else _meaning(v) for v in values], np.float64) + 0.0
    names = np.fromiter(map(_name_hash, chain.from_iterable(rows)), np.uint64, len(numbers))
    cells = np.where(np.isnan(numbers), 0, _mixed(numbers.view(np.uint64) ^ names)).cumsum(dtype=np.uint64)
    return np.asarray(np.diff(np.r_[np.uint64(0), cells][np.cumsum([0, *map(len, rows)])]))


def _meaning(value: Any) -> float:
    if isinstance(value, str):
        return _text_meaning(value)
    if value is None or (isinstance(value, int) and abs(value) < 1e15):
        return np.nan if value is None else value
    return _text_meaning(str(value)) if isinstance(value, int) else _hash(canonical(value)) >> 12


@lru_cache(maxsize=50_000)
def _text_meaning(text: str) -> float:
    folded = (text := text.strip()).lower()
    if folded in MISSING or folded in PLACEHOLDERS:
        return np.nan
    number = (
        BOOLEANS.get(folded) if text[0].isalpha() else parse_number(text, ".") if len(text) < 25 else None
    )
    if number is None or (abs(number) >= 1e15 and text.isdigit()):
        return _hash(text.encode(errors="replace")) >> 12
    return number


@lru_cache(maxsize=50_000)
def _name_hash(name: str) -> int:
    return _hash(name.casefold().encode(errors="replace"))


def _hash(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest())


def _mixed(x: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's last step."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
