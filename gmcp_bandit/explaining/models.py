"""The models, as `/model` gives them."""

import math
from collections.abc import Container, Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from gmcp_bandit.compiling.compiler import NO_MODEL, Level, Policy
from gmcp_bandit.data.eligibility import REASONS
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.explaining.leading import MOST_ARMS, Leading, leading
from gmcp_bandit.explaining.predictors import among_recent, whole_predictor
from gmcp_bandit.explaining.terms import Glossary, TermDefinition
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.model import LEVEL, RECENT, Fit, SharedModel
from gmcp_bandit.report import Report
from gmcp_bandit.terms import ONE, Factor, Role, Term

_BUSIEST_ARMS = 50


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


class OpenArm(Report):
    """An arm without a fit of its own: what it adds to the shared linear predictor."""

    level: float
    coefficients: dict[str, float]


class SharedReport(Report):
    """What holds for all arms."""

    samples: int
    intercept: float
    coefficients: dict[str, float] = Field(
        examples=[
            {"age": -0.02, "arm.topic=sport": 0.3, "segment=s3 × arm.topic=sport": 0.9, "position=2": -0.5}
        ]
    )
    common_drift: float
    """How far the level of all arms typically wanders in 1,000 samples."""
    arm_drift: float
    """The same for each arm alone."""
    arms: dict[str, OpenArm]
    """The busiest of those that are not registered."""


class LeftOut(Report):
    covariate: str
    reason: str


class ModelReport(Report):
    leading: Leading
    """The few terms that carry most of the choice, among the last 1,000 samples that it learned from."""
    version: int
    pinned_version: int | None
    family: FamilyName
    tuning: Tuning
    shared: SharedReport | None
    arms: dict[str, ArmReport]
    terms: dict[str, TermDefinition]
    """Those among the coefficients that were built from the covariates."""
    left_out: list[LeftOut]
    """The covariates that `auto` does not learn from."""


def describe(
    policy: Policy, recent: Sequence[Sample], version: int, pinned_version: int | None = None
) -> ModelReport:
    names = policy.roster.names
    levels = policy.levels(policy.roster.registered(range(len(names))))
    features = {
        key for model in policy.models for fit in (model.random, model.whole) for key in fit.coefficients
    }
    glossary = Glossary(features.union(policy.shared.checkpoint.effects.users if policy.shared else ()))
    return ModelReport(
        leading=leading(policy, among_recent(policy, recent, MOST_ARMS), glossary),
        version=version,
        pinned_version=pinned_version,
        family=policy.spec.family,
        tuning=Tuning(
            mode="auto" if policy.spec.is_auto else "constants", t0=policy.snapshot.exploration.t0, h=policy.h
        ),
        shared=policy.shared and _shared(policy.shared, policy.roster.positions, glossary),
        arms={name: _arm(policy, k, levels[k], glossary) for k, name in enumerate(names)},
        terms=glossary.definitions,
        left_out=left_out(policy),
    )


def left_out(policy: Policy) -> list[LeftOut]:
    """Going by all samples, and by the arm with the most; one with few cannot tell an id from a code."""
    busiest = max(policy.models, key=lambda model: model.whole.samples, default=NO_MODEL)
    found = busiest.left_out | (policy.shared.checkpoint.left_out if policy.shared else {})
    return [LeftOut(covariate=name, reason=REASONS[why]) for name, why in sorted(found.items())]


def _shared(shared: SharedModel, registered: Container[str], glossary: Glossary) -> SharedReport:
    levels, terms, busiest = shared.levels, shared.checkpoint.effects.expanded(), {}
    for k in np.argsort(-levels.rows[:, RECENT], kind="stable")[:_BUSIEST_ARMS].tolist():
        if (arm := levels.arms[k]) not in registered:
            own = {
                glossary.name(term): value
                for term, value in terms.items()
                if term.shown == Factor(Role.ARM, arm)
            }
            busiest[arm] = OpenArm(level=levels.rows[k, LEVEL] + own.pop("", 0.0), coefficients=own)
    return SharedReport(
        samples=shared.checkpoint.samples,
        intercept=terms.pop(Term(ONE, ONE), 0.0) + levels.common.levels[-1],
        coefficients={
            glossary.name(term): value for term, value in terms.items() if term.shown.role is not Role.ARM
        },
        common_drift=math.sqrt(1_000 * levels.common_drift),
        arm_drift=math.sqrt(1_000 * levels.arm_drift),
        arms=busiest,
    )


def _arm(policy: Policy, k: int, level: Level, glossary: Glossary) -> ArmReport:
    model, tuning = policy.models[k], None
    if chosen := model.chosen:
        tuning = ArmTuning(
            c=chosen.c, ridge=chosen.ridge, a=chosen.a, sigma=chosen.noise, random_error=chosen.random_error
        )
    random, whole = (_fit(policy, k, fit, level, glossary) for fit in (model.random, model.whole))
    return ArmReport(random=random, whole=whole, tuning=tuning)


def _fit(policy: Policy, k: int, fit: Fit, level: Level, glossary: Glossary) -> FitReport:
    predictor = whole_predictor(policy, policy.roster.names[k], fit, level, policy.roster.features[k])
    return FitReport(
        samples=fit.samples,
        intercept=predictor.intercept,
        coefficients=glossary.named(predictor.coefficients),
        lambda_=fit.lambda_,
        converged=fit.converged,
    )
