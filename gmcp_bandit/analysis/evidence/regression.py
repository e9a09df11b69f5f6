"""Models that take noise out of the rewards. No claim depends on their being right."""

import math
from collections.abc import Collection

import numpy as np

from gmcp_bandit.analysis.evidence.conditions import Conditions
from gmcp_bandit.analysis.evidence.study import Study, means_by
from gmcp_bandit.kernel import Floats, Ints

_MOST_TERMS, _TRIED_AT_ONCE, _FOLDS, _PERIODS, _ROUNDS = 30, 6, 5, 10, 20


def forward_selection(
    conditions: Conditions, y: Floats, groups: Ints, units: int, barred: Collection[str] = ()
) -> list[int]:
    """The terms that each explain more of y than the luckiest of them would by chance, best first.

    Each group has an intercept of its own. The rows are worth as many as there are `units`.
    """
    if not conditions.terms or units < 4:
        return []
    ones = np.ones(len(y))
    spread = conditions.spread(ones)
    allowed = (spread > 1e-9 * conditions.sums(ones, squared=True)) & ~conditions.about(barred)
    spread, least = np.where(allowed, spread, np.inf), 2 * math.log(2 + np.median(conditions.tests))
    residual, basis, chosen = within(y, groups), np.empty((_MOST_TERMS, len(y))), list[int]()
    total = float(residual @ residual)
    while len(chosen) < min(_MOST_TERMS, units // 10) and (left := residual @ residual) > 1e-12 * total:
        scores = conditions.sums(residual) ** 2 / spread
        tried = _leaders(scores, conditions.covariates)
        if not tried:
            break
        columns = np.array([within(conditions.column(j), groups) for j in tried])
        known = basis[: len(chosen)]
        columns -= columns @ known.T @ known
        norms = np.maximum(np.sum(columns**2, axis=1), 1e-9 * spread[tried])
        gains = (columns @ residual) ** 2 / norms
        if units * gains[best := int(gains.argmax())] < least * left:
            break
        basis[len(chosen)] = direction = columns[best] / math.sqrt(norms[best])
        residual = residual - direction * (direction @ residual)
        chosen.append(tried[best])
    return chosen


def baseline(study: Study, conditions: Conditions, barred: Collection[str], seed: int) -> Floats:
    """Each row's expected reward whichever arm it gets: a fit to the other units, and its stratum's level.

    One curve serves all arms. Each arm's own would have to guess at the users who seldom get it.
    """
    levels = _levels(study, study.rewards)
    fitted = levels + _curve(study, study.rewards - levels, conditions, barred, seed)
    return fitted + _levels(study, study.rewards - fitted)


def _levels(study: Study, y: Floats) -> Floats:
    """The strata's effects beside the arms', by fitting each in turn."""
    levels = np.zeros(len(y))
    for _ in range(_ROUNDS if np.ptp(study.strata) else 0):
        rest = within(y - levels, study.chosen + 1)
        levels += rest - within(rest, study.strata)
    return levels


def _curve(study: Study, y: Floats, conditions: Conditions, barred: Collection[str], seed: int) -> Floats:
    groups = study.chosen + 1
    columns = [
        conditions.column(j) for j in forward_selection(conditions, y, groups, study.unit_count, barred)
    ]
    # Only in such a log is the order of the rows sure to be that of time. A table may be sorted by anything.
    if study.is_adaptive and not study.setup.is_table and study.unit_count > 100 * _PERIODS:
        columns += [1.0 * (np.arange(len(y)) * _PERIODS // len(y) == k) for k in range(1, _PERIODS)]
    fitted = np.full(len(y), y.mean())
    if not columns:
        return fitted
    x = np.array(columns).T
    x = (x - x.mean(0)) / x.std(0)
    centred = np.column_stack([within(c, groups) for c in x.T])
    target = within(y, groups)
    folds = study.folds(_FOLDS, seed)
    gram, moments = centred.T @ centred + np.eye(len(columns)), target @ centred
    for fold in range(_FOLDS):
        own = centred[rows := folds == fold]
        fitted[rows] += x[rows] @ np.linalg.solve(gram - own.T @ own, moments - target[rows] @ own)
    return fitted


def predictions(known: Conditions, y: Floats, units: int, new: Conditions, barred: Collection[str]) -> Floats:
    """For the `new` rows, by least squares on the terms that the `known` ones select."""
    chosen = forward_selection(known, y, np.zeros(len(y), np.int64), units, barred)
    x, others = (np.column_stack([np.ones(c.flags.shape[0]), *map(c.column, chosen)]) for c in (known, new))
    scales = np.abs(x).max(0)
    return np.asarray(others / scales @ np.linalg.lstsq(x / scales, y)[0])


def within(values: Floats, groups: Ints) -> Floats:
    return values - means_by(groups, values)


def _leaders(scores: Floats, covariates: Ints) -> list[int]:
    """The best terms, and the best of each of the next covariates."""
    order = np.argsort(-scores, kind="stable")[: min(np.count_nonzero(scores > 0), 1_000)]
    firsts = order[np.sort(np.unique(covariates[order], return_index=True)[1])]
    return list(dict.fromkeys([*order[:2].tolist(), *firsts[:_TRIED_AT_ONCE].tolist()]))
