"""The terms that `auto` builds from the covariates. A rule is a product of conditions, each from 0 to 1."""

import json
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

MISSING_SUFFIX = " is missing"
# Stored models name a rule by its key, which holds its whole definition. No caller's name holds a NUL.
RULE = "\0rule "


class Condition(NamedTuple):
    """1 where a feature is `above` or below the `threshold`; 0 elsewhere, and where it was sent as null.

    If `fully_at` is further on, it rises in a straight line from 0 at the threshold to 1 there.
    """

    feature: str
    above: bool
    threshold: float
    fully_at: float
    # The feature is 0 or 1.
    is_flag: bool = False

    @property
    def name(self) -> str:
        if self.is_flag:
            return self.feature if self.above else f"not {self.feature}"
        name = f"{self.feature} {'>' if self.above else '<'} {self.threshold:.15g}"
        return name if self.fully_at == self.threshold else f"{name} (fully at {self.fully_at:.15g})"

    def value(self, features: Mapping[str, float]) -> float:
        if features.get(self.feature + MISSING_SUFFIX):
            return 0.0
        beyond = features.get(self.feature, 0.0) - self.threshold
        if self.fully_at == self.threshold:
            return float(beyond > 0 if self.above else beyond < 0)
        return min(max(beyond / (self.fully_at - self.threshold), 0.0), 1.0)


class Rule(NamedTuple):
    conditions: tuple[Condition, ...]

    @staticmethod
    @lru_cache(maxsize=16_384)
    def of(key: str) -> "Rule":
        return Rule(tuple(Condition(*fields) for fields in json.loads(key.removeprefix(RULE))))

    @property
    def key(self) -> str:
        return RULE + json.dumps(self.conditions, separators=(",", ":"))

    def name(self, prefix: str = "") -> str:
        """`prefix` goes before each feature."""
        return " and ".join(each._replace(feature=prefix + each.feature).name for each in self.conditions)

    @property
    def features(self) -> list[str]:
        return list(dict.fromkeys(condition.feature for condition in self.conditions))

    def value(self, features: Mapping[str, float]) -> float:
        value = 1.0
        for condition in self.conditions:
            value *= condition.value(features)
        return value


def is_rule(key: str) -> bool:
    return key.startswith(RULE)


def rules_among(keys: Iterable[str]) -> list[str]:
    """Each once."""
    return [key for key in dict.fromkeys(keys) if key.startswith(RULE)]


def value_of(key: str, features: Mapping[str, float]) -> float:
    """Of a feature or a rule."""
    return Rule.of(key).value(features) if is_rule(key) else features.get(key, 0.0)
