"""An arm's mean reward among those who got it, from running totals."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gmcp_bandit.evaluation.sums import ONE, fixed, times
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.kernel import Floats
from gmcp_bandit.units import BUCKETS, bucket_of

_NO_UNITS = np.zeros((2, BUCKETS))
_Z = 1.96


def terms(reward: float, unit: str | None, value: float = 1.0) -> dict[str, int]:
    """What a reward adds to its arm's totals, which are stored under these names. It holds its `value`."""
    earned = fixed(reward)
    amounts = {"reward": earned, "squares": times(earned, earned), "valued": ONE, "value": fixed(value)}
    if unit is None:
        return amounts
    return amounts | {"of_units": ONE, f"n#{bucket_of(unit)}": ONE, f"reward#{bucket_of(unit)}": earned}


def by_bucket(totals: Mapping[str, int]) -> Floats:
    """Two rows: how many rewards the units of each bucket have, and their sum."""
    if not totals.get("of_units"):
        return _NO_UNITS
    return np.array(
        [[totals.get(f"{name}#{k}", 0) / ONE for k in range(BUCKETS)] for name in ("n", "reward")]
    )


def margin(n: float, mean: float, variance: float, buckets: Floats) -> float | None:
    """Half of the 95% interval of the mean of n rewards, each with this variance. None for a single unit.

    A unit's rewards are not independent. Their part of the variance is how far the mean moves without
    each bucket (the jackknife), and few or unequal buckets give Student's t few degrees of freedom.
    """
    counts, sums = buckets
    if buckets is _NO_UNITS or counts.max() <= 1:
        return _Z * math.sqrt(variance / n)
    if counts.max() > n - 0.5:
        return None
    singles = max(n - counts.sum(), 0)
    clustered = variance * singles / n**2 + np.sum(((sums - mean * counts) / (n - counts)) ** 2)
    freedom = max(n**2 / (singles + counts @ counts) - 1, 1)
    return float(stdtrit(freedom, 0.975)) * math.sqrt(max(clustered, variance / n))


class Rewards(NamedTuple):
    """An arm's, each times its value."""

    n: float
    mean: float
    # Their sum of squares about the mean.
    deviations: float
    # The mean of their values.
    value: float
    buckets: Floats = _NO_UNITS


def interval(family: FamilyName, own: Rewards, usual_variance: float) -> tuple[float, float] | None:
    """With 95%, and within what the family can earn. `usual_variance` is that of all arms' rewards."""
    n, mean, deviations, value, buckets = own
    # A few rewards can agree by chance, so those of all arms count as some of its own.
    variance = (deviations + 10 * usual_variance) / (n + 9)
    if (half := margin(n, mean, variance, buckets)) is None:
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
