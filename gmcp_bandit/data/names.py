"""Numbers the names of features as they come. A dict would take five times the memory, and most are rare."""

import secrets
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.data.buffer import Buffer
from gmcp_bandit.kernel import Indices, Ints, kernel

_Text: TypeAlias = NDArray[np.uint8]
_Table: TypeAlias = NDArray[np.uint64]

# It follows each name. No caller's name holds a NUL, and the model's own keys have a letter after it.
_END = "\0\n"
# So that nobody can choose names that collide. The numbers do not depend on it.
_SALT = np.uint64(secrets.randbits(64))
_HALF, _LOW = np.uint64(32), np.uint64(2**32 - 1)


class Naming(Protocol):
    """The names of a design's columns."""

    def find(self, names: Iterable[str]) -> Ints: ...

    def take(self, numbers: Ints | Indices | Sequence[int]) -> list[str]: ...

    def since(self, first: int) -> list[str]: ...


class Names:
    def __init__(self, names: Iterable[str] = ()) -> None:
        # Name j is text[starts[j]:starts[j + 1]]. A slot of the table holds its hash, then j + 1.
        self._text, self._starts = Buffer(np.zeros(0, np.uint8)), Buffer(np.zeros(1, np.int64))
        self._table: _Table = np.zeros(16, np.uint64)
        self.add(names)

    def __len__(self) -> int:
        return len(self._starts.view) - 1

    @property
    def nbytes(self) -> int:
        return self._text.nbytes + self._starts.nbytes + self._table.nbytes

    def add(self, names: Iterable[str]) -> Ints:
        """Each name's number, which for a new one is the next."""
        return self._add(_text_of(names))

    def add_from(self, other: Naming, numbers: Ints) -> Ints:
        """As `add`, for those that have these numbers in the `other`."""
        return self._add(
            other._text_at(numbers) if isinstance(other, Names) else _text_of(other.take(numbers))
        )

    def find(self, names: Iterable[str]) -> Ints:
        """Each name's number, or −1."""
        return self._look_up(_text_of(names), add=False)[0]

    def take(self, numbers: Ints | Indices | Sequence[int]) -> list[str]:
        return self._text_at(numbers).tobytes().decode().split(_END)[:-1]

    def since(self, first: int) -> list[str]:
        return self.take(np.arange(first, len(self)))

    def _text_at(self, numbers: Ints | Indices | Sequence[int]) -> _Text:
        text = _gather(self._text.view, self._starts.view, np.array(numbers, np.int64))
        # Or `_look_up` would be compiled a second time.
        text.flags.writeable = False
        return text

    def _add(self, given: _Text) -> Ints:
        numbers, self._table, text, ends = self._look_up(given, add=True)
        self._text.extend(text)
        self._starts.extend(self._starts.view[-1] + ends)
        return numbers

    def _look_up(self, given: _Text, add: bool) -> tuple[Ints, _Table, _Text, Ints]:
        return _look_up(given, self._text.view, self._starts.view, self._table, _SALT, add)


def _text_of(names: Iterable[str]) -> _Text:
    return np.frombuffer(_END.join(chain(names, [""])).encode(), np.uint8)


@kernel
def _look_up(
    given: _Text, text: _Text, starts: Ints, table: _Table, salt: np.uint64, add: bool
) -> tuple[Ints, _Table, _Text, Ints]:
    """The numbers, by linear probing; the table; and the new names with where each ends."""
    places, codes = _hashed(given, salt)
    known, added = len(starts) - 1, 0
    numbers, new_starts = np.empty(len(codes), np.int64), np.zeros(len(codes) + 1, np.int64)
    new_text = np.empty(len(given) * add, np.uint8)
    # Most names lie in their first slot. In loops of their own, the reads of those need not wait in turn.
    for i in range(len(codes)):
        slot = table[np.int64(codes[i]) & (len(table) - 1)]
        numbers[i] = np.int64(slot & _LOW) * (slot >> _HALF == codes[i]) - 1
    ends = starts[numbers + 1]
    for i in range(len(codes)):
        first, size = places[i], places[i + 1] - places[i]
        if ends[i] and _is_at(given, first, size, text, starts, numbers[i]):
            continue
        numbers[i], at = -1, np.int64(codes[i]) & (len(table) - 1)
        while table[at]:
            if table[at] >> _HALF == codes[i]:
                j = int(np.int64(table[at] & _LOW)) - 1
                if (
                    _is_at(given, first, size, text, starts, j)
                    if j < known
                    else _is_at(given, first, size, new_text, new_starts, j - known)
                ):
                    numbers[i] = j
                    break
            at = (at + 1) & (len(table) - 1)
        if add and numbers[i] < 0:
            for k in range(size):
                new_text[new_starts[added] + k] = given[first + k]
            numbers[i], new_starts[added + 1] = known + added, new_starts[added] + size
            added += 1
            table[at] = codes[i] << _HALF | np.uint64(known + added)
            if 3 * (known + added) > 2 * len(table):
                table = _doubled(table)
    return numbers, table, new_text[: new_starts[added]], new_starts[1 : added + 1]


@kernel
def _hashed(text: _Text, salt: np.uint64) -> tuple[Ints, _Table]:
    """Where each name begins, and its hash."""
    starts, codes = np.zeros(len(text) // 2 + 1, np.int64), np.empty(len(text) // 2, np.uint64)
    count, code = 0, salt
    for k in range(len(text)):
        code = (code ^ (code >> _HALF) ^ np.uint64(text[k])) * np.uint64(0x9E3779B97F4A7C15)
        if text[k] == 10 and k and text[k - 1] == 0:
            starts[count + 1], codes[count] = k + 1, code >> _HALF
            count, code = count + 1, salt
    return starts[: count + 1], codes[:count]


@kernel
def _is_at(given: _Text, first: int, size: int, text: _Text, starts: Ints, j: int) -> bool:
    same = bool(starts[j + 1] - starts[j] == size)
    for k in range(size * same):
        same &= given[first + k] == text[starts[j] + k]
    return same


@kernel
def _doubled(table: _Table) -> _Table:
    larger = np.zeros(2 * len(table), np.uint64)
    for slot in table:
        if slot:
            at = np.int64(slot >> _HALF) & (len(larger) - 1)
            while larger[at]:
                at = (at + 1) & (len(larger) - 1)
            larger[at] = slot
    return larger


@kernel
def _gather(text: _Text, starts: Ints, numbers: Ints) -> _Text:
    size = 0
    for j in numbers:
        size += starts[j + 1] - starts[j]
    out, size = np.empty(size, np.uint8), 0
    for j in numbers:
        for k in range(starts[j], starts[j + 1]):
            out[size] = text[k]
            size += 1
    return out
