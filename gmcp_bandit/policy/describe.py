"""Models and choices in the form in which people read them."""

from typing import Literal

from pydantic import Field

from gmcp_bandit.data.features import Features
from gmcp_bandit.data.samples import position_names
from gmcp_bandit.kernel import Ints
from gmcp_bandit.model import ArmModel, Fit
from gmcp_bandit.options import FamilyName
from gmcp_bandit.policy.distribution import distribution
from gmcp_bandit.policy.policy import Policy
from gmcp_bandit.report import Report

_EXPLAINED_FEATURES = 10


class FitReport(Report):
    samples: int
    intercept: float
    coefficients: dict[str, float] = Field(examples=[{"query=shoes": 1.4, "age": -0.02}])
    lambda_: float = Field(serialization_alias="lambda")
    converged: bool


class ArmTuning(Report):
    """What `auto` chose for an arm."""

    c: float
    ridge: float
    a: float
    sigma: float
    random_error: float | None


class ArmReport(Report):
    random: FitReport
    whole: FitReport
    tuning: ArmTuning | None


class Tuning(Report):
    mode: Literal["auto", "constants"]
    t0: float
    h: float | None


class ModelReport(Report):
    version: int
    pinned_version: int | None
    family: FamilyName
    tuning: Tuning
    arms: dict[str, ArmReport]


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
    """The largest terms of β-whole's linear predictor."""


class Explanation(Report):
    arms: dict[str, ArmExplanation]


def describe(policy: Policy, version: int, pinned_version: int | None = None) -> ModelReport:
    return ModelReport(
        version=version,
        pinned_version=pinned_version,
        family=policy.spec.family,
        tuning=Tuning(mode="auto" if policy.spec.tuning == "auto" else "constants", t0=policy.t0, h=policy.h),
        arms={name: _arm(model) for name, model in zip(policy.names, policy.models, strict=True)},
    )


def explain(policy: Policy, features: Features, eligible: Ints) -> Explanation:
    scores = policy.score(features, eligible)
    chances = distribution(scores).chances
    if not isinstance(features, dict):
        features = dict(zip(position_names(len(features)), features.tolist(), strict=True))
    arms = {}
    for i, k in enumerate(eligible.tolist()):
        fit = policy.models[k].whole
        known = sorted(fit.coefficients.keys() & features.keys())
        terms = {name: fit.coefficients[name] * features[name] for name in known if features[name]}
        arms[policy.names[k]] = ArmExplanation(
            probability=chances[i],
            random=scores.random[i],
            whole=scores.whole[i],
            optimism=max(scores.optimistic[i] - scores.whole[i], 0.0),
            intercept=fit.intercept,
            features=dict(sorted(terms.items(), key=lambda term: -abs(term[1]))[:_EXPLAINED_FEATURES]),
        )
    return Explanation(arms=arms)


def _arm(model: ArmModel) -> ArmReport:
    tuning = None
    if chosen := model.chosen:
        tuning = ArmTuning(
            c=chosen.c, ridge=chosen.ridge, a=chosen.a, sigma=chosen.noise, random_error=chosen.random_error
        )
    return ArmReport(random=_fit(model.random), whole=_fit(model.whole), tuning=tuning)


def _fit(fit: Fit) -> FitReport:
    return FitReport(
        samples=fit.samples,
        intercept=fit.intercept,
        coefficients=fit.coefficients,
        lambda_=fit.lambda_,
        converged=fit.converged,
    )
