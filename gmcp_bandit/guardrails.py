"""A guardrail: a limit on a metric's mean over the bandit's decisions, for all users or for some."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from hashlib import blake2b
from itertools import product
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from gmcp_bandit.errors import quoted
from gmcp_bandit.limits import MAX_CONDITIONS, MAX_FEATURE_NAME_LENGTH, number_problem, text_problem
from gmcp_bandit.metric import Metric
from gmcp_bandit.parsing import Name, Number, Strict
from gmcp_bandit.rules import Condition, Rule

_COMPARISON = re.compile(r"([^<>]+?)\s*([<>]=?)\s*([^<>]+)")
_RANGES = {"linear": (-math.inf, math.inf), "logistic": (0, 1), "poisson": (0, math.inf)}


class Limit(NamedTuple):
    """One bound of a guardrail: sign·mean ≤ sign·bound."""

    # Its guardrail's, and the side.
    key: str
    guardrail: "Guardrail"
    sign: float
    bound: float


class Guardrail(Strict):
    metric: Name
    at_most: Number | None = None
    at_least: Number | None = None
    where: Annotated[str, Field(min_length=1, max_length=MAX_FEATURE_NAME_LENGTH)] | None = Field(
        None, description='The users whom it is for, such as "age >= 75 and not smoker". Default: all.'
    )
    times: Literal["holdout"] | None = Field(
        None, description="The limit is a multiple of the holdout's mean."
    )
    on_breach: Literal["warn", "stop"] = Field("warn", description="To stop is to set holdout.share to 1.")

    @cached_property
    def group(self) -> Rule | None:
        return None if self.where is None else group_of(self.where)

    @cached_property
    def key(self) -> str:
        """It is stored. One with another key is another guardrail, whose mean begins anew."""
        told = self.metric, self.at_most, self.at_least, self.group and self.group.key, self.times
        return blake2b(repr(told).encode(), digest_size=6).hexdigest()

    @property
    def limits(self) -> list[Limit]:
        sides = (("at_most", 1.0, self.at_most), ("at_least", -1.0, self.at_least))
        return [
            Limit(f"{self.key} {side}", self, sign, bound) for side, sign, bound in sides if bound is not None
        ]

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        if self.where is not None:
            group_of(self.where)
        if not self.limits:
            raise ValueError("at_most: is required, or else at_least")
        if self.times and min(limit.bound for limit in self.limits) <= 0:
            raise ValueError("times: needs a multiple above 0, such as 1.1 for a tenth more than the holdout")
        return self


@lru_cache(maxsize=1_024)
def group_of(where: str) -> Rule:
    """As a rule is spelt in /model, and also with >= and <=."""
    if problem := text_problem(where):
        raise ValueError(f"where: {problem}")
    if len(parts := where.split(" and ")) > MAX_CONDITIONS:
        raise ValueError(f"where: has over {MAX_CONDITIONS} conditions; send a covariate that sums them up")
    return Rule(tuple(sorted(_condition(part.strip()) for part in parts)))


def _condition(text: str) -> Condition:
    is_negated, text = text.startswith("not "), text.removeprefix("not ").strip()
    if match := _COMPARISON.fullmatch(text):
        feature, operator, number = match.groups()
        try:
            threshold = float(number)
        except ValueError:
            threshold = math.nan
        if not (is_negated or number_problem(threshold)):
            is_above = operator[0] == ">"
            if operator.endswith("="):
                threshold = math.nextafter(threshold, -math.inf if is_above else math.inf)
            return Condition(feature, is_above, threshold, threshold)
    elif text and not re.search(r"[<>]|!=|&&|\|\|| (or|OR|AND) ", text):
        return Condition(re.sub(r"\s*==?\s*", "=", text, count=1), not is_negated, 0.5, 0.5, is_flag=True)
    raise ValueError(
        f'where: cannot read {quoted(text)}; join conditions such as "age >= 75", "smoker" and '
        '"not device=phone" with " and "'
    )


def check_guardrails(guardrails: Sequence[Guardrail], measured: Mapping[str, Metric]) -> None:
    """The reward's mean holds the arms' values, so its family bounds it only from below."""
    for k, guardrail in enumerate(guardrails):
        if (metric := measured.get(guardrail.metric)) is None:
            raise ValueError(
                f"guardrails.{k}.metric: {quoted(guardrail.metric)} is no metric that takes feedback; "
                "add it to metrics, or for a ratio limit one of its parts"
            )
        low, high = _RANGES[metric.family]
        high = math.inf if guardrail.times or guardrail.metric == "reward" else high
        if any(limit.bound < low if limit.sign > 0 else limit.bound > high for limit in guardrail.limits):
            raise ValueError(f"guardrails.{k}: no mean of the {metric.family} family can keep it; loosen it")
        if any(guardrail.key == other.key for other in guardrails[:k]):
            raise ValueError(f"guardrails.{k}: is listed twice; leave one out")
    for ceiling, floor in product(guardrails, repeat=2):
        if ceiling.at_most is None or floor.at_least is None or ceiling.at_most >= floor.at_least:
            continue
        if (ceiling.metric, ceiling.group, ceiling.times) == (floor.metric, floor.group, floor.times):
            raise ValueError(
                f"guardrails: {quoted(floor.metric)} cannot be at most {ceiling.at_most:g} and at least "
                f"{floor.at_least:g}; loosen one"
            )
