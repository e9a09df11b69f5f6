"""An experiment's options, shared by `Bandit` and the service."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    WithJsonSchema,
    model_validator,
)

from gmcp_bandit.data.features import arm_features, from_python, plain
from gmcp_bandit.data.types import CovariateType
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.guardrails import Guardrail, Limit, check_guardrails
from gmcp_bandit.limits import (
    MAX_ARMS,
    MAX_FEATURE_NAME_LENGTH,
    MAX_GUARDRAILS,
    MAX_MAGNITUDE,
    MAX_METRICS,
    MAX_REWARD_LINKS,
    MAX_TYPED_COVARIATES,
    needs_auto,
    text_problem,
)
from gmcp_bandit.metric import (
    REWARD_NAME,
    Aggregation,
    Metric,
    MetricOptions,
    Source,
    check_metrics,
    check_reward,
)
from gmcp_bandit.parsing import Moment, Name, Number, Payload, Strict, iso_time, parse


def _arm_features(features: Any) -> Any:
    try:
        arm_features(features, "")
    except InvalidInputError as error:
        raise ValueError(error.message.removeprefix(": ")) from None
    return plain(from_python(features))


def _unless_unset(description: str) -> Any:
    return Field(None, exclude_if=lambda value: value is None, description=description)


class ArmOptions(Strict):
    value: float = Field(1.0, ge=0, le=MAX_MAGNITUDE)
    paused: bool = False
    features: Annotated[
        Any,
        AfterValidator(_arm_features),
        WithJsonSchema(
            {"anyOf": [{"type": "object", "additionalProperties": True}, {"type": "array"}, {"type": "null"}]}
        ),
    ] = _unless_unset("In the form of covariates.")
    starts_at: Moment | None = _unless_unset("Until then it is as if paused.")
    ends_at: Moment | None = _unless_unset("From then on it is as if paused.")
    min_share: Annotated[float, Field(ge=0, le=1)] | None = _unless_unset("Of the bandit's decisions.")
    max_share: Annotated[float, Field(ge=0, le=1)] | None = _unless_unset("Of the bandit's decisions.")
    max_decisions: Annotated[int, Field(ge=0, le=10**15)] | None = _unless_unset(
        "In all, since it was added."
    )
    payload: Payload = _unless_unset("Any JSON. It comes back with each decision, and is not learned from.")

    @property
    def period(self) -> tuple[float, float]:
        """In seconds since the epoch."""
        start = iso_time(self.starts_at).timestamp() if self.starts_at else -math.inf
        return start, iso_time(self.ends_at).timestamp() if self.ends_at else math.inf

    @property
    def shares(self) -> tuple[float, float]:
        return self.min_share or 0.0, 1.0 if self.max_share is None else self.max_share

    @property
    def is_bounded(self) -> bool:
        return self.shares != (0, 1)

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.shares[0] > self.shares[1]:
            raise ValueError("min_share: is above max_share; lower the one or raise the other")
        if self.period[0] >= self.period[1]:
            raise ValueError("ends_at: is not after starts_at; to stop the arm now, pause it")
        return self


class _Named(Strict):
    name: Name


class Arm(ArmOptions, _Named):
    """One choice. Its expected reward is `value` times its GLM's mean."""


class Holdout(Strict):
    """A share of the requests that stays on the rule in use before. At 1, the bandit only watches."""

    share: float = Field(ge=0, le=1)
    arm: Name | None = Field(None, description="For a request without baseline_arm. Default: a uniform draw.")


class Conclusion(Strict):
    """What an experiment that has ended goes on giving."""

    ship: Name | None = Field(description="The arm that everyone gets, or null for the bandit itself.")


class Constants(Strict):
    """The paper's constants, for running its algorithm as published."""

    t0: float = Field(ge=0, le=MAX_MAGNITUDE)
    h: float = Field(ge=0, le=MAX_MAGNITUDE)
    lambda1: float = Field(ge=0, le=MAX_MAGNITUDE)
    lambda2: float = Field(ge=0, le=MAX_MAGNITUDE)
    a: float = Field(2.0, gt=0, le=MAX_MAGNITUDE)


def _expand_names(arms: Any) -> Any:
    if isinstance(arms, range) or getattr(arms, "ndim", 0) == 1:
        arms = list(arms)
    if not isinstance(arms, list | tuple):
        return arms
    if len(arms) > MAX_ARMS:
        raise ValueError(f"should have at most {MAX_ARMS} items, not {len(arms)}")
    for arm in arms:
        if isinstance(arm, Integral):
            raise ValueError(f'{arm} is a number, and names are text; use "{arm}", as str({arm}) gives')
    return [{"name": str(arm)} if isinstance(arm, str) else arm for arm in arms]


def tuning_of(constants: type[Strict]) -> Callable[[Any], Any]:
    """Choosing the branch here yields one error that fits, where the union would list both."""

    def pick(tuning: Any) -> Any:
        if isinstance(tuning, Mapping):
            return constants.model_validate(tuning)
        if tuning != "auto" and not isinstance(tuning, constants):
            raise ValueError('must be "auto" or an object with t0, h, lambda1, lambda2 and a')
        return tuning

    return pick


Arms = Annotated[
    list[Arm],
    Field(max_length=MAX_ARMS, fail_fast=True),
    BeforeValidator(_expand_names, json_schema_input_type=list[Name | Arm]),
]


class Fitting(NamedTuple):
    """How every metric is learned. A change makes every model and cross-validation wrong."""

    tuning: Literal["auto"] | Constants
    fit_intercept: bool
    standardize: bool
    terms: Literal["auto", "linear"]
    max_samples_per_arm: int
    covariate_types: Mapping[str, CovariateType]


class Spec(Strict):
    """Everything that defines an experiment."""

    arms: Arms
    family: FamilyName = "linear"
    tuning: Annotated[Literal["auto"] | Constants, BeforeValidator(tuning_of(Constants))] = "auto"
    fit_intercept: bool = True
    standardize: bool = True
    terms: Literal["auto", "linear"] = Field("auto", description="Whether it may build curves and rules.")
    min_exploration: float = Field(0.0, ge=0, le=1)
    burn_in: int = Field(0, ge=0, le=10**15, description="So many first decisions are drawn evenly.")
    reward_window_seconds: float | None = Field(None, gt=0, le=1e9)
    default_reward: Number | None = None
    max_samples_per_arm: int = Field(500_000, ge=1, le=100_000_000)
    max_features: int = Field(20_000_000, ge=1, le=1_000_000_000)
    retention_days: float | None = Field(None, gt=0, le=100_000)
    open_arms: bool = Field(False, description="A request may bring arms that were never registered.")
    holdout: Holdout | None = None
    sticky_seconds: float | None = Field(
        None, gt=0, le=1e10, description="For so long, a unit gets its standing decision again."
    )
    lower_is_better: bool = Field(False, description="The reward is a cost, a wait or a blood pressure.")
    reward_aggregation: Aggregation = Field("once", description="How several rewards in a window combine.")
    reward_links: dict[Name, Number] = Field(
        {}, max_length=MAX_REWARD_LINKS, description="By name, a reward that a link in each answer records."
    )
    covariate_types: dict[
        Annotated[str, Field(min_length=1, max_length=MAX_FEATURE_NAME_LENGTH)], CovariateType
    ] = Field(
        {}, max_length=MAX_TYPED_COVARIATES, description="A value then means the same however it is spelt."
    )
    reward_from: Source | None = None
    metrics: dict[Name, MetricOptions] = Field(
        {}, max_length=MAX_METRICS, description="By name, the further outcomes of a decision."
    )
    goal: Annotated[dict[Name, Number], Field(max_length=MAX_METRICS + 1)] | None = Field(
        None, description="By metric, its weight in the sum that is maximised. Default: the reward."
    )
    guardrails: list[Guardrail] = Field(
        [], max_length=MAX_GUARDRAILS, description="Limits on metrics' means."
    )
    audit: bool = Field(
        False,
        description="Each decision keeps its explanation, and a correction or an erasure needs a reason.",
    )
    concluded: Conclusion | None = Field(None, description="Once it is set, nothing more is compared.")

    @property
    def is_auto(self) -> bool:
        """Only then is there a shared model, and with it open arms, arms' features and slots."""
        return self.tuning == "auto"

    @property
    def fitting(self) -> Fitting:
        return Fitting(*(getattr(self, name) for name in Fitting._fields))

    @property
    def reward(self) -> Metric:
        return Metric(
            self.family,
            self.lower_is_better,
            self.reward_window_seconds,
            self.default_reward,
            self.reward_aggregation,
        )

    @property
    def measured(self) -> dict[str, Metric]:
        """By name, all that take feedback. The reward comes first."""
        others = {name: options.metric for name, options in self.metrics.items() if not options.ratio}
        return {REWARD_NAME: self.reward} | others

    @property
    def weights(self) -> dict[str, float]:
        """By metric, those of the goal that are not 0."""
        given = self.goal or {REWARD_NAME: self.reward.sign}
        return {name: weight for name, weight in given.items() if weight}

    @property
    def is_steered(self) -> bool:
        return self.goal is not None or bool(self.guardrails)

    @property
    def limits(self) -> list[Limit]:
        return [limit for guardrail in self.guardrails for limit in guardrail.limits]

    @property
    def steering(self) -> list[str]:
        """The further metrics whose models a decision needs."""
        named = (*self.weights, *(guardrail.metric for guardrail in self.guardrails))
        return [name for name in dict.fromkeys(named) if name != REWARD_NAME]

    def rewarding(self, metric: Metric) -> "Spec":
        """The experiment as a further metric is learned and compared: as its reward, without arms' values."""
        fields = (
            "family",
            "lower_is_better",
            "reward_window_seconds",
            "default_reward",
            "reward_aggregation",
        )
        arms = [arm if arm.value == 1 else arm.model_copy(update={"value": 1.0}) for arm in self.arms]
        rest: dict[str, Any] = {"arms": arms, "reward_links": {}, "reward_from": None, "metrics": {}}
        rest |= {"goal": None, "guardrails": []}
        return self.model_copy(update=dict(zip(fields, metric, strict=True)) | rest)

    def check_values(self, reward: Any, metrics: Mapping[str, Any] | None) -> dict[str, float]:
        """By metric, the values of one feedback."""
        values = {} if reward is None else {REWARD_NAME: check_reward(self.family, reward)}
        for name, value in (metrics or {}).items():
            if name == REWARD_NAME and reward is not None:
                raise InvalidInputError(
                    "invalid_request", "metrics: has the reward a second time; leave one out"
                )
            values[name] = check_reward(
                self.metric_named(name, "metrics").family, value, f"metrics: {quoted(name)}"
            )
        return values

    def metric_named(self, name: str, field: str = "metric") -> Metric:
        """One that takes feedback, and has a model."""
        if name == REWARD_NAME:
            return self.reward
        if (options := self.metrics.get(name)) is None:
            known = ", ".join(map(quoted, self.measured))
            raise InvalidInputError(
                "unknown_metric",
                f"{field}: {quoted(name)} is not one of {known}; add it to the option metrics",
            )
        if options.ratio:
            parts = " or ".join(map(quoted, options.ratio))
            raise InvalidInputError(
                "unknown_metric", f"{field}: {quoted(name)} is a ratio, which is only reported; name {parts}"
            )
        return options.metric

    @property
    def holdout_arm(self) -> str | None:
        """What the holdout gets without a `baseline_arm`. None stands for a uniform draw."""
        arm = self.holdout.arm if self.holdout else None
        return None if any(each.paused and each.name == arm for each in self.arms) else arm

    @property
    def is_stopped(self) -> bool:
        return self.holdout is not None and self.holdout.share == 1

    @property
    def shipped(self) -> str | None:
        return self.concluded.ship if self.concluded else None

    def concluding(self, ship: str | None) -> "Spec":
        """The holdout keeps its arm, for an emergency stop."""
        if any(arm.paused and arm.name == ship for arm in self.arms):
            raise InvalidInputError("invalid_request", f"ship: {quoted(ship)} is paused; resume it first")
        holdout = self.holdout and {"share": 0, "arm": self.holdout.arm}
        return self.changed({"concluded": {"ship": ship}, "holdout": holdout})

    @property
    def least_share(self) -> float:
        """What `min_exploration` gives each arm."""
        return 0.0 if self.open_arms else self.min_exploration / len(self.arms)

    def changed(self, changes: Mapping[str, Any]) -> "Spec":
        """With these options in place of its own, and checked again as a whole."""
        return parse(Spec, {**self.__dict__, **changes})

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        names = Counter(arm.name for arm in self.arms)
        if len(names) < len(self.arms):
            twice = quoted(names.most_common(1)[0][0])
            raise ValueError(f"arms: {twice} is listed twice; give each arm its own name")
        if not self.open_arms and all(arm.paused for arm in self.arms):
            raise ValueError(
                "arms: every arm is paused; leave at least one running"
                if self.arms
                else 'arms: is empty; list at least 1, or set "open_arms": true'
            )
        if not self.is_auto and (self.open_arms or any(arm.features for arm in self.arms)):
            raise ValueError(needs_auto("open_arms" if self.open_arms else "arms: features"))
        if (
            self.holdout
            and self.holdout.arm is not None
            and not self.open_arms
            and self.holdout.arm not in names
        ):
            raise ValueError(
                f"holdout.arm: {quoted(self.holdout.arm)} is not an arm; add it, or name another"
            )
        if self.concluded and self.holdout and 0 < self.holdout.share < 1:
            raise ValueError("concluded: cannot go with a holdout; set its share to 0, or this to null")
        if self.shipped is not None and not self.open_arms and self.shipped not in names:
            raise ValueError(f"ship: {quoted(self.shipped)} is not an arm; add it, or ship another")
        if any(arm.is_bounded for arm in self.arms):
            self._check_shares()
        if problem := text_problem("".join(self.covariate_types)):
            raise ValueError(f"covariate_types: a name {problem}")
        if self.reward_aggregation != "once" and self.default_reward is None:
            raise ValueError(
                "reward_aggregation: needs reward_window_seconds and default_reward, "
                "to say when a reward is final"
            )
        check_metrics(self.metrics)
        if self.is_steered:
            self._check_aims()
        for name, reward in self.reward_links.items():
            check_reward(self.family, reward, f"reward_links: {quoted(name)}")
        if self.default_reward is not None:
            if self.reward_window_seconds is None:
                raise ValueError("default_reward: needs reward_window_seconds, to say when it applies")
            check_reward(self.family, self.default_reward, "default_reward")
        return self

    def _check_aims(self) -> None:
        if not self.is_auto:
            raise ValueError('tuning: the paper\'s algorithm has no goal and no guardrails; use "auto"')
        if self.goal is not None and not any(self.goal.values()):
            raise ValueError("goal: needs a weight that is not 0; for the reward alone, leave it out")
        for name in (self.goal or {}).keys() - self.measured.keys():
            raise ValueError(f"goal: {quoted(name)} is no metric that takes feedback; add it to metrics")
        check_guardrails(self.guardrails, self.measured)
        for k, guardrail in enumerate(self.guardrails if self.holdout is None else ()):
            if guardrail.times or guardrail.on_breach == "stop":
                need = (
                    "times: needs a holdout to compare with"
                    if guardrail.times
                    else "on_breach: needs an old rule to stop to"
                )
                raise ValueError(f'guardrails.{k}.{need}; set a holdout, such as {{"share": 0.1, "arm": …}}')

    def _check_shares(self) -> None:
        """Paused arms count where that makes it easier, so that pausing one is never refused."""
        if not self.open_arms and (most := sum(arm.shares[1] for arm in self.arms)) < 1 - 1e-9:
            raise ValueError(
                f"arms: their max_share add up to {most:.4g}, but every decision needs an arm; "
                "raise one, or add an arm without it"
            )
        for arm in self.arms:
            if arm.shares[1] < self.least_share - 1e-9:
                raise ValueError(
                    f"arms: {quoted(arm.name)} has a max_share of {arm.shares[1]:g}, but min_exploration "
                    f"gives each arm {self.least_share:.4g}; raise the one or lower the other"
                )
