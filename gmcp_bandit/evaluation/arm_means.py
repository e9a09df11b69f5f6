"""An arm's mean reward among those who got it, from running totals."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated

from gmcp_bandit.evaluation.means import jackknife, student
from gmcp_bandit.evaluation.sums import ONE, Statistic, fixed, times
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.kernel import Floats
from gmcp_bandit.units import bucket_of

_Z = 1.96


@dataclass(frozen=True)
class Earnings(Statistic):
    """An arm's rewards, each times its value. How many there are is counted elsewhere."""

    total: Annotated[Fraction, "reward"]
    squares: Annotated[Fraction, "squares"]
    # How many have their value counted, as none before an upgrade has; and its sum.
    valued: Annotated[Fraction, "valued"]
    values: Annotated[Fraction, "value"]
    # How many have a unit; and by bucket, their number and their sum.
    of_units: Annotated[Fraction, "of_units"]
    counts: Annotated[Floats, "n"]
    sums: Annotated[Floats, "reward"]

    def deviations(self, n: float) -> float:
        """Their sum of squares about their mean."""
        return max(float(self.squares - self.total**2 / max(round(n), 1)), 0)

    def mean_value(self, n: int, todays: float) -> float:
        """Of clicks, the squares tell the value that they had."""
        earlier = max(todays, float(self.squares / self.total) if self.total > 0 else 0)
        return float(self.values + (n - self.valued) * Fraction(earlier)) / n

    def margin(self, n: int, variance: float) -> float | None:
        """Half of the 95% interval of their mean, if each has this variance. None for a single unit.

        A unit's rewards are not independent. Their part of the variance is the jackknife's, and few or
        unequal buckets give Student's t few degrees of freedom.
        """
        counts = self.counts
        if not self.of_units or counts.max() <= 1:
            return _Z * math.sqrt(variance / n)
        if counts.max() > n - 0.5:
            return None
        moves = jackknife(self.sums - float(self.total / n) * counts, counts, n)
        singles = max(n - float(counts.sum()), 0)
        clustered = variance * singles / n**2 + float(moves @ moves)
        size = n**2 / (singles + float(counts @ counts))
        return student(size) * math.sqrt(max(clustered, variance / n))


_NAMES = Earnings.names()


def terms(reward: float, unit: str | None, value: float = 1.0) -> dict[str, int]:
    """What a reward adds to its arm's totals. It holds its `value`."""
    names, y = _NAMES, fixed(reward)
    amounts = {names.total: y, names.squares: times(y, y), names.valued: ONE, names.values: fixed(value)}
    if unit is None:
        return amounts
    k = bucket_of(unit)
    return amounts | {names.of_units: ONE, names.counts[k]: ONE, names.sums[k]: y}


def interval(
    family: FamilyName, own: Earnings, n: int, usual_variance: float, todays_value: float = 1.0
) -> tuple[float, float] | None:
    """With 95%, and within what the family can earn. `usual_variance` is that of all arms' rewards."""
    mean, deviations, value = float(own.total / n), own.deviations(n), own.mean_value(n, todays_value)
    # A few rewards can agree by chance, so those of all arms count as some of its own.
    variance = (deviations + 10 * usual_variance) / (n + 9)
    if (half := own.margin(n, variance)) is None:
        return None
    if family == "linear":
        return mean - half, mean + half
    # How many independent rewards they are worth.
    worth = _Z**2 * variance / half**2 if half else n
    if family == "poisson":
        return max(mean - half, 0.0), max(mean + half, value * _Z**2 / worth * (mean == 0))
    value = max(value, mean)
    if value and deviations >= (1 - 1e-9) * n * mean * (value - mean):
        # Clicks, and no shares. Where their values differ, they vary more than a rate does.
        worth *= min(n * mean * (value - mean) / deviations, 1) if deviations and mean < value else 1
        low, high = _wilson(mean / value, worth)
        return min(value * low, mean), max(value * high, mean)
    return max(mean - half, 0.0), min(mean + half, value)


def _wilson(rate: float, n: float) -> tuple[float, float]:
    """The score interval, which has a width even if all or none were clicks."""
    added = _Z**2 / n
    centre, half = rate + added / 2, math.sqrt(added * rate * (1 - rate) + added**2 / 4)
    return max((centre - half) / (1 + added), 0.0), min((centre + half) / (1 + added), 1.0)
