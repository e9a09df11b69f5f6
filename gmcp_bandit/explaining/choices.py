"""Why one request gets the arm that it does."""

from collections import defaultdict

from gmcp_bandit.data.features import by_name
from gmcp_bandit.explaining.models import present_predictor
from gmcp_bandit.model import Fit
from gmcp_bandit.policy.policy import Policy, Request
from gmcp_bandit.report import Report
from gmcp_bandit.rules import Rule, value_of
from gmcp_bandit.terms import ONE, Factor, Linear, Role, Term

_EXPLAINED_FEATURES = 10
_NO_FIT = Fit()


class ArmExplanation(Report):
    probability: float
    random: float
    """The expected reward under β-random."""
    whole: float
    """The expected reward under β-whole."""
    optimism: float
    """Added to `whole` for what is still uncertain."""
    intercept: float
    features: dict[str, float]
    """The largest terms of β-whole's linear predictor. Those on one number are added up, under its name."""


class Explanation(Report):
    arms: dict[str, ArmExplanation]


def explain(policy: Policy, request: Request) -> Explanation:
    scores, candidates, user = policy.score(request), request.candidates, by_name(request.features)
    effects = policy.shared.checkpoint.effects if policy.shared else None
    on_features = [
        (term, value * (1.0 if term.user == ONE else value_of(term.user.name, user)))
        for term, value in (effects.expanded() if effects else {}).items()
        if term.shown.is_covariate
    ]
    # The part of a product that is the same for every arm, which the arms' own fits leave out.
    alike = effects.on_users({}) if effects else Linear()
    levels, arms = policy.levels(candidates), {}
    chances, random, whole, optimism = (
        figure.tolist()
        for figure in (policy.chances(request, scores), scores.random, scores.whole, scores.optimism)
    )
    for i, (arm, k) in enumerate(zip(candidates.names, candidates.positions.tolist(), strict=True)):
        own = present_predictor(policy, arm, policy.models[k].whole if k >= 0 else _NO_FIT, levels[i])
        parts = (
            (own.plus(alike) if alike.coefficients else own).parts(user)
            if own.coefficients or alike.coefficients
            else {}
        )
        shown = candidates.features(i) or {}
        terms = [(Term(Factor.of(key), ONE), value) for key, value in parts.items() if value]
        terms += [
            (term, part) for term, value in on_features if (part := value * value_of(term.shown.name, shown))
        ]
        arms[arm] = {
            "probability": chances[i],
            "random": random[i],
            "whole": whole[i],
            "optimism": optimism[i],
            "intercept": own.intercept + alike.intercept,
            "features": _largest(terms) if terms else {},
        }
    return Explanation.model_validate({"arms": arms})


def _largest(terms: list[tuple[Term, float]]) -> dict[str, float]:
    """Several terms on the same features make one line, under the names of those."""
    alike, parts = defaultdict[Term, list[tuple[Term, float]]](list), defaultdict[str, float](float)
    for term, value in terms:
        alike[Term(_folded(term.user), _folded(term.shown))].append((term, value))
    for folded, own in alike.items():
        parts[folded.name if len(own) > 1 else own[0][0].name] += sum(value for _, value in own)
    ordered = sorted(parts.items(), key=lambda part: -abs(part[1]))
    return dict(ordered[:_EXPLAINED_FEATURES])


def _folded(factor: Factor) -> Factor:
    if factor.role is Role.RULE and len(features := Rule.of(factor.name).features) == 1:
        return Factor(Role.FEATURE, features[0])
    return factor
