"""Whether a table's outcome is what it seems, and which columns give it away."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from gmcp_bandit.analysis.checks.columns import Column
from gmcp_bandit.analysis.checks.signs import Doubt
from gmcp_bandit.analysis.evidence.study import Study
from gmcp_bandit.errors import quoted
from gmcp_bandit.evaluation.means import Mask
from gmcp_bandit.kernel import Floats, Ints

_CODE = re.compile(r"-[1-9]|-?(9+[6-9]?|8{2,}|7{2,}|6{2,})(\.9+)?")
_CENSORED = re.compile(r"cens(or|ur)|(^|[\W_])(cens|cnsr)($|[\W_])|ongoing|still[\W_]?[a-z]", re.IGNORECASE)
_ENDED = re.compile(
    r"event|status|observed|died|death|dead|alive|fail|relapse|churned|ended|running|active"
    r"|cancel|broke|recurr|progress|discharged",
    re.IGNORECASE,
)
_DURATION = re.compile(
    r"time|duration|surviv|tenure|life|until|follow|(^|[\W_])(hour|day|week|month|year)s", re.IGNORECASE
)
# The share of the outcome's variance that columns must explain. For one that was declared, next to all.
_ALONE, _TOGETHER, _IF_DECLARED = 0.96, 0.995, 0.9999
_FEWEST_ROWS, _MOST_ROWS, _MANY_VALUES = 20, 5_000, 12
_LOG_COINCIDENCE = math.log(1e-9)


def missing_codes(study: Study) -> Iterator[Doubt]:
    """Values such as 99 and −1 that lie apart from all the others."""
    values, counts = np.unique(study.rewards[~np.isnan(study.rewards)], return_counts=True)
    is_code = np.zeros(len(values), bool)
    # Inwards from both ends, while each looks like a code and is not the neighbour of a plain value.
    for order in (range(len(values)), range(len(values) - 1, -1, -1)):
        run = list(order[:4])
        for size in range(1, len(run)):
            if not _CODE.fullmatch(f"{values[run[size - 1]]:.12g}"):
                break
            rest = np.delete(values, run[:size])
            gap = abs(values[run[size - 1]] - values[run[size]])
            is_only_negative = values[run[size - 1]] < 0 <= rest.min() and len(rest) > _MANY_VALUES
            is_only_negative &= counts[run[:size]].sum() > 2
            if len(rest) > 1 and (is_only_negative or gap > max(np.ptp(rest) / 4, np.diff(rest).max())):
                is_code[run[:size]] = True
    if is_code.any() and len(rest := values[~is_code]) > 1:
        codes, count = [f"{value:.12g}" for value in values[is_code]], int(counts[is_code].sum())
        gap = np.abs(values[is_code, None] - rest[[0, -1]]).min()
        yield Doubt(
            f"the outcome is {' or '.join(codes)} in {count:,} of the rows, and else from {rest[0]:g} to "
            f"{rest[-1]:g}; if that is a code for a lost outcome, give --missing {' --missing '.join(codes)}",
            bool(gap > 2 * np.ptp(rest) and len(rest) > _MANY_VALUES and count > 2),
        )


def censoring(study: Study, columns: Sequence[Column]) -> Iterator[Doubt]:
    """A time until something happens, with a flag for those to whom it has not happened yet."""
    known = ~np.isnan(study.rewards)
    y, is_duration = study.rewards[known], bool(_DURATION.search(study.setup.outcome or ""))
    if len(np.unique(y)) <= 2 or y.min() < 0:
        return
    at_end = known & (study.rewards == y.max())
    piles_up = at_end.sum() >= max(5, 2 * np.sum(y == y[y < y.max()].max()))
    flags = [
        column.name
        for column in columns
        if 2 <= column.size <= 3
        and column.name not in study.setup.before
        and (
            _CENSORED.search(column.name)
            or any(map(_CENSORED.search, column.labels or ()))
            or (_ENDED.search(column.name) and is_duration and _reads_as_a_flag(column))
            or (is_duration and piles_up and _marks(column, at_end))
        )
    ]
    ignored = [name for name in study.setup.ignored if _CENSORED.search(name)]
    remedy = "its mean is too low; analyse whether it had happened by a time up to which all were followed"
    if flags or ignored:
        yield Doubt(
            f"the outcome seems to be censored: {quoted([*flags, *ignored][0])} marks rows for which it is "
            f"only a lower bound, so {remedy}" + ", or if it is not, --ignore that column" * bool(flags),
            bool(flags),
        )
    elif is_duration and piles_up and at_end.sum() > 0.05 * len(y) and len(np.unique(y)) > _MANY_VALUES:
        text = f"the outcome stops at {y.max():g} in {at_end.sum():,} rows; if it is censored there, {remedy}"
        yield Doubt(text, False)


def _reads_as_a_flag(column: Column) -> bool:
    words = column.labels or ()
    return not words or any(_ENDED.search(word) or word.lower() in ("y", "n", "yes", "no") for word in words)


def _marks(column: Column, rows: Mask) -> bool:
    codes = column.codes[rows]
    return not np.ptp(codes) and len(codes) * math.log(np.mean(column.codes == codes[0])) < math.log(1e-4)


def giveaways(study: Study, columns: Sequence[Column]) -> list[str]:
    """The columns that tell the outcome without the arm, which nothing that came before it could."""
    rows = np.flatnonzero(study.one_each(~np.isnan(study.rewards)))
    if len(rows) < _FEWEST_ROWS or not np.ptp(y := study.rewards[rows]):
        return []
    declared = {column.name for column in columns if study.setup.is_before(column.name)}
    found = [c.name for c in columns if _separates(c.codes[rows].astype(np.int64), y, c.name in declared)]
    found += [c.name for c in columns if c.name not in found and _grades(c.codes[rows].astype(np.int64), y)]
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    numbers = {
        c.name: x
        for c in columns
        if c.values is not None and not c.is_time and np.ptp(np.nan_to_num(x := c.numbers[rows]))
    }
    y = study.rewards[rows]
    for name, x in numbers.items():
        least = _IF_DECLARED if name in declared else _ALONE if len(set(x)) > _MANY_VALUES else _TOGETHER
        found += [name] * (name not in found and _explained(x[:, None], y)[0] > least)
    names = [name for name in numbers if name not in found][: len(rows) // 4]
    if len(names) > 1:
        share, parts = _explained(np.column_stack([numbers[name] for name in names]), y)
        # Which of a sum's parts is the later one, nothing tells but the user.
        used = [name for name, part in zip(names, parts, strict=True) if part > 0.1]
        later = [name for name in used if name not in declared]
        found += later if later and share > _TOGETHER else used if share > _IF_DECLARED else []
    return found


def _explained(x: Floats, y: Floats) -> tuple[float, Floats]:
    """The adjusted R², and each column's standardised coefficient; on the whole rows, if most are."""
    whole = ~np.isnan(x).any(1)
    x, y = (x[whole], y[whole]) if whole.mean() > 0.5 else (np.nan_to_num(x), y)
    if len(y) < x.shape[1] + _FEWEST_ROWS / 2 or not y.std():
        return 0.0, np.zeros(x.shape[1])
    x, y = (x - x.mean(0)) / np.where(x.std(0), x.std(0), 1), (y - y.mean()) / y.std()
    slopes = np.linalg.lstsq(x, y)[0]
    return 1 - float(np.sum((y - x @ slopes) ** 2)) / (len(y) - x.shape[1] - 1), np.abs(slopes)


def _grades(codes: Ints, y: Floats) -> bool:
    """Whether each value has a band of outcomes to itself, as a grade or a logarithm has.

    The bands must touch: sites that lie far apart are no grades.
    """
    order = np.argsort(y, kind="stable")
    order = order[codes[order] > 0]
    steps, gaps = np.diff(codes[order]), np.diff(y[order])
    if len(order) < _FEWEST_ROWS or not steps.any() or np.any((steps != 0) & (gaps == 0)):
        return False
    sizes = np.bincount(codes[order])
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    is_banded = is_sorted or np.count_nonzero(steps) < np.count_nonzero(sizes) < len(order) / 4
    touches = np.median(gaps[steps != 0]) <= max(3 * np.median(gaps[gaps > 0]), 0.05 * y.std())
    return bool(is_banded and touches and len(order) - sizes.max() >= _FEWEST_ROWS / 2)


def _separates(codes: Ints, y: Floats, is_declared: bool) -> bool:
    """As the nights of a stay do: they have their usual value, or leave it, only where there is a booking."""
    happened = y != 0 if y.min() <= 0 else y > y.min()
    for event in (happened, ~happened):
        usual = codes == np.bincount(codes[~event]).argmax() if not event.all() else np.ones(len(y), bool)
        if usual.all() or not event[~usual].all():
            continue
        is_sure = not event[usual].any() if is_declared else event[usual].mean() < 0.5
        if is_sure and np.sum(~usual) * math.log(event.mean()) < _LOG_COINCIDENCE:
            return True
    return False
