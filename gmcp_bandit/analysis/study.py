"""A log as arrays."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.data.features import Features
from gmcp_bandit.data.rows import Frame, RowStore
from gmcp_bandit.evaluation.trial import LoggedChoice, Trial
from gmcp_bandit.kernel import Floats, Ints

Mask: TypeAlias = NDArray[np.bool_]

MOST_ARMS, MOST_VALUES = 100, 50_000_000
_AT_ONCE = 2_000


class Row(NamedTuple):
    arm: str
    # None if it is missing.
    reward: float | None
    # None if the arms were drawn in fixed proportions, which the rows of one `source` then show.
    probability: float | None = None
    # A later slot compares no arms, and needs none. Each would have a long list of its own.
    eligible: Sequence[str] | None = None
    unit: str | None = None
    weight: float = 1.0
    # False if nobody knows how its arm was chosen.
    is_randomised: bool = True
    slot: int = 0
    source: int = 0


@dataclass(frozen=True)
class Study:
    # The most played ones, by name. A row with any other has `chosen` −1.
    arms: list[str]
    chosen: Ints
    # NaN where they are missing.
    rewards: Floats
    # NaN where the row cannot speak for its arm.
    probabilities: Floats
    # By row and arm, whether it could have been given; and by row, how many could.
    offered: Mask
    choices: Ints
    shares: Floats
    units: Ints
    slots: Ints
    # By row, whether its probability was logged, and is not merely its arm's share.
    logged: Mask
    users: Frame
    other_arms: int

    @classmethod
    def of(cls, rows: Sequence[Row], users: Frame, arms: Sequence[str] = ()) -> "Study":
        """It has these `arms` even if no row does."""
        seen: dict[int, dict[str, None]] = {}
        for row in rows:
            if row.eligible is None and row.is_randomised:
                seen.setdefault(row.source, {})[row.arm] = None
        lists = {source: tuple(names) for source, names in seen.items()}
        trial = Trial.of(
            arms,
            (
                LoggedChoice(
                    row.arm,
                    math.nan if row.reward is None else row.reward,
                    row.probability or math.nan,
                    () if row.slot else lists.get(row.source, ()) if row.eligible is None else row.eligible,
                    row.weight,
                    row.unit,
                )
                for row in rows
            ),
        )
        slots, sources = np.array([row.slot for row in rows]), np.array([row.source for row in rows])
        usable = np.array([row.is_randomised for row in rows]) & (slots == 0) & (trial.choices > 1)
        logged = ~np.isnan(trial.probabilities)
        chances = np.where(usable, trial.probabilities, math.nan)
        if (fixed := usable & ~logged).any():
            designs = np.unique(sources[fixed] * len(rows) + trial.eligible.row[fixed], return_inverse=True)[
                1
            ]
            cells = np.unique(designs * len(trial.arms) + trial.chosen[fixed], return_inverse=True)[1]
            chances[fixed] = np.bincount(cells)[cells] / np.bincount(designs)[designs]
        played = np.bincount(trial.chosen, minlength=len(trial.arms))
        kept = sorted(np.argsort(-played, kind="stable")[:MOST_ARMS].tolist(), key=trial.arms.__getitem__)
        places = np.full(len(trial.arms), -1)
        places[kept] = np.arange(len(kept))
        return cls(
            [trial.arms[k] for k in kept],
            places[trial.chosen],
            trial.rewards,
            chances,
            trial.eligible.table[:, kept].astype(bool).toarray()[trial.eligible.row],
            trial.choices,
            trial.shares,
            trial.units,
            slots,
            logged,
            users,
            len(trial.arms) - len(kept),
        )

    def __len__(self) -> int:
        return len(self.chosen)

    def where(self, wanted: Mask) -> "Study":
        if wanted.all():
            return self
        arrays = {name: value[wanted] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        arrays["units"] = np.unique(arrays["units"], return_inverse=True)[1]
        return replace(self, **arrays, users=self.users.take(np.flatnonzero(wanted)))  # type: ignore[arg-type]

    @cached_property
    def unit_count(self) -> int:
        return int(self.units.max(initial=-1)) + 1

    @cached_property
    def is_adaptive(self) -> bool:
        """Whether an arm's chance differs from row to row."""
        rows = self.logged & ~np.isnan(self.probabilities)
        pairs = np.unique(self.chosen[rows] + 0.5 * np.round(self.probabilities[rows], 3))
        if len(pairs) > len(np.unique(self.chosen[rows])):
            return True
        # Each arm may always be logged with one chance, as when it is certain for some users. Fixed chances
        # add up to 1.
        chances = np.zeros(len(self.arms))
        chances[self.chosen[rows]] = self.probabilities[rows]
        return bool(np.any(self.offered[rows] @ chances > 1.05))

    def weights(self, arm: int) -> Floats:
        """Weighted by them, the rows that got the arm stand for all that could have."""
        return np.where(self.chosen == arm, self.shares / self.probabilities, 0.0)

    def by_unit(self, terms: Floats) -> Floats:
        return np.asarray(np.bincount(self.units, terms), float) if self.unit_count < len(self) else terms

    def effective(self, weights: Floats) -> float:
        """How many units of equal weight they are worth."""
        totals = self.by_unit(weights)
        return float(totals.sum() ** 2 / (totals @ totals)) if totals.any() else 0.0

    def one_each(self, wanted: Mask) -> Mask:
        """Of these rows, one for each unit, by a lot that is always the same."""
        if self.unit_count == len(self):
            return wanted
        rows, kept = self._shuffled[wanted[self._shuffled]], np.full(self.unit_count, -1)
        kept[self.units[rows]] = rows
        return np.bincount(kept[kept >= 0], minlength=len(self)) > 0

    @cached_property
    def _shuffled(self) -> Ints:
        return np.random.default_rng(0).permutation(len(self))

    def folds(self, count: int, seed: int) -> Ints:
        return np.asarray((np.random.default_rng(seed).permutation(self.unit_count) % count)[self.units])


def gather(rows: Iterable[tuple[Row, Features]]) -> tuple[list[Row], Frame, bool]:
    """The first rows, up to `MOST_VALUES` of covariates; and whether that was all."""
    found, store, values, left = list[Row](), RowStore(), 0, iter(rows)
    while values < MOST_VALUES and (chunk := list(islice(left, max(1, min(_AT_ONCE, len(found)))))):
        found += [row for row, _ in chunk]
        store.extend([features for _, features in chunk])
        values += sum(len(features) for _, features in chunk)
    return found, store.frame(0), next(left, None) is None
