"""An arm's mean reward among those who got it, from running totals."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import stdtrit

from gmcp_bandit.evaluation.sums import ONE, fixed, times
from gmcp_bandit.kernel import Floats
from gmcp_bandit.units import BUCKETS, bucket_of

_NO_UNITS = np.zeros((2, BUCKETS))


def terms(reward: float, unit: str | None) -> dict[str, int]:
    """What a reward adds to its arm's totals, which are stored under these names."""
    earned = fixed(reward)
    amounts = {"reward": earned, "squares": times(earned, earned)}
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
        return 1.96 * math.sqrt(variance / n)
    if counts.max() > n - 0.5:
        return None
    singles = max(n - counts.sum(), 0)
    clustered = variance * singles / n**2 + np.sum(((sums - mean * counts) / (n - counts)) ** 2)
    freedom = max(n**2 / (singles + counts @ counts) - 1, 1)
    return float(stdtrit(freedom, 0.975)) * math.sqrt(max(clustered, variance / n))
