"""A log as arrays."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from gmcp_bandit.data.features import Features
from gmcp_bandit.data.rows import Frame, RowStore
from gmcp_bandit.errors import quoted
from gmcp_bandit.evaluation.means import Cells, Mask, Rows
from gmcp_bandit.evaluation.trial import LoggedChoice, Trial
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.terms import covariate_of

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
    # Any number that puts a unit's rows in order. In a table it is the line.
    time: float = 0.0


class Setup(NamedTuple):
    """What is known of how a log came about. The defaults are those of a live experiment."""

    # The covariates that were known before the draw, or "*"; and those by which the arms' chances differed.
    before: Collection[str] = ("*",)
    strata: Sequence[str] = ()
    # Someone's table, with the names of its columns for these roles.
    is_table: bool = False
    outcome: str | None = None
    probability: str | None = None
    unit: str | None = None
    ignored: Collection[str] = ()
    # Whether its lines total several decisions each; and whether not only their successes.
    has_totals: bool = False
    has_amounts: bool = False
    min_exploration: float = 0.0

    @classmethod
    def of_table(cls, before: Iterable[str], strata: Iterable[str], **others: Any) -> "Setup":
        return cls(
            set(map(covariate_of, before)), list(dict.fromkeys(map(covariate_of, strata))), True, **others
        )

    def is_before(self, covariate: str) -> bool:
        """With an object, its members are declared too."""
        names = {"*", covariate, covariate.partition(".")[0]}
        return not names.isdisjoint(self.before) or covariate in self.strata

    @property
    def about_probability(self) -> str:
        return f"check that {quoted(self.probability)} holds each row's chance of the arm that it got"


@dataclass(frozen=True)
class Study(Rows):
    """It lists the most played arms, by name.

    A reward is NaN where it is missing, and a probability where the row cannot speak for its arm.
    """

    # By row and arm, whether it could have been given; and by row, how many could.
    offered: Mask
    choices: Ints
    slots: Ints
    # By row, whether its probability was logged, and is not merely its arm's share.
    logged: Mask
    users: Frame
    other_arms: int
    times: Floats
    # By row, its stratum; and its group of rows that had the same chances, unless those were logged.
    strata: Ints
    cells: Ints
    # By row, its place in the whole log.
    places: Ints
    setup: Setup

    @classmethod
    def of(
        cls, rows: Sequence[Row], users: Frame, arms: Sequence[str] = (), setup: Setup | None = None
    ) -> "Study":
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
        fixed, cells = usable & ~logged, numbered(sources, trial.eligible.row, logged)
        chances[fixed] = _shares(cells[fixed], trial.chosen[fixed])
        kept = sorted(trial.ranked(MOST_ARMS), key=trial.arms.__getitem__)
        places = np.full(len(trial.arms), -1)
        places[kept] = np.arange(len(kept))
        return cls(
            [trial.arms[k] for k in kept],
            places[trial.chosen],
            trial.rewards,
            chances,
            trial.shares,
            trial.units,
            trial.eligible.table[:, kept].astype(bool).toarray()[trial.eligible.row],
            trial.choices,
            slots,
            logged,
            users,
            len(trial.arms) - len(kept),
            np.array([row.time for row in rows], float),
            np.zeros(len(rows), np.int64),
            cells,
            np.arange(len(rows)),
            setup or Setup(),
        )

    def where(self, wanted: Mask) -> "Study":
        if wanted.all():
            return self
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays: Any = {name: value[wanted] for name, value in values.items() if isinstance(value, np.ndarray)}
        arrays["units"] = numbered(arrays["units"])
        return replace(self, **arrays, users=self.users.take(np.flatnonzero(wanted)))

    def stratified(self, levels: Ints, even_if_logged: bool = False) -> "Study":
        """Within each level, the arms that occur are on offer, with the chances that their shares show."""
        cells = numbered(self.cells, levels)
        rows = ~np.isnan(self.probabilities) & (~self.logged | even_if_logged)
        seen = np.zeros((cells.max() + 1, len(self.arms) + 1), bool)
        seen[cells[rows], self.chosen[rows]] = True
        choices, chances = np.where(rows, seen.sum(1)[cells], self.choices), self.probabilities.copy()
        chances[rows] = np.where(choices[rows] > 1, _shares(cells[rows], self.chosen[rows] + 1), math.nan)
        return replace(
            self,
            probabilities=chances,
            offered=np.where(rows[:, None], seen[cells, :-1], self.offered),
            choices=choices,
            logged=self.logged & ~rows,
            strata=numbered(self.strata, levels),
            cells=cells,
        )

    @cached_property
    def inflation(self) -> float:
        """For a variance, since each stratum's level is fitted to its own units."""
        strata = np.count_nonzero(np.bincount(self.strata))
        members = int(numbered(self.strata, self.units).max()) + 1 if strata > 1 else 1
        return members / (members - strata) if members > strata else 1.0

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
        return np.where(
            (self.chosen == arm) & (self.probabilities > 0), self.shares / self.probabilities, 0.0
        )

    def against(self, arm: int, other: int) -> Cells:
        """Among the users who could have got either."""
        return [
            (1, self.weights(arm) * self.offered[:, other]),
            (-1, self.weights(other) * self.offered[:, arm]),
        ]

    def everyone(self, arm: int) -> Floats:
        """The weights of all who could have got it."""
        return np.asarray(self.shares * self.offered[:, arm])

    def columns(self, places: Ints) -> csc_array:
        """Of these features, without zeros."""
        starts, rows, values = self.users.design.select(places).columns()
        matrix = csc_array((values, rows.astype(np.int64), starts), (len(self), len(places)), copy=True)
        matrix.eliminate_zeros()
        return matrix

    def column(self, feature: str) -> Floats:
        place = self.users.positions([feature])
        return self.users.design.select(place).dense()[:, 0] if place[0] >= 0 else np.zeros(len(self))

    def one_each(self, wanted: Mask) -> Mask:
        """Of these rows, one for each unit, by a lot that is always the same."""
        if not self.has_repeats:
            return wanted
        rows, kept = self._shuffled[wanted[self._shuffled]], np.full(self.unit_count, -1)
        kept[self.units[rows]] = rows
        return np.bincount(kept[kept >= 0], minlength=len(self)) > 0

    @cached_property
    def _shuffled(self) -> Ints:
        return np.random.default_rng(0).permutation(len(self))


def numbered(first: NDArray[Any], *others: NDArray[Any]) -> Ints:
    """By row, the rank of its combination of values. All but the first are whole numbers from 0."""
    found = np.unique(first, return_inverse=True)[1]
    for codes in others:
        found = np.unique(found * (int(codes.max(initial=0)) + 1) + codes, return_inverse=True)[1]
    return found


def means_by(groups: Ints, values: Floats | Mask, rows: Mask | None = None) -> Floats:
    """By row, its group's mean; over these `rows` alone, if they are given."""
    sums = np.bincount(groups, values if rows is None else values * rows)
    return np.asarray(sums / np.maximum(np.bincount(groups, rows), 1))[groups]


def _shares(cells: Ints, arms: Ints) -> Floats:
    """By row, its arm's share of its cell."""
    own = numbered(cells, arms)
    return np.asarray(np.bincount(own)[own] / np.bincount(cells)[cells])


def gather(rows: Iterable[tuple[Row, Features]]) -> tuple[list[Row], Frame, bool]:
    """The first rows, up to `MOST_VALUES` of covariates; and whether that was all."""
    found, store, values, left = list[Row](), RowStore(), 0, iter(rows)
    while values < MOST_VALUES and (chunk := list(islice(left, max(1, min(_AT_ONCE, len(found)))))):
        found += [row for row, _ in chunk]
        store.extend([features for _, features in chunk])
        values += sum(len(features) for _, features in chunk)
    return found, store.frame(0), next(left, None) is None
