"""The names of a model's terms, and the definitions of those that it built."""

from collections.abc import Container, Mapping
from typing import Literal

from gmcp_bandit.report import Report
from gmcp_bandit.rules import Rule, is_rule
from gmcp_bandit.terms import ONE, Factor, Role, Term


class TermFactor(Report):
    feature: str
    of: Literal["user", "arm"]
    operator: Literal[">", "<"] | None = None
    """Without one, the factor is the feature's value. With one, it is 0 if that was sent as null."""
    threshold: float | None = None
    fully_at: float | None = None
    """If given, the factor rises in a straight line, from 0 at the threshold to 1 here."""


class TermDefinition(Report):
    """The product of its factors."""

    factors: list[TermFactor]


class Glossary:
    """Names the terms of one report. A built one keeps clear of the caller's own `features`."""

    def __init__(self, features: Container[str]) -> None:
        self._features, self._names = features, dict[Term, str]()
        self.definitions: dict[str, TermDefinition] = {}

    def named(self, coefficients: Mapping[str, float]) -> dict[str, float]:
        return {
            self.name(Term(Factor.of(key), ONE)) if is_rule(key) else key: value
            for key, value in coefficients.items()
        }

    def name(self, term: Term) -> str:
        if term.shown.role is Role.ARM:
            term = Term(term.user, ONE)
        if Role.RULE not in (term.user.role, term.shown.role):
            return term.name
        if term not in self._names:
            name = term.name
            while name in self._features or name in self.definitions:
                name = f"({name})"
            self._names[term] = name
            self.definitions[name] = TermDefinition(
                factors=_factors(term.user, "user") + _factors(term.shown, "arm")
            )
        return self._names[term]


def _factors(factor: Factor, of: Literal["user", "arm"]) -> list[TermFactor]:
    if factor.role is not Role.RULE:
        return [TermFactor(feature=factor.name, of=of)] * factor.is_covariate
    return [
        TermFactor(
            feature=feature,
            of=of,
            operator=">" if above else "<",
            threshold=threshold,
            fully_at=None if fully_at == threshold else fully_at,
        )
        for feature, above, threshold, fully_at, _ in Rule.of(factor.name).conditions
    ]
