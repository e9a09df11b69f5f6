"""An experiment's options, shared by `Bandit` and the service."""

from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.limits import MAX_ARMS, MAX_MAGNITUDE, number_problem
from gmcp_bandit.parsing import Name, Number, Strict, parse

FamilyName: TypeAlias = Literal["linear", "logistic", "poisson"]


class Arm(Strict):
    """One choice. Its expected reward is `value` times its GLM's mean."""

    name: Name
    value: float = Field(1.0, ge=0, le=MAX_MAGNITUDE)
    paused: bool = False


class Constants(Strict):
    """The paper's constants, for running its algorithm as published."""

    t0: float = Field(ge=0, le=MAX_MAGNITUDE)
    h: float = Field(ge=0, le=MAX_MAGNITUDE)
    lambda1: float = Field(ge=0, le=MAX_MAGNITUDE)
    lambda2: float = Field(ge=0, le=MAX_MAGNITUDE)
    a: float = Field(2.0, gt=0, le=MAX_MAGNITUDE)


def _expand_names(arms: Any) -> Any:
    if not isinstance(arms, list | tuple):
        return arms
    return [{"name": arm} if isinstance(arm, str) else arm for arm in arms]


def _pick_tuning(tuning: Any) -> Any:
    # Choosing the branch here yields one error that fits, where the union would list both.
    if isinstance(tuning, Mapping):
        return Constants.model_validate(tuning)
    if tuning != "auto" and not isinstance(tuning, Constants):
        raise ValueError('must be "auto" or an object with t0, h, lambda1, lambda2 and a')
    return tuning


Arms = Annotated[
    list[Arm],
    Field(min_length=1, max_length=MAX_ARMS),
    BeforeValidator(_expand_names, json_schema_input_type=list[Name | Arm]),
]


class Spec(Strict):
    """Everything that defines an experiment."""

    arms: Arms
    family: FamilyName = "linear"
    tuning: Annotated[Literal["auto"] | Constants, BeforeValidator(_pick_tuning)] = "auto"
    fit_intercept: bool = True
    standardize: bool = True
    min_exploration: float = Field(0.0, ge=0, le=1)
    reward_window_seconds: float | None = Field(None, gt=0, le=1e9)
    default_reward: Number | None = None
    max_samples_per_arm: int = Field(500_000, ge=1, le=100_000_000)
    max_features: int = Field(20_000_000, ge=1, le=1_000_000_000)
    retention_days: float | None = Field(None, gt=0, le=100_000)

    @property
    def fitting(self) -> tuple[object, ...]:
        """The options whose change makes every model and cross-validation wrong."""
        return self.tuning, self.fit_intercept, self.standardize, self.max_samples_per_arm

    def changed(self, changes: Mapping[str, Any]) -> "Spec":
        """With these options in place of its own, and checked again as a whole."""
        return parse(Spec, {**self.__dict__, **changes})

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        name, count = Counter(arm.name for arm in self.arms).most_common(1)[0]
        if count > 1:
            raise ValueError(f"arms: {quoted(name)} is listed twice; give each arm its own name")
        if all(arm.paused for arm in self.arms):
            raise ValueError("arms: every arm is paused; leave at least one running")
        if self.default_reward is not None:
            if self.reward_window_seconds is None:
                raise ValueError("default_reward: needs reward_window_seconds, to say when it applies")
            check_reward(self.family, self.default_reward, "default_reward")
        return self


def check_reward(family: FamilyName, reward: Any, field: str = "reward") -> float:
    """Return the reward as a float if the family can have produced it."""
    if not isinstance(reward, float | int | Real) and getattr(reward, "dtype", None) != "bool":
        problem: str | None = f"{quoted(reward)} is not a number; send one"
    elif not (problem := number_problem(reward)):
        if family == "logistic" and not 0 <= reward <= 1:
            problem = (
                f"{reward:g} is outside 0 to 1, as the logistic family needs; put prices in the arm's value"
            )
        elif family == "poisson" and reward < 0:
            problem = f"{reward:g} is negative; the poisson family needs a count of 0 or more"
    if problem:
        raise InvalidInputError("invalid_reward", f"{field}: {problem}")
    return float(reward)
