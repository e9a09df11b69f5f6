"""Recognises rows that were imported before, however the file was saved, sorted or added to since.

Each row has a hash of its values' meanings, and a stretch of rows the sum of theirs. Imports store
such sums, so the hash may never change.
"""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.store.codec import canonical
from gmcp_bandit.data.cells import BOOLEANS, MISSING, PLACEHOLDERS, parse_number

_MODULUS = 1 << 64


class Fingerprints:
    """Fed a file's rows in order, it looks at its start and its end for stretches of the `lengths` given."""

    def __init__(self, row_count: int, lengths: Collection[int]) -> None:
        self.rows = self.total = 0
        self._wanted = {place for length in lengths for place in (length, row_count - length)}
        # By a number of first rows: their sum, and the last one's line.
        self._sums = {0: (0, 0)}

    def add(self, lines: Sequence[int], rows: Sequence[Mapping[str, Any]]) -> None:
        values = chain.from_iterable(row.values() for row in rows)
        numbers = np.array([v if type(v) is float else _meaning(v) for v in values], np.float64) + 0.0
        names = np.fromiter(map(_name_hash, chain.from_iterable(rows)), np.uint64, len(numbers))
        cells = np.r_[
            np.uint64(0),
            np.where(np.isnan(numbers), 0, _mixed(numbers.view(np.uint64) ^ names)).cumsum(dtype=np.uint64),
        ]
        ends = np.cumsum([0, *map(len, rows)])
        sums = _mixed(np.diff(cells[ends])).cumsum(dtype=np.uint64)
        for place in self._wanted:
            if 0 <= (row := place - self.rows - 1) < len(rows):
                self._sums[place] = (self.total + int(sums[row])) % _MODULUS, lines[row]
        self.rows, self.total = self.rows + len(rows), (self.total + int(sums[-1])) % _MODULUS

    def lines_of(self, length: int, fingerprint: int | None) -> tuple[int, int] | None:
        """The first and the last line of that stretch, if the file starts or ends with it."""
        if length in self._sums and self._sums[length][0] == fingerprint:
            return 0, self._sums[length][1]
        before = self._sums.get(self.rows - length)
        return (
            (before[1] + 1, 2**62) if before and (self.total - before[0]) % _MODULUS == fingerprint else None
        )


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
