"""Weighted means and their differences, from arrays. Units are taken as independent, and not their rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from gmcp_bandit.kernel import Floats, Ints

Mask: TypeAlias = NDArray[np.bool_]
# Weighted means, each with its sign in a sum.
Cells: TypeAlias = Sequence[tuple[int, Floats]]

Z95 = 1.959963984540054


def effective(weights: Floats) -> float:
    """How many of equal weight they are worth: (Σ w)² / Σ w² (Kish, 1965)."""
    return float(weights.sum() ** 2 / squares) if (squares := weights @ weights) else 0.0


def jackknife(residuals: Floats, weights: Floats, total: float, least: float = 1e-9) -> Floats:
    """How far μ = Σ w·y / Σ w moves without each group, from the groups' own Σ w·(y − μ) and Σ w.

    The squares add up to its variance. The others are taken to have the `least` share of the `total` weight.
    """
    return residuals / np.maximum(total - weights, least * total)


def student(size: float) -> float:
    """In errors, half of the 95% interval of a mean of so many in effect."""
    return float(stdtrit(max(size - 1, 1), 0.975))


class Estimate(NamedTuple):
    value: float
    error: float
    freedom: float

    @property
    def z(self) -> float:
        """Its distance from 0, as a normal deviate."""
        t = abs(self.value) / self.error if self.error else 0.0
        tail = float(stdtr(self.freedom, -t))
        return (
            -float(ndtri(tail))
            if tail > 1e-300
            else math.sqrt(self.freedom * math.log1p(t * t / self.freedom))
        )

    def interval(self, z: float = Z95) -> tuple[float, float]:
        margin = -float(stdtrit(self.freedom, ndtr(-z))) * self.error
        return self.value - margin, self.value + margin


@dataclass(frozen=True)
class Rows:
    """A log's decisions."""

    arms: Sequence[str]
    # A place among the `arms`; or −1 for one that is not listed.
    chosen: Ints
    rewards: Floats
    probabilities: Floats
    # The rows' weights, with a mean of 1. They are a factor of every w.
    shares: Floats
    # Each row's unit, numbered from 0. One that has none is its own.
    units: Ints

    def __len__(self) -> int:
        return len(self.chosen)

    @cached_property
    def unit_count(self) -> int:
        return int(self.units.max(initial=-1)) + 1

    @property
    def has_repeats(self) -> bool:
        return self.unit_count < len(self)

    @cached_property
    def inflation(self) -> float:
        """A factor of every variance."""
        return 1.0

    def by_unit(self, terms: Floats) -> Floats:
        return np.asarray(np.bincount(self.units, terms), float) if self.has_repeats else terms

    def by_arm(self, rows: Mask | slice = slice(None)) -> Ints:
        """How many of these rows each has."""
        return np.bincount(self.chosen[rows] + 1, minlength=len(self.arms) + 1)[1:]

    def ranked(self, count: int, rows: Mask | slice = slice(None)) -> list[int]:
        """So many arms, by how many of these rows they have."""
        return [int(arm) for arm in np.argsort(-self.by_arm(rows), kind="stable")[:count]]

    def most_played(self, count: int, rows: Mask | slice = slice(None)) -> list[int]:
        """The same, without those that have none."""
        return self.ranked(min(count, int(np.count_nonzero(self.by_arm(rows)))), rows)

    def effective(self, weights: Floats) -> float:
        """In units."""
        return effective(self.by_unit(weights))

    def design_effect(self, terms: Floats) -> float:
        """The variance of their sum, over what it would be if no unit came back."""
        return float(np.sum(self.by_unit(terms) ** 2) / (terms @ terms or 1))

    def folds(self, count: int, seed: int) -> Ints:
        return np.asarray((np.random.default_rng(seed).permutation(self.unit_count) % count)[self.units])

    def contrast(
        self, y: Floats, cells: Cells, noise: float | Floats, known: Floats | None = None
    ) -> Estimate:
        """Σ sign·μ over the cells, each with its weights w, where μ = Σ w·y / Σ w.

        The variance is the jackknife's; but at least what rows with this much `noise` would give, as a cell
        that has not met a large reward yet shows too little. `known` adds to each row's influence.
        """
        value, freedom = 0.0, math.inf
        influence = np.zeros(self.unit_count) if known is None else self.by_unit(known).copy()
        for sign, weights in cells:
            totals = self.by_unit(weights)
            mean = float(weights @ y / totals.sum())
            influence += sign * jackknife(self.by_unit(weights * (y - mean)), totals, totals.sum())
            value, freedom = value + sign * mean, min(freedom, effective(totals) - 1)
        variance = max(float(influence @ influence), float(np.sum(noise * signed(cells) ** 2)))
        return Estimate(value, math.sqrt(variance * self.inflation), max(freedom, 1))


def signed(cells: Cells) -> Floats:
    """By row, its factor in the cells' sum."""
    return np.asarray(sum(sign / weights.sum() * weights for sign, weights in cells))


def critical(risk: float) -> float:
    """The z that chance exceeds, in either direction, with this risk."""
    return -float(ndtri(risk / 2))
