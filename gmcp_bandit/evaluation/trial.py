"""A log of choices, as the arrays that estimates are made from."""

from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.evaluation.means import Rows
from gmcp_bandit.kernel import Floats, Ints

# Keeps squared weights finite; a row this unlikely decides the estimate alone either way.
_SMALLEST_PROBABILITY = 1e-30


class LoggedChoice(NamedTuple):
    """A rewarded decision that nobody overrode. Without `eligible_arms`, every arm was."""

    arm: str
    reward: float
    probability: float
    eligible_arms: Sequence[str] | None = None
    # How many decisions it stands for, in a log that was thinned.
    weight: float = 1.0
    # Any name for whoever it was, if they may come back.
    unit: str | None = None


class Situation(NamedTuple):
    """What was known of one sample when it was decided."""

    covariates: Any
    # By candidate, for those that had any.
    features: Mapping[str, Any] = {}
    slot: int = 0
    # By candidate, what a reward of it was worth, where that is not 1.
    values: Mapping[str, float] = {}


class PerArm:
    """A number for each sample and arm. Sample i has `table[row[i]]`, so that samples can share a row.

    The table is sparse, since a request offers few of a large catalogue.
    """

    def __init__(self, table: Floats | csr_array, row: Ints) -> None:
        self.table, self.row = csr_array(table), row
        self.table.sort_indices()

    def at(self, arms: Ints) -> Floats:
        return np.asarray(self.table[self.row, arms])

    def with_values(self, values: Floats) -> "PerArm":
        return PerArm(csr_array((values, self.table.indices, self.table.indptr), self.table.shape), self.row)


@dataclass(frozen=True)
class Trial(Rows):
    # Ones and zeros.
    eligible: PerArm
    binary: bool
    # The probabilities are our own.
    is_exact: bool = False

    @classmethod
    def of(cls, arms: Sequence[str], samples: Iterable[LoggedChoice]) -> Self:
        """Read `samples` once. An arm that they name beyond `arms`, a retired one say, is added."""
        index = {arm: position for position, arm in enumerate(arms)}
        everything = tuple(arms)
        sets: dict[tuple[str, ...], int] = {}
        chosen, rows, rewards, chances = array("q"), array("q"), array("d"), array("d")
        weights, units, firsts = array("d"), array("q"), dict[str, int]()
        for arm, reward, probability, eligible, weight, unit in samples:
            weights.append(weight)
            units.append(len(units) if unit is None else firsts.setdefault(unit, len(units)))
            offered = everything if eligible is None else tuple(eligible)
            if arm not in offered:
                offered += (arm,)
            chosen.append(index.setdefault(arm, len(index)))
            rows.append(sets.setdefault(offered, len(sets)))
            rewards.append(reward)
            chances.append(probability)
        if not chosen:
            raise InvalidInputError("no_samples", "no decision has both a reward and a known probability")
        members = [sorted({index.setdefault(arm, len(index)) for arm in offered}) for offered in sets]
        starts = np.cumsum([0, *map(len, members)])
        table = csr_array((np.ones(starts[-1]), np.concatenate(members), starts), (len(sets), len(index)))
        return cls(
            arms=tuple(index),
            chosen=np.array(chosen),
            rewards=np.array(rewards),
            probabilities=np.maximum(chances, _SMALLEST_PROBABILITY),
            eligible=PerArm(table, np.array(rows)),
            binary=bool(np.isin(rewards, (0, 1)).all()),
            shares=np.array(weights) / np.mean(weights),
            units=np.unique(units, return_inverse=True)[1] if firsts else np.array(units),
        )

    @cached_property
    def arm_means(self) -> PerArm:
        """The plainest reward model: each arm's mean over the other four fifths of the units."""
        fold = self.units % 5
        sums, counts = np.zeros((2, 5, len(self.arms)))
        np.add.at(sums, (fold, self.chosen), self.shares * self.rewards)
        np.add.at(counts, (fold, self.chosen), self.shares)
        sums, counts = sums.sum(0) - sums, counts.sum(0) - counts
        least = self.shares.min() / 2
        overall = sums.sum(1, keepdims=True) / np.maximum(counts.sum(1, keepdims=True), least)
        return PerArm(np.where(counts > least, sums / np.maximum(counts, least), overall), fold)

    @cached_property
    def choices(self) -> Ints:
        """By sample, how many arms were eligible."""
        return np.asarray(np.diff(self.eligible.table.indptr)[self.eligible.row], np.int64)
