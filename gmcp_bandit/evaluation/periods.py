"""Bounds on one side's mean over a run of periods, which hold however often one looks.

They are the normal mixture's (Howard et al., 2021), solved as Wilson's interval is: with the variance that
the values would have if the mean were at the bound, since rare large ones may not have come yet.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gmcp_bandit.evaluation.means import effective
from gmcp_bandit.evaluation.sums import ONE, Sums
from gmcp_bandit.kernel import Floats
from gmcp_bandit.units import BUCKETS

_BY_PERIOD = ("made", "heard", "total", "squares")
# The bounds are tightest around so many large values.
_LARGE_VALUES = 10.0
# Until so many values were not 0, the next may be so many times the limit.
_FEWEST_SEEN, _UNSEEN_LUMP = 5, 100.0
# With k large values seen, those to come may be 2 + this/k times as large.
_GROWTH = 100.0


class Runs(NamedTuple):
    """Sums over the decisions of several runs of periods. The squares are about each run's mean."""

    made: Floats
    heard: Floats
    total: Floats
    squares: Floats

    @property
    def mean(self) -> Floats:
        return self.total / np.maximum(self.heard, 1)


class Side:
    """The bandit's decisions for a guardrail's users, or the holdout's."""

    def __init__(self, totals: Sums, prefix: str, top: float | None, limit: float) -> None:
        """`top` is the greatest value that there can be, if any. `limit` gives the values' scale."""
        own = Sums({name[len(prefix) :]: n for name, n in totals.items() if name.startswith(prefix)})
        self.periods = defaultdict[int, list[int]](lambda: [0] * len(_BY_PERIOD))
        for name, amount in own.items():
            field, _, period = name.partition("@")
            if period:
                self.periods[int(period)][_BY_PERIOD.index(field)] = amount
        n, total, squares = (Fraction(sum(row[k] for row in self.periods.values()), ONE) for k in (1, 2, 3))
        c = total / n if n else Fraction()
        second = squares - c * total
        fourth = own.exact("fourths") - 4 * c * own.exact("cubes") + 6 * c**2 * squares - 3 * c**3 * total
        mean, self._kurtosis = float(c), max(float(min(n * fourth / second**2, n)), 3) if second > 0 else 3.0
        large = math.sqrt(self._kurtosis * float(second / n)) if second > 0 else 0.0
        large *= 2 + _GROWTH * self._kurtosis / max(float(n), 1)
        self.has_floor, self.has_ceiling = own["negative"] <= 0, top is not None
        # The least and the most that a value which is still missing is taken to be.
        self._low, self._high = 0.0 if self.has_floor else mean - large, top or mean + large
        if top is None and self.has_floor and total**2 <= _FEWEST_SEEN * squares:
            self._high = max(self._high, _UNSEEN_LUMP * abs(limit))
        self._together, self.freedom = _dependence(own, mean, float(second))

    def is_complete(self, period: int) -> bool:
        made, heard, *_ = self.periods[period]
        return 10 * heard >= 9 * made

    def runs(self, periods: Sequence[int]) -> Runs:
        """From each of these periods to the last of them. Every difference is taken exactly."""
        sums, rows = [0] * len(_BY_PERIOD), []
        for period in reversed(periods):
            sums = [a + b for a, b in zip(sums, self.periods.get(period, [0] * len(sums)), strict=True)]
            made, heard, total, squares = sums
            about = max(squares - total * total // heard, 0) if heard else 0
            rows.append([amount / ONE for amount in (max(made, heard), heard, total, about)])
        return Runs(*np.array(rows[::-1]).reshape(-1, len(sums)).T)

    def bound(self, runs: Runs, sign: float, risk: Floats, is_wary: bool = True) -> Floats:
        """Above each run's mean, or with a negative `sign` below it.

        If it `is_wary`, the missing values may all lie that way. Else they are like the others.
        """
        far = self._high if sign > 0 else self._low
        missing = (runs.made - runs.heard) * is_wary
        count = np.maximum(runs.heard + missing, 1)
        mean = (runs.total + missing * far) / count
        variance = (runs.squares + runs.heard * missing / count * (far - runs.mean) ** 2) / count
        n, start = count / self._together, _LARGE_VALUES * self._kurtosis
        level = np.log((1 + n / start) / risk**2)
        level = self.freedom * np.expm1(np.minimum(level / self.freedom, 100)) * (1 + start / n) / n
        # The root of r² = level·(variance + r·reach − r²): values at `far` would move the mean by r.
        reach = np.maximum(sign * (far - mean), 0)
        radius = level * reach + np.sqrt((level * reach) ** 2 + 4 * level * (1 + level) * variance)
        return mean + sign * np.minimum(radius / (2 + 2 * level), reach if self.ends(sign) else np.inf)

    def ends(self, sign: float) -> bool:
        """Whether no value can be arbitrarily far that way."""
        return self.has_ceiling if sign > 0 else self.has_floor


def _dependence(own: Sums, mean: float, squares: float) -> tuple[float, float]:
    """How many decisions count as one, since units return and slots go together; and the freedom of that."""
    counts, totals = (own.floats(tuple(f"{name}#{b}" for b in range(BUCKETS))) for name in ("heard", "total"))
    if not counts.any():
        return 1.0, 1.0
    buckets = effective(counts)
    # Even where no value differs yet, buckets that fill unevenly show that decisions come in heaps.
    heaps = float(np.var(counts, ddof=1) / counts.mean())
    scatter = float(np.sum((totals - mean * counts) ** 2)) * buckets / max(buckets - 1, 0.01)
    together = scatter / squares if squares > 0 and buckets > 2 else heaps
    return max(together, 1.0), max(buckets - 1, 1.0)
