"""The effects that stand out from noise, in the units of the reward."""

import math
from collections.abc import Iterator

import numpy as np

from gmcp_bandit.glm.families import FAMILIES, Family, curvatures
from gmcp_bandit.model import SharedModel
from gmcp_bandit.policy.policy import Policy
from gmcp_bandit.report import Report
from gmcp_bandit.rules import MISSING_SUFFIX, Rule, is_rule
from gmcp_bandit.terms import ONE, Factor, Role, Term, label_of

_MOST_FINDINGS, _MOST_FOR_ONE_ARM, _FEWEST_SAMPLES = 200, 5, 30
# The chance that pure noise gives any finding, about.
_FALSE_ALARM = 0.005
# Each condition of a rule multiplies the number of terms that were tried by about this.
_TRIES_PER_CONDITION = 1_000


class Finding(Report):
    """Without an arm, an arm's feature or a position, it holds whichever arm is given."""

    covariate: str | None = None
    built: bool = False
    """Whether the covariate or the arm's feature is a term that the model built, such as "age > 55"."""
    step: float | None = None
    """For a number, how much more of it `change` is for."""
    arm: str | None = None
    arm_feature: str | None = None
    arm_feature_step: float | None = None
    position: int | None = None
    typical: float
    change: float
    """What it adds to the `typical` reward, before the arm's value."""
    z: float
    """Its size, in standard errors."""


class Findings(Report):
    findings: list[Finding]


def findings(policy: Policy, features: int, variance: float) -> Findings:
    """The clearest first. So many `features` were looked at, and a reward has about this `variance`."""
    family = FAMILIES[policy.spec.family]
    least = math.sqrt(2 * math.log(max(features, 2) * (len(policy.models) + 1) / _FALSE_ALARM))
    found = list(_own(policy, family, variance, least))
    if policy.shared and policy.shared.checkpoint.samples >= _FEWEST_SAMPLES:
        found += _shared(policy, policy.shared, family, least)
    return Findings(findings=sorted(_readable_alone(found), key=lambda finding: -finding.z)[:_MOST_FINDINGS])


def _readable_alone(found: list[tuple[Term, Finding]]) -> list[Finding]:
    """A slope and the gradual terms that bend it may cancel, so only their sum, a curve, says anything."""
    terms, pieces = {term for term, _ in found}, set[Term]()
    for term in terms:
        for side, factor in enumerate(term):
            rule = Rule.of(factor.name) if factor.role is Role.RULE else None
            if rule and rule.is_gradual and len(rule.features) == 1:
                slope = Term(*(Factor.of(rule.features[0]) if k == side else term[k] for k in range(2)))
                pieces |= {term, slope} if slope in terms else set()
    return [finding for term, finding in found if term not in pieces]


def _shared(
    policy: Policy, shared: SharedModel, family: Family, least: float
) -> Iterator[tuple[Term, Finding]]:
    effects = shared.checkpoint.effects
    level = effects.coefficients[0] + shared.levels.common.levels[-1]
    for term, value, variance in zip(effects.terms(), effects.coefficients, effects.variances, strict=True):
        (user, shown), z = term, abs(value) / math.sqrt(variance)
        arm, slot = (shown.name if shown.role is role else None for role in (Role.ARM, Role.SLOT))
        feature = shown.label() or None
        built = Role.RULE in (user.role, shown.role)
        if (
            z > _raised(least, user.name, shown.name)
            and term != Term(ONE, ONE)
            and arm not in policy.roster.positions
        ):
            step, other_step = (
                _rounded(effects.steps[name]) if name in effects.steps else None
                for name in (user.name, shown.name * shown.is_covariate)
            )
            typical, change = _in_units(family, level, value * (step or 1) * (other_step or 1))
            finding = Finding(
                covariate=user.label() or None,
                built=built,
                step=step,
                arm=arm,
                arm_feature=feature,
                arm_feature_step=other_step,
                position=int(slot) if slot else None,
                typical=typical,
                change=change,
                z=z,
            )
            yield term, finding


def _own(policy: Policy, family: Family, variance: float, least: float) -> Iterator[tuple[Term, Finding]]:
    effects = policy.shared.checkpoint.effects if policy.shared else None
    common, known = (effects.on_users().coefficients, set(effects.users)) if effects else ({}, set())
    for arm, model in zip(policy.roster.names, policy.models, strict=True):
        fit, chosen, found = model.whole, model.chosen, []
        if fit.samples < _FEWEST_SAMPLES:
            continue
        mean = chosen.reward_mean if chosen else float(family.mean(np.array([fit.intercept]))[0])
        level = family.link(family.smoothed_mean(np.full(min(fit.samples, 1_000), mean)))
        curvature = float(curvatures(family, family.mean(np.array([level])))[0])
        noise = curvature if family.name == "logistic" else chosen.noise**2 if chosen else variance
        precision = math.sqrt(fit.samples) * curvature / math.sqrt(max(noise, 1e-12 * (variance or 1)))
        for (name, value), size in zip(
            fit.coefficients.items(), fit.importance[:_MOST_FINDINGS], strict=False
        ):
            own, spread = value - common.get(name, 0.0), size / abs(value) if value else 0.0
            # A rare indicator's effect on a rare reward rests on a handful of them.
            z = (
                min(abs(own), 2 * math.sqrt(abs(own)) if family.name != "linear" else math.inf)
                * spread
                * precision
            )
            if z > _raised(least, name):
                is_indicator = (
                    name not in effects.steps
                    if effects and name in known
                    else Factor.of(name).category is not None or name.endswith(MISSING_SUFFIX)
                )
                step = None if is_indicator or is_rule(name) else _rounded(spread)
                typical, change = _in_units(family, level, own * (step or 1))
                finding = Finding(
                    covariate=label_of(name),
                    built=is_rule(name),
                    step=step,
                    arm=arm,
                    typical=typical,
                    change=change,
                    z=z,
                )
                found.append((Term(Factor.of(name), Factor(Role.ARM, arm)), finding))
        yield from sorted(found, key=lambda each: -each[1].z)[:_MOST_FOR_ONE_ARM]


def _raised(least: float, *keys: str) -> float:
    conditions = sum(len(Rule.of(key).conditions) for key in keys if is_rule(key))
    return math.sqrt(least**2 + 2 * conditions * math.log(_TRIES_PER_CONDITION))


def _in_units(family: Family, level: float, effect: float) -> tuple[float, float]:
    typical, changed = family.mean(np.array([level, level + effect])).tolist()
    return typical, changed - typical


def _rounded(step: float) -> float:
    return float(f"{step:.1g}")
