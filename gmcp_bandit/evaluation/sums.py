"""Running sums without round-off, and the sufficient statistics that are read from them.

A float that has held one wild reward has lost all the others, and keeps no variance of rewards that lie
far from zero. So each number is held as a whole multiple of 2⁻⁵¹², and what is taken back cancels exactly.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from fractions import Fraction
from functools import cache
from operator import add, sub
from typing import Any, Self, get_args

import numpy as np

from gmcp_bandit.kernel import Floats
from gmcp_bandit.units import BUCKETS

_BITS = 512
ONE = 1 << _BITS
_ZERO, _ZEROS = Fraction(), np.broadcast_to(0.0, BUCKETS)


def fixed(number: float) -> int:
    return int(math.ldexp(number, _BITS))


def times(a: int, b: int) -> int:
    return a * b >> _BITS


class Sums(dict[str, int]):
    """By name. One that is absent is 0."""

    def __missing__(self, name: str) -> int:
        return 0

    def add(self, amounts: Mapping[str, int], sign: int = 1) -> Self:
        get = self.get
        for name, amount in amounts.items():
            self[name] = get(name, 0) + (amount if sign == 1 else sign * amount)
        return self

    def exact(self, name: str) -> Fraction:
        return Fraction(self[name], ONE) if name in self else _ZERO

    def floats(self, names: tuple[str, ...]) -> Floats:
        return _ZEROS if self.keys().isdisjoint(names) else np.array([self[name] / ONE for name in names])

    def as_bytes(self) -> dict[str, bytes]:
        """As they are stored: big-endian and signed."""
        return {name: n.to_bytes(n.bit_length() // 8 + 1, signed=True) for name, n in self.items() if n}

    @classmethod
    def of_bytes(cls, stored: Mapping[str, bytes]) -> Self:
        return cls({name: int.from_bytes(number, signed=True) for name, number in stored.items()})


class Additive:
    """For a dataclass whose fields each add up."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(add, vars(self).values(), vars(other).values()))

    def __sub__(self, other: Self) -> Self:
        return type(self)(*map(sub, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class Statistic(Additive):
    """Each field is `Annotated` with the name under which it is stored.

    A `Fraction` is one total; `Floats` are one for each bucket of units; a statistic's name begins its own.
    """

    @classmethod
    @cache
    def names(cls, prefix: str = "") -> Any:
        """One of these that holds each total's name in place of its value, for adding to `Sums`."""

        def named(kind: Any, name: str) -> Any:
            if kind == Floats:
                return tuple(f"{prefix}{name}#{k}" for k in range(BUCKETS))
            return prefix + name if kind is Fraction else kind.names(prefix + name)

        return cls(*(named(*get_args(field.type)) for field in fields(cls)))

    @classmethod
    def of(cls, totals: Sums, prefix: str = "") -> Self:
        def read(name: Any) -> Any:
            if isinstance(name, Statistic):
                return type(name)(*map(read, vars(name).values()))
            return totals.exact(name) if isinstance(name, str) else totals.floats(name)

        return cls(*map(read, vars(cls.names(prefix)).values()))
