"""The lift's totals, and how they are spelt in stores and saved bandits. No spelling may change.

Each is a sum over settled decisions, with r the reward, q its prediction, and w a weight.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated, get_args

from gmcp_bandit.evaluation.sums import Statistic
from gmcp_bandit.kernel import Floats
from gmcp_bandit.policy.baseline import Against

# Arms' values above 1 are counted by the next power of two, whose exponent follows.
UP_TO = ":value_up_to_2^"


@dataclass(frozen=True)
class Common(Statistic):
    decisions: Annotated[Fraction, "n"]
    spread: Annotated[Fraction, "spread"]
    # Powers of r − q, where there is a model; and of r, where there is none.
    error_squares: Annotated[Fraction, "e2"]
    error_fourths: Annotated[Fraction, "e4"]
    without_model: Annotated[Fraction, "r0"]
    rewards: Annotated[Fraction, "r1"]
    reward_squares: Annotated[Fraction, "r2"]
    reward_cubes: Annotated[Fraction, "r3"]
    reward_fourths: Annotated[Fraction, "r4"]


@dataclass(frozen=True)
class Singles(Common):
    """Without a unit. A decision estimates the difference as gain − c·slope, and the baseline's reward as
    baseline + c·rest. The mean reward c stands in for a missing model, and is put in when they are read.
    """

    drawn: Annotated[Fraction, "drawn"]
    gain: Annotated[Fraction, "a"]
    slope: Annotated[Fraction, "b"]
    gain_squares: Annotated[Fraction, "aa"]
    products: Annotated[Fraction, "ab"]
    slope_squares: Annotated[Fraction, "bb"]
    baseline: Annotated[Fraction, "baseline"]
    rest: Annotated[Fraction, "rest"]
    # The bandit's w less the baseline's, and its variance; and the same of all decisions that were made.
    weight: Annotated[Fraction, "w"]
    variance: Annotated[Fraction, "v"]
    made_weight: Annotated[Fraction, "made_w"]
    made_variance: Annotated[Fraction, "made_v"]


@dataclass(frozen=True)
class Predictions(Statistic):
    count: Annotated[Fraction, ""]
    total: Annotated[Fraction, "1"]
    squares: Annotated[Fraction, "2"]


@dataclass(frozen=True)
class Side(Statistic):
    weights: Annotated[Floats, "n"]
    weight_squares: Annotated[Fraction, "ww"]
    # Σ w·y but for the mean prediction, and the Σ w that this is to be multiplied by.
    earned: Annotated[Floats, "y"]
    adjusted: Annotated[Floats, "q"]
    # Earlier releases subtracted every prediction. They kept Σ w, Σ w·(r − q), and Σ w without a model.
    old_weights: Annotated[Floats, "w"]
    old_errors: Annotated[Floats, "e"]
    old_unmodelled: Annotated[Floats, "u"]


@dataclass(frozen=True)
class OfUnits(Common):
    """Decisions beyond their unit's quota count only as `made`, `settled` and `drawn`."""

    made: Annotated[Fraction, "made"]
    settled: Annotated[Fraction, "settled"]
    drawn: Annotated[Fraction, "all_drawn"]
    units: Annotated[Fraction, "units"]
    drawn_units: Annotated[Fraction, "drawn_units"]
    errors: Annotated[Fraction, "e1"]
    # By whether q is subtracted, and how many have none.
    used: Annotated[Predictions, "used"]
    unused: Annotated[Predictions, "unused"]
    unmodelled: Annotated[Fraction, "unmodelled"]
    bandit: Annotated[Side, "b"]
    other: Annotated[Side, "o"]
    # The bandit's w less the baseline's.
    made_weights: Annotated[Floats, "made"]
    settled_weights: Annotated[Floats, "settled"]
    first_weights: Annotated[Floats, "first"]
    # Of earlier releases: Σ q, and the bandit's side's Σ w·r less the other's.
    old_predicted: Annotated[Fraction, "predicted"]
    old_gap: Annotated[Floats, "reward"]


@dataclass(frozen=True)
class Compared(Statistic):
    """Their names begin with what the bandit is compared against."""

    singles: Annotated[Singles, ":"]
    of_units: Annotated[OfUnits, "/"]
    # The baseline's decisions of both strata, and their plain rewards.
    counted: Annotated[Fraction, ":counted"]
    counted_reward: Annotated[Fraction, ":counted_reward"]


NAMES = {against: Compared.names(against) for against in get_args(Against)}
