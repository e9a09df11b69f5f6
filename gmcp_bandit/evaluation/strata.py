"""What the lift's two strata share: the requests without a unit, and those with one."""

import math
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from gmcp_bandit.evaluation.sums import ONE, times

# A stratum's totals, by name.
Totals: TypeAlias = defaultdict[str, Fraction]

ROUND_OFF = 1e-12
FEWEST_ON_A_SIDE = 10
# A vanishing holdout would make it infinite.
MOST_SPREAD = 1e60
# The interval stays wide until the thinner side can be expected to hold so many large rewards.
_LARGE_REWARDS = 5.0
_ALPHA = 0.05


class Stratum(NamedTuple):
    decisions: float
    baseline: float
    difference: float
    # Of `difference`; 0 if every reward is the same.
    variance: float
    # The number of decisions around which the interval is tightest.
    start: float
    # The size of the residuals that make up most of the variance; for rare clicks, a click.
    large_residual: float
    # The degrees of freedom of `variance`.
    freedom: float = math.inf

    @property
    def squared_radius(self) -> float:
        """The normal mixture's boundary, and with few degrees of freedom that of Student's."""
        level = math.log((1 + self.decisions / self.start) / _ALPHA**2)
        if self.freedom < math.inf:
            level = self.freedom * math.expm1(level / self.freedom)
        return self.variance * (1 + self.start / self.decisions) * level


class Residuals(NamedTuple):
    """The rewards, less their model's prediction; or without one, less the `centre` of such rewards."""

    centre: Fraction
    variance: float
    kurtosis: float

    @classmethod
    def of(cls, s: Totals) -> "Residuals":
        """Every difference is taken exactly."""
        n, c = s["n"], s["r1"] / s["r0"] if s["r0"] > 0.5 else Fraction()
        squares = s["e2"] + s["r2"] - c * s["r1"]
        fourths = s["e4"] + s["r4"] - 4 * c * s["r3"] + 6 * c**2 * s["r2"] - 3 * c**3 * s["r1"]
        kurtosis = min(max(float(min(n * fourths / squares**2, n)), 3), float(n)) if squares > 0 else float(n)
        return cls(c, max(float(squares / n), 0), kurtosis)

    @property
    def large(self) -> float:
        return math.sqrt(self.kurtosis * self.variance)

    def start(self, spread: float) -> float:
        """Where the squared difference of the two sides' weights is `spread` on average."""
        return _LARGE_REWARDS * self.kurtosis * max(spread, 4)

    def are_round_off(self, baseline: float, difference: float) -> bool:
        return max(math.sqrt(self.variance), abs(difference)) <= ROUND_OFF * abs(baseline)


def residual_terms(error: int, modelled: bool) -> dict[str, int]:
    """What `Residuals` is made of."""
    square = times(error, error)
    if modelled:
        return {"e2": square, "e4": times(square, square)}
    return {"r0": ONE, "r1": error, "r2": square, "r3": times(square, error), "r4": times(square, square)}


class Imbalance(NamedTuple):
    """Between the two sides' missing rewards."""

    # In standard errors.
    z: float
    # Σw of what is missing, which is positive if the bandit's side lacks more.
    missing: float
