"""What the checks share: their result, and their tests."""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from gmcp_bandit.analysis.checks.columns import Column
from gmcp_bandit.errors import quoted
from gmcp_bandit.evaluation.means import Mask
from gmcp_bandit.kernel import Floats, Ints

# The risk that one check speaks up on a sound trial. A report has about five that can.
RISK = 0.004
_LEAST_VARIANCE = 2.0


class Doubt(NamedTuple):
    text: str
    # Whether no interval can be given.
    is_grave: bool = True


def dependence(column: Column, rows: Mask, happened: Mask, chances: Floats) -> float:
    """The p-value of the claim that on these rows the event has these chances, whatever the column holds.

    Pearson's statistic over its levels, scaled to its exact variance (Haldane, 1940) as levels may be small;
    and where they are in order, a trend as well.
    """
    levels, variances = column.levels()[rows], (chances * (1 - chances))[rows]
    excess, spread, fourth = _pooled(
        levels, (happened - chances)[rows], variances, variances * (1 - 6 * variances)
    )
    if len(spread) < 2:
        return 1.0
    scale = float(np.mean(1 + np.maximum(fourth / spread**2, -1) / 2))
    p = float(chdtrc((len(spread) - 1) / scale, np.sum(excess**2 / spread) / scale))
    if column.values is None or len(spread) == 2:
        return p
    x = levels - np.average(levels, weights=variances)
    return 2 * min(p, float(chdtrc(1, (x @ (happened - chances)[rows]) ** 2 / (x**2 @ variances))))


def _pooled(levels: Ints, *terms: Floats) -> list[Floats]:
    """By level, their sums. Levels with too little variance, which is the second, go together."""
    merged = np.where(np.bincount(levels, terms[1])[levels] < _LEAST_VARIANCE, 0, levels + 1)
    sums = [np.asarray(np.bincount(merged, each), float) for each in terms]
    return [each[sums[1] >= _LEAST_VARIANCE] for each in sums]


def flag(name: str, column: str) -> str:
    """As it could be typed."""
    return f"{name} {column if re.fullmatch(r'[A-Za-z0-9_.]{1,40}', column) else quoted(column)}"
