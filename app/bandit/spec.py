"""An experiment's options, shared by `Bandit` and the service."""

from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from app.bandit.limits import MAX_ARMS, MAX_MAGNITUDE, MAX_NAME_LENGTH, number_problem, text_problem
from app.errors import InvalidInputError, quoted

FamilyName: TypeAlias = Literal["linear", "logistic", "poisson"]


def _storable(text: str) -> str:
    if problem := text_problem(text):
        raise ValueError(problem)
    return text


Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH), AfterValidator(_storable)]
Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]


class Strict(BaseModel):
    """Input that is never coerced, and in which a misspelt field is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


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


class Spec(Strict):
    """Everything that defines an experiment."""

    arms: list[Arm] = Field(min_length=1, max_length=MAX_ARMS)
    family: FamilyName = "linear"
    tuning: Literal["auto"] | Constants = "auto"
    fit_intercept: bool = True
    standardize: bool = True
    min_exploration: float = Field(0.0, ge=0, le=1)
    reward_window_seconds: float | None = Field(None, gt=0, le=1e9)
    default_reward: Number | None = None
    max_samples_per_arm: int = Field(500_000, ge=1, le=100_000_000)
    max_features: int = Field(20_000_000, ge=1, le=1_000_000_000)
    retention_days: float | None = Field(None, gt=0, le=100_000)

    @field_validator("arms", mode="before", json_schema_input_type=list[Name | Arm])
    @classmethod
    def _expand_names(cls, arms: Any) -> Any:
        if not isinstance(arms, list | tuple):
            return arms
        return [{"name": arm} if isinstance(arm, str) else arm for arm in arms]

    @field_validator("tuning", mode="before")
    @classmethod
    def _pick_tuning(cls, tuning: Any) -> Any:
        # Choosing the branch here yields one error that fits, where the union would list both.
        if isinstance(tuning, Mapping):
            return Constants.model_validate(tuning)
        if tuning != "auto" and not isinstance(tuning, Constants):
            raise ValueError('must be "auto" or an object with t0, h, lambda1, lambda2 and a')
        return tuning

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


_Model = TypeVar("_Model", bound=BaseModel)


def parse(model: type[_Model], data: object) -> _Model:
    """Validate `data`, turning pydantic's report into one message that names the field."""
    try:
        return model.__pydantic_validator__.validate_python(data)  # type: ignore[no-any-return]
    except ValidationError as report:
        # A misspelt field is also a missing one; the misspelling is the more useful to hear.
        errors = sorted(report.errors(), key=lambda error: error["type"] != "extra_forbidden")
        message = "; ".join(_describe(model, error) for error in errors[:3])
        raise InvalidInputError("invalid_request", message) from None


def _describe(model: type[BaseModel], error: Mapping[str, Any]) -> str:
    parts = (str(part) for part in error["loc"])
    field = ".".join(p if p.isalnum() or p.isidentifier() else quoted(p) for p in parts)[:200]
    match error["type"]:
        case "extra_forbidden":
            known = f" (fields: {', '.join(model.model_fields)})" if len(error["loc"]) == 1 else ""
            return f"{field}: is not a known field; check its spelling{known}"
        case "missing":
            return f"{field}: is required"
        case "model_type":
            return f"{field or 'body'}: must be a JSON object"
        case "string_unicode":
            return f"{field or 'a field name'}: holds a lone surrogate; send valid Unicode"
        case "value_error":
            cause = str(error["ctx"]["error"])
            return f"{field}: {cause}" if field else cause
        case _:
            return f"{field or 'body'}: {error['msg'][0].lower()}{error['msg'][1:]}"
