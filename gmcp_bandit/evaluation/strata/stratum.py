"""What the lift's two strata share: the requests without a unit, and those with one."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

from gmcp_bandit.evaluation.strata.stored import Common
from gmcp_bandit.evaluation.sums import ONE, times

ROUND_OFF = 1e-12
FEWEST_ON_A_SIDE = 10
# A vanishing holdout would make it infinite.
MOST_SPREAD = 1e60
# The interval stays wide until the thinner side can be expected to hold so many large rewards.
_LARGE_REWARDS = 5.0
# Of an interval that ever misses, however often one looks.
RISK = 0.05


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
    risk: float = RISK

    @property
    def squared_radius(self) -> float:
        """The normal mixture's boundary, and with few degrees of freedom that of Student's."""
        level = math.log((1 + self.decisions / self.start) / self.risk**2)
        if self.freedom < math.inf:
            level = self.freedom * math.expm1(level / self.freedom)
        return self.variance * (1 + self.start / self.decisions) * level


class Residuals(NamedTuple):
    """The rewards, less their model's prediction; or without one, less the `centre` of such rewards."""

    centre: Fraction
    variance: float
    kurtosis: float

    @classmethod
    def of(cls, s: Common) -> "Residuals":
        """Every difference is taken exactly."""
        n, c = s.decisions, s.rewards / s.without_model if s.without_model > 0.5 else Fraction()
        squares = s.error_squares + s.reward_squares - c * s.rewards
        fourths = s.error_fourths + s.reward_fourths
        fourths += -4 * c * s.reward_cubes + 6 * c**2 * s.reward_squares - 3 * c**3 * s.rewards
        return cls.of_powers(c, n, squares, fourths)

    @classmethod
    def of_powers(cls, centre: Fraction, n: Fraction, squares: Fraction, fourths: Fraction) -> "Residuals":
        kurtosis = min(max(float(min(n * fourths / squares**2, n)), 3), float(n)) if squares > 0 else float(n)
        return cls(centre, max(float(squares / n), 0), kurtosis)

    @property
    def large(self) -> float:
        return math.sqrt(self.kurtosis * self.variance)

    def start(self, spread: float) -> float:
        """Where the squared difference of the two sides' weights is `spread` on average."""
        return _LARGE_REWARDS * self.kurtosis * max(spread, 4)

    def are_round_off(self, baseline: float, difference: float) -> bool:
        return max(math.sqrt(self.variance), abs(difference)) <= ROUND_OFF * abs(baseline)


def common_terms(names: Any, spread: int, error: int, modelled: bool) -> dict[str, int]:
    """What a decision adds to the `Common` totals of these names."""
    square = times(error, error)
    sums, fourth = {names.decisions: ONE, names.spread: spread}, times(square, square)
    if modelled:
        return sums | {names.error_squares: square, names.error_fourths: fourth}
    sums |= {names.without_model: ONE, names.rewards: error, names.reward_squares: square}
    return sums | {names.reward_cubes: times(square, error), names.reward_fourths: fourth}


class Imbalance(NamedTuple):
    """Between the two sides' missing rewards."""

    # In standard errors.
    z: float
    # Σw of what is missing, which is positive if the bandit's side lacks more.
    missing: float
