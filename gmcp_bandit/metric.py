"""A metric: one outcome of a decision, and how its events add up. The reward is the first."""

from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeAlias

from pydantic import ConfigDict, Field, model_validator

from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.limits import number_problem
from gmcp_bandit.parsing import Name, Number, Strict

Aggregation: TypeAlias = Literal["once", "sum", "max", "last"]

# The reward's number among an experiment's metrics, and its name.
REWARD, REWARD_NAME = 0, "reward"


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
    def success(self) -> float:
        """The better of 0 and 1."""
        return float(not self.lower_is_better)

    def share_of_successes(self, mean: float) -> float:
        """Among values of 0 and 1 that have this mean."""
        return 1 - abs(mean - self.success)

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


class Source(Strict):
    """The tracked event that a metric's values come from."""

    event: Name
    property: Name | None = Field(None, description="It holds the value. Without one, an event counts 1.")
    follows: Name | None = Field(
        None, description="The event goes to the decision that got an earlier one with this property's value."
    )


class MetricOptions(Strict):
    """A further outcome of a decision; or with `ratio`, one metric's total over another's."""

    model_config = ConfigDict(serialize_by_alias=True)

    family: FamilyName = "linear"
    lower_is_better: bool = False
    window_seconds: float | None = Field(None, gt=0, le=1e9)
    default: Number | None = None
    aggregation: Aggregation = "once"
    source: Source | None = Field(None, alias="from", exclude_if=lambda source: source is None)
    ratio: Annotated[list[Name], Field(min_length=2, max_length=2)] | None = Field(
        None, exclude_if=lambda ratio: ratio is None
    )

    @property
    def metric(self) -> Metric:
        return Metric(*(getattr(self, name) for name in Metric._fields))

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        if self.ratio and (self.source or self.metric != Metric(lower_is_better=self.lower_is_better)):
            raise ValueError(
                "ratio: takes no feedback, and so no option but lower_is_better; leave the rest out"
            )
        if self.aggregation != "once" and self.default is None:
            raise ValueError("aggregation: needs window_seconds and default, to say when a value is final")
        if self.default is not None:
            if self.window_seconds is None:
                raise ValueError("default: needs window_seconds, to say when it applies")
            try:
                check_reward(self.family, self.default, "default")
            except InvalidInputError as error:
                raise ValueError(error.message) from None
        return self


def check_metrics(metrics: Mapping[str, MetricOptions]) -> None:
    for name, options in metrics.items():
        if name in (REWARD_NAME, "goal"):
            raise ValueError(f"metrics: the name {quoted(name)} is reserved; choose another")
        for part in options.ratio or ():
            if part != REWARD_NAME and (part not in metrics or metrics[part].ratio):
                raise ValueError(
                    f"metrics: {quoted(name)} is a ratio of {quoted(part)}, which is no metric that takes "
                    "feedback; add it, or name another"
                )
        if options.ratio and options.ratio[0] == options.ratio[1]:
            raise ValueError(f"metrics: {quoted(name)} is a ratio of a metric to itself; name two")
