"""A metric: one outcome of a decision, and how its events add up. The reward is the first."""

from numbers import Real
from typing import Any, Literal, NamedTuple, TypeAlias

from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.limits import number_problem

Aggregation: TypeAlias = Literal["once", "sum", "max", "last"]

# The reward's number among an experiment's metrics.
REWARD = 0


class Metric(NamedTuple):
    family: FamilyName = "linear"
    lower_is_better: bool = False
    window_seconds: float | None = None
    default: float | None = None
    aggregation: Aggregation = "once"

    @property
    def sign(self) -> float:
        """Times this, more is better."""
        return -1.0 if self.lower_is_better else 1.0

    @property
    def settling_seconds(self) -> float | None:
        """How long a decision waits in a window, if it does."""
        return None if self.default is None else self.window_seconds


def check_reward(family: FamilyName, reward: Any, field: str = "reward") -> float:
    """Return the reward as a float if the family can have produced it."""
    if not isinstance(reward, float | int | Real) and getattr(reward, "dtype", None) != "bool":
        problem: str | None = f"{quoted(reward)} is not a number; send one"
    elif not (problem := number_problem(reward if isinstance(reward, int) else float(reward))):
        if family == "logistic" and not 0 <= reward <= 1:
            problem = (
                f"{reward:g} is outside 0 to 1, as the logistic family needs; put prices in the arm's value"
            )
        elif family == "poisson" and reward < 0:
            problem = f"{reward:g} is negative; the poisson family needs a count of 0 or more"
    if problem:
        raise InvalidInputError("invalid_reward", f"{field}: {problem}")
    return float(reward)
