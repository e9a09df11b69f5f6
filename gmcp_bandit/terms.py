"""What the shared model is made of. A term is a factor of the user times a factor of what was shown."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from gmcp_bandit.rules import MISSING_SUFFIX, Rule, is_rule, rules_among, value_of

# Samples and stored models name a factor by its key, in which an arm and a slot begin so. No caller's
# name holds a NUL.
_ARM, _SLOT = "\0arm ", "\0slot "


class Role(Enum):
    CONSTANT = auto()
    # Of the user, or of the arm that was shown.
    FEATURE = auto()
    # Built from such features, and named by its key.
    RULE = auto()
    # These two are 1 where that arm was shown, or in that slot.
    ARM = auto()
    SLOT = auto()


class Factor(NamedTuple):
    role: Role
    name: str = ""

    @classmethod
    def of(cls, key: str) -> "Factor":
        for role, start in ((Role.ARM, _ARM), (Role.SLOT, _SLOT)):
            if key.startswith(start):
                return cls(role, key.removeprefix(start))
        return cls(Role.RULE if is_rule(key) else Role.FEATURE if key else Role.CONSTANT, key)

    @property
    def is_covariate(self) -> bool:
        return self.role in (Role.FEATURE, Role.RULE)

    def label(self, prefix: str = "") -> str:
        """For a reader, with `prefix` before each feature."""
        if self.role is Role.RULE:
            return Rule.of(self.name).name(prefix)
        return prefix + self.name if self.role is Role.FEATURE else ""

    @property
    def category(self) -> str | None:
        """The covariate that it is one value of."""
        covariate, is_value, _ = self.name.partition("=")
        return covariate if is_value and self.role is Role.FEATURE else None


ONE = Factor(Role.CONSTANT)


def covariate_of(feature: str) -> str:
    return Factor(Role.FEATURE, feature).category or feature.removesuffix(MISSING_SUFFIX)


def label_of(key: str) -> str:
    """A feature's name, or a rule's."""
    return Rule.of(key).name() if is_rule(key) else key


def arm_key(arm: str) -> str:
    return _ARM + arm


def slot_key(position: int) -> str:
    return f"{_SLOT}{position}"


class Term(NamedTuple):
    user: Factor
    shown: Factor

    @property
    def name(self) -> str:
        """For a reader. An arm's own term is named by the user's factor alone."""
        if self.shown.role is Role.SLOT:
            return f"position={self.shown.name}"
        return " × ".join(filter(None, (self.user.label(), self.shown.label("arm."))))


class Linear(NamedTuple):
    """η(x) = intercept + Σ coefficients[key]·x[key], in the caller's units. A key is a feature or a rule."""

    intercept: float = 0.0
    coefficients: Mapping[str, float] = {}

    def plus(self, other: "Linear") -> "Linear":
        added = {name: value + self.coefficients.get(name, 0.0) for name, value in other.coefficients.items()}
        return Linear(self.intercept + other.intercept, {**self.coefficients, **added})

    def parts(self, x: Mapping[str, float]) -> dict[str, float]:
        """By key, what each feature and each rule adds."""
        keys = [*sorted(self.coefficients.keys() & x.keys()), *rules_among(self.coefficients)]
        return {key: self.coefficients[key] * value_of(key, x) for key in keys}
