"""The terms that a subgroup is made of: flags, and thresholds at the knots that the models use too."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_diag, csc_array, csr_array

from gmcp_bandit.analysis.evidence.study import Study
from gmcp_bandit.data.eligibility import eligible
from gmcp_bandit.data.knots import Knots
from gmcp_bandit.data.moments import COUNT
from gmcp_bandit.evaluation.means import Mask
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.rules import MISSING_SUFFIX, Condition
from gmcp_bandit.terms import covariate_of

# So that no rule speaks of a handful of people.
FEWEST_UNITS = 10
# The commonest features; and of the numbers among them, as many as have so many cells.
_MOST_FEATURES, _MOST_CELLS = 50_000, 50_000_000
# About the z at which the number of independent tests among neighbouring thresholds matters.
_TYPICAL_Z = 3.8


class Term(NamedTuple):
    """A condition; or without one, a number itself or a bend in it."""

    feature: str
    condition: Condition | None
    # How many independent tests the conditions on its feature amount to.
    tests: float = 1.0
    is_line: bool = False

    @property
    def covariate(self) -> str:
        return covariate_of(self.feature)


@dataclass(frozen=True)
class Conditions:
    """A matrix with a column for each term, which is never formed. The flags come first."""

    terms: list[Term]
    flags: csc_array
    # By number and row, its bin. `table` has each term's value in the bins of all numbers, from `starts` on.
    codes: NDArray[np.uint8]
    starts: Ints
    table: csc_array

    @classmethod
    def of(cls, study: Study) -> "Conditions":
        users = study.users
        n, counts = users.design.shape[0], users.moments.table[:, COUNT]
        usable = np.flatnonzero(eligible(users, np.zeros(n, bool)) & (counts >= FEWEST_UNITS))
        usable = np.sort(usable[np.argsort(-counts[usable], kind="stable")[:_MOST_FEATURES]])
        matrix = study.columns(usable)
        names, sizes = users.names.take(usable), np.diff(matrix.indptr)
        others = np.diff(np.r_[0, np.cumsum(matrix.data != 1)][matrix.indptr])
        flags = np.flatnonzero((others == 0) & (sizes >= FEWEST_UNITS) & (sizes <= n - FEWEST_UNITS))
        flags = flags[_are_common(matrix[:, flags], study)]
        terms = [Term(names[j], Condition(names[j], True, 0.5, 0.5, True)) for j in flags]
        numbers, codes, tables = np.flatnonzero(others), [], []
        numbers = numbers[np.argsort(-sizes[numbers], kind="stable")[: _MOST_CELLS // n]]
        for j in numbers:
            x, missing = matrix[:, [j]].toarray()[:, 0], study.column(names[j] + MISSING_SUFFIX) != 0
            own, table, bins = _binned(names[j], x, missing, study.one_each(~missing))
            if own:
                terms += own
                codes.append(bins)
                tables.append(csr_array(table))
        return cls(
            terms,
            matrix[:, flags],
            np.array(codes, np.uint8).reshape(len(codes), n),
            np.cumsum([0, *(table.shape[0] for table in tables)]),
            csc_array(block_diag(tables)) if tables else csc_array((0, 0)),
        )

    @cached_property
    def is_condition(self) -> Mask:
        return np.array([term.condition is not None for term in self.terms], bool)

    @cached_property
    def covariates(self) -> Ints:
        """By term, a number for its covariate."""
        places: dict[str, int] = {}
        return np.array([places.setdefault(term.covariate, len(places)) for term in self.terms], np.int64)

    @cached_property
    def tests(self) -> Floats:
        """By term, what its p-value must be multiplied by. Each covariate has an equal share of the risk."""
        by_covariate = Counter[str]()
        for term in {term.feature: term for term in self.terms if term.condition}.values():
            by_covariate[term.covariate] += term.tests  # type: ignore[assignment]
        return np.array([by_covariate[term.covariate] * len(by_covariate) for term in self.terms], float)

    def take(self, rows: Ints) -> "Conditions":
        taken = replace(self, flags=csc_array(self._flags_by_row[rows]), codes=self.codes[:, rows])
        vars(taken).update(is_condition=self.is_condition, covariates=self.covariates, tests=self.tests)
        return taken

    def sums(self, values: Floats, squared: bool = False) -> Floats:
        """By term, Σ term·value over the rows; or with the term `squared`."""
        sizes = np.diff(self.starts).tolist()
        by_bin = [np.bincount(codes, values, size) for codes, size in zip(self.codes, sizes, strict=True)]
        table = self.table.power(2) if squared else self.table
        return np.concatenate([values @ self.flags, np.concatenate([[], *by_bin]) @ table])

    def spread(self, weights: Floats) -> Floats:
        """By term, its sum of squares about its mean."""
        return np.asarray(self.sums(weights, squared=True) - self.sums(weights) ** 2 / weights.sum())

    def about(self, covariates: Collection[str]) -> Mask:
        return np.array([term.covariate in covariates for term in self.terms], bool)

    def column(self, j: int) -> Floats:
        if j < (flags := self.flags.shape[1]):
            column = np.zeros(self.flags.shape[0])
            column[self.flags.indices[self.flags.indptr[j] : self.flags.indptr[j + 1]]] = 1
            return column
        own = slice(*self.table.indptr[j - flags : j - flags + 2])
        bins, values = self.table.indices[own], np.zeros(256)
        number = int(self.starts.searchsorted(bins[0], "right")) - 1
        values[bins - self.starts[number]] = self.table.data[own]
        return np.asarray(values[self.codes[number]])

    @cached_property
    def _flags_by_row(self) -> csr_array:
        return csr_array(self.flags)


def _are_common(flags: csc_array, study: Study) -> Mask:
    """Whether enough units have each flag on some row, and enough lack it on some."""
    n = len(study)
    if not study.has_repeats:
        return np.ones(flags.shape[1], bool)
    counts = (csr_array((np.ones(n), (study.units, np.arange(n)))) @ flags).tocoo()
    some, always = (
        np.bincount(counts.col, own, flags.shape[1])
        for own in (None, counts.data == np.bincount(study.units)[counts.row])
    )
    return np.asarray(np.minimum(some, study.unit_count - always) >= FEWEST_UNITS)


def _binned(name: str, x: Floats, missing: Mask, counted: Mask) -> tuple[list[Term], Floats, Ints]:
    """A number's terms, their values by bin, and each row's bin. The last is for the missing.

    Only the `counted` rows place the thresholds.
    """
    above, below = Knots.of(ordered := np.sort(x[counted]))
    codes = np.where(missing, len(above) + 1, above.searchsorted(x))
    counts, known = np.bincount(codes, minlength=len(above) + 2)[:-1], int((~missing).sum())
    under, people = np.cumsum(counts)[:-1], ordered.searchsorted(above, "right")
    cuts = np.flatnonzero((np.minimum(people, len(ordered) - people) >= FEWEST_UNITS) & (counts[:-1] > 0))
    if not len(cuts):
        return [], np.zeros(0), codes
    # Neighbours are nearly the same test (Worsley, 1982).
    odds = under[cuts] / (known - under[cuts])
    angles = np.arccos(np.sqrt(odds[:-1] / odds[1:]))
    tests = 1 + float(np.minimum(angles * _TYPICAL_Z / math.sqrt(2 * math.pi), 1).sum())
    bins, terms, columns = np.arange(len(counts)), [], []
    for k in cuts.tolist():
        # A rule names the smaller side.
        is_above = bool(2 * under[k] >= known)
        threshold = float(above[k] if is_above else below[k])
        terms.append(Term(name, Condition(name, is_above, threshold, threshold), tests))
        columns.append((bins > k) == is_above)
    if len(cuts) > 1:
        line = np.bincount(codes, x - x[~missing].mean(), len(counts) + 1)[:-1] / np.maximum(counts, 1)
        ranks = (np.cumsum(counts) - counts / 2) / known - 0.5
        terms += [Term(name, None, is_line=True), *[Term(name, None)] * 3]
        columns += [line, (line / np.abs(line).max()) ** 2, ranks, ranks**2]
    return terms, np.vstack([np.column_stack(columns), np.zeros(len(columns))]), codes


def wording(condition: Condition) -> str:
    if not condition.is_flag:
        return condition.name
    covariate, is_category, value = condition.feature.partition("=")
    if is_category:
        return f"{covariate} {'=' if condition.above else '≠'} {value}"
    if covariate.endswith(MISSING_SUFFIX):
        return covariate if condition.above else f"{covariate_of(covariate)} is known"
    return f"{covariate} = {condition.above:d}"
