"""A study's covariates as a table had them: one value in each row."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.analysis.checks import times
from gmcp_bandit.analysis.evidence.conditions import FEWEST_UNITS
from gmcp_bandit.analysis.evidence.study import Study, numbered
from gmcp_bandit.data.moments import COUNT
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.rules import MISSING_SUFFIX
from gmcp_bandit.terms import covariate_of

_MOST_COLUMNS, _MOST_CELLS = 200, 20_000_000
# A range of numbers, or a part of a day, is taken as one level if it holds so many rows on average. The
# days themselves need fewer, since it is by the day that shares are changed.
_ROWS_IN_A_RANGE, _ROWS_IN_A_DAY = 50, 8
_SPANS = (600, 3_600, 6 * 3_600, times.DAY, 7 * times.DAY, 28 * times.DAY, 364 * times.DAY)
_FEW_VALUES, _MOST_RANGES = 12, 20


@dataclass(frozen=True)
class Column:
    name: str
    # By row, the place of its value, counted from 1. The missing have 0.
    codes: NDArray[np.int32]
    # The values: of a text its labels; of a number or a time the numbers, which rise.
    labels: list[str] | None = None
    values: Floats | None = None
    is_time: bool = False

    @property
    def numbers(self) -> Floats:
        """By row, NaN where it is missing."""
        assert self.values is not None
        return np.asarray(np.r_[np.nan, self.values][self.codes])

    @cached_property
    def size(self) -> int:
        return int(np.count_nonzero(np.bincount(self.codes)))

    @property
    def is_serial(self) -> bool:
        """Whether it numbers the rows."""
        if self.values is None or self.is_time or not 2 < len(self.values) == len(self.codes):
            return False
        return not np.ptp(np.diff(self.values))

    def label(self, code: int) -> str:
        if not code or self.is_time:
            return "the first" if code else "missing"
        return self.labels[code - 1] if self.labels else f"{self.numbers[self.codes == code][0]:g}"

    def levels(self) -> Ints:
        """By row, its value; or its span of time, or its range among many numbers. They keep the order."""
        if self.values is None or self.size <= _FEW_VALUES:
            return self.codes.astype(np.int64)
        counts, n = np.bincount(self.codes)[1:], len(self.codes)
        ranges = min(max(n // _ROWS_IN_A_RANGE, 3), _MOST_RANGES)
        found = (np.cumsum(counts) - counts) * ranges // counts.sum()
        for span in _SPANS if self.is_time else ():
            periods = numbered(self.values // span)
            if 2 < periods[-1] + 1 <= n / (_ROWS_IN_A_DAY if span >= times.DAY else _ROWS_IN_A_RANGE):
                found = periods
                break
        return np.asarray(np.r_[0, found + 1][self.codes])

    def strata(self) -> Ints:
        """For a column that the user names, numbers that recur are names: of blocks, say."""
        is_whole = self.values is not None and not self.is_time and (self.values % 1 == 0).all()
        recurs = self.size * (2 if is_whole else _ROWS_IN_A_DAY) <= len(self.codes)
        return self.codes.astype(np.int64) if recurs and not self.is_time else self.levels()


def columns_of(study: Study) -> dict[str, Column]:
    """The strata, and the commonest of the others. A list of words is no column."""
    users, n, features = study.users, len(study), defaultdict[str, list[int]](list)
    names, counts = users.names.take(np.arange(users.design.shape[1])), users.moments.table[:, COUNT]
    for j, name in enumerate(names):
        features[covariate_of(name)].append(j)
    sizes = {name: counts[own].sum() for name, own in features.items()}
    ranked = sorted(
        (name for name in sizes if 0 < sizes[name] <= n),
        key=lambda name: (name not in study.setup.strata, -sizes[name]),
    )[: max(min(_MOST_COLUMNS, _MOST_CELLS // n), len(study.setup.strata))]
    places = np.sort(np.array([j for name in ranked for j in features[name]], np.int64))
    matrix, found = study.columns(places), {}
    for name in ranked:
        own = matrix[:, places.searchsorted(features[name])].tocoo()
        filled = own.row
        # A name in a warning is shown too.
        is_shown = study.setup.is_table or np.count_nonzero(np.bincount(study.units[filled])) >= FEWEST_UNITS
        if (is_shown or name in study.setup.strata) and np.bincount(filled).max(initial=0) <= 1:
            which, cells = np.full(n, -1), np.zeros(n)
            which[filled], cells[filled] = own.col, own.data
            found[name] = _column(name, [names[j] for j in features[name]], which, cells)
    return found


def _column(name: str, features: list[str], which: Ints, cells: Floats) -> Column:
    """From each row's feature, or −1, and its value. A number that is absent is 0, as for the models."""
    is_value = np.array([feature != name + MISSING_SUFFIX for feature in features])
    if set(features) <= {name, name + MISSING_SUFFIX}:
        numbers, is_text = np.where(np.r_[is_value, True][which], cells, np.nan), False
    else:
        labels = [feature[len(name) + 1 :] for feature in features if feature != name + MISSING_SUFFIX]
        codes = np.r_[np.cumsum(is_value) * is_value, 0][which].astype(np.int32)
        if (seconds := times.seconds_of(labels)) is None:
            return Column(name, codes, labels)
        numbers, is_text = np.r_[np.nan, seconds][codes], True
    known = ~np.isnan(numbers)
    values = np.unique(numbers[known])
    codes = np.where(known, values.searchsorted(numbers) + 1, 0).astype(np.int32)
    seconds = values if is_text else times.seconds_in(values) if len(values) else None
    return Column(name, codes, None, values if seconds is None else seconds, seconds is not None)
