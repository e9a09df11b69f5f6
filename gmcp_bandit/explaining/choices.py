"""Why one request gets the arm that it does."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from pydantic import Field

from gmcp_bandit.compiling.compiler import Policy
from gmcp_bandit.data.features import by_name
from gmcp_bandit.explaining.charges import Bill
from gmcp_bandit.explaining.predictors import present_predictor
from gmcp_bandit.model import Fit
from gmcp_bandit.policy.policy import Choice, Request, forecast
from gmcp_bandit.policy.scores import score
from gmcp_bandit.report import Report
from gmcp_bandit.rules import Rule, is_rule, value_of
from gmcp_bandit.terms import ONE, Factor, Linear, Role, Term

_EXPLAINED_FEATURES = 10
_NO_FIT = Fit()


def _optional() -> Any:
    return Field(None, exclude_if=lambda value: value is None)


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
    metrics: dict[str, float] | None = _optional()
    """With a goal or guardrails: the expected reward, and each metric that they name, once it has a model."""
    goal: float | None = _optional()
    """The expected goal. The choice goes by this, less the `charges`, plus what is still uncertain."""
    charges: dict[str, float] | None = _optional()
    """By limit that is for this user: its price times the expected metric. A lower limit's is a credit."""


class Explanation(Report):
    arms: dict[str, ArmExplanation]
    passed_over: str | None = _optional()
    """Where a limit changed the choice of the first slot: which arm lost by it, and why."""
    shipped: str | None = _optional()
    """The arm that a conclusion gives everyone, if it is a candidate. The models then had no say."""

    def impersonal(self) -> "Explanation":
        """Without what tells of the user's covariates: the terms, and which limits were for them."""
        arms = {
            name: arm.model_copy(update={"features": {}, "charges": None}) for name, arm in self.arms.items()
        }
        return self.model_copy(update={"arms": arms, "passed_over": None})


class _Line(NamedTuple):
    """What a term adds; and its name if the rules on one feature went by that feature's."""

    name: str
    folded: str
    value: float


def explain(policy: Policy, request: Request, chosen: Choice | None = None) -> Explanation:
    """`chosen` is the first slot's, if the request was decided."""
    expected, user = forecast(policy.snapshot, request), by_name(request.features)
    candidates, scores = expected.candidates, expected.scores
    if scores.of_reward is not None:
        scores = score(policy.snapshot, request.features, candidates)
    effects = policy.shared.checkpoint.effects if policy.shared else None
    on_features = [
        (term.shown, _line(term, part))
        for term, value in (effects.on_arm_features if effects else {}).items()
        if (part := value * (1.0 if term.user == ONE else value_of(term.user.name, user)))
    ]
    alike = effects.alike if effects else Linear()
    alike_lines, levels, arms = _lines(alike, user), policy.levels(candidates), {}
    chances, random, whole, optimism = (
        figure.tolist() for figure in (expected.chances, scores.random, scores.whole, scores.optimism)
    )
    for i, (arm, k) in enumerate(zip(candidates.names, candidates.positions.tolist(), strict=True)):
        own = present_predictor(policy, arm, policy.models[k].whole if k >= 0 else _NO_FIT, levels[i])
        lines, shown = _lines(own, user) + alike_lines, candidates.features(i) or {}
        for (role, key), line in on_features:
            if (key in shown or role is Role.RULE) and (x := value_of(key, shown)):
                lines.append(line._replace(value=line.value * x))
        arms[arm] = {
            "probability": chances[i],
            "random": random[i],
            "whole": whole[i],
            "optimism": optimism[i],
            "intercept": own.intercept + alike.intercept,
            "features": _largest(lines) if lines else {},
        }
    found: dict[str, object] = {"arms": arms}
    if policy.snapshot.shipped in arms and policy.snapshot.holdout_share < 1:
        found["shipped"] = policy.snapshot.shipped
    if expected.steered:
        bill = Bill(policy, expected)
        found["arms"] = {arm: own | bill.of(i) for i, (arm, own) in enumerate(arms.items())}
        found["passed_over"] = bill.passed_over(request, chosen)
    return Explanation.model_validate(found)


def _lines(linear: Linear, user: Mapping[str, float]) -> list[_Line]:
    return [
        _line(Term(Factor.of(key), ONE), value) if is_rule(key) else _Line(key, key, value)
        for key, value in (linear.parts(user).items() if linear.coefficients else ())
        if value
    ]


def _line(term: Term, value: float) -> _Line:
    return _Line(term.name, Term(*map(_folded, term)).name, value)


def _folded(factor: Factor) -> Factor:
    if factor.role is Role.RULE and len(features := Rule.of(factor.name).features) == 1:
        return Factor(Role.FEATURE, features[0])
    return factor


def _largest(lines: list[_Line]) -> dict[str, float]:
    """Several terms on the same features make one line."""
    sums, names = defaultdict[str, float](float), dict[str, str]()
    for name, folded, value in lines:
        sums[folded] += value
        names[folded] = name if names.get(folded, name) == name else folded
    ordered = sorted(filter(sums.get, sums), key=lambda folded: -abs(sums[folded]))
    return {names[folded]: sums[folded] for folded in ordered[:_EXPLAINED_FEATURES]}
