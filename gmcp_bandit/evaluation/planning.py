"""How many decisions it takes until the lift proves a gain."""

import math
from fractions import Fraction

import numpy as np

from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.evaluation.strata.stratum import FEWEST_ON_A_SIDE, Residuals, Stratum

POWER = 0.8
_PATHS, _LOOKS, _MOST_DECISIONS = 4_000, 600, 1e15


def decisions_needed(baseline: float, gain: float, holdout: float, spread: float | None = None) -> int:
    """Until it is proven in 4 runs of 5, for whoever keeps looking. Without a `spread`, rewards are clicks.

    It takes the bandit to have that gain from the start, and never to choose as the old rule does. The
    estimate is then a Brownian motion with a drift, whose first passage of the lift's own boundary is
    simulated.
    """
    _check(baseline, gain, holdout, spread)
    old, new = (rate * (1 - rate) if spread is None else spread**2 for rate in (baseline, baseline + gain))
    pooled, weights = holdout * old + (1 - holdout) * new, 1 / (holdout * (1 - holdout))
    actual = old / holdout + new / (1 - holdout)
    kurtosis = max(1 / pooled - 3, 3) if spread is None else 3
    start, variance = Residuals(Fraction(), pooled, kurtosis).start(weights), max(actual, pooled * weights)
    fewest, usual = FEWEST_ON_A_SIDE / holdout, variance / gain**2
    most = 100 * max(usual, math.sqrt(usual * start), fewest)
    if not most < 100 * _MOST_DECISIONS:
        raise _invalid("gain", "is too small beside the noise ever to be proven")
    looks = np.geomspace(max(fewest, most / 1_000), most, _LOOKS)
    radii = np.sqrt(
        [Stratum(n, baseline, gain, variance / n, start, 0).squared_radius for n in looks.tolist()]
    )
    steps = np.random.default_rng(0).standard_normal((_PATHS, _LOOKS)) * np.sqrt(
        actual * np.diff(looks, prepend=0)
    )
    proven = np.logical_or.accumulate(abs(gain) + steps.cumsum(1) / looks > radii, axis=1)
    return math.ceil(float(f"{looks[np.argmax(proven.mean(0) >= POWER)]:.3g}"))


def _check(baseline: float, gain: float, holdout: float, spread: float | None) -> None:
    if not 1e-9 <= holdout <= 1 - 1e-9:
        raise _invalid("holdout", "must be a share between 0 and 1, such as 0.1")
    if not 1e-18 <= abs(gain) <= 1e18:
        raise _invalid("gain", "must be a number other than 0")
    if spread is None and not (0 < baseline < 1 and 0 < baseline + gain < 1):
        raise _invalid(
            "baseline", "and baseline plus gain must be rates between 0 and 1; for amounts, give a spread"
        )
    if spread is not None and not 1e-18 <= spread <= 1e18:
        raise _invalid("spread", "must be above 0: the standard deviation of a reward")


def _invalid(field: str, problem: str) -> InvalidInputError:
    return InvalidInputError("invalid_option", f"{field}: {problem}")
