"""A log's findings: who earns more than others as they were served, and who does better on which arm."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field

from gmcp_bandit.analysis.checks.review import review
from gmcp_bandit.analysis.evidence import overlap
from gmcp_bandit.analysis.evidence.conditions import Conditions
from gmcp_bandit.analysis.evidence.evidence import Evidence
from gmcp_bandit.analysis.evidence.regression import forward_selection
from gmcp_bandit.analysis.evidence.study import Study
from gmcp_bandit.analysis.subgroups import Comparison, after_selection, search
from gmcp_bandit.errors import quoted
from gmcp_bandit.evaluation.means import Estimate, critical
from gmcp_bandit.kernel import Floats
from gmcp_bandit.report import Pair, Report
from gmcp_bandit.rules import Condition, Rule

# The risk that pure noise gives any finding without an arm.
_RISK = 0.005
_MOST_SLOTS = 5
# A habit is one of the newest decisions, and moves an arm's share by at least so much.
_RECENT_ROWS, _MOST_HABITS, _LEAST_HABIT = 5_000, 10, 0.1


class Finding(Report):
    """With an arm, a claim that rests on the randomisation. Without, a description of the log as it is."""

    covariate: str | None = None
    built: bool = False
    """Whether the covariate is a rule, such as "age > 55"."""
    step: float | None = None
    """For a number, how much more of it `change` is for."""
    arm: str | None = None
    arm_feature: None = None
    """The randomisation is not searched for arms' features. /model has what is believed of them."""
    arm_feature_step: None = None
    position: int | None = None
    typical: float
    """The mean reward of the log, before arms' values."""
    change: float
    """How much higher the reward is there than elsewhere; or with an arm, its lead over the others."""
    interval: Pair
    z: float
    """Its size, in standard errors."""


class Habit(Report):
    """How often an arm was lately given where a condition holds, and elsewhere."""

    arm: str
    covariate: str
    built: bool
    share: float
    elsewhere: float


class Findings(Report):
    findings: list[Finding]
    reason: str | None = None
    """Why nothing can be found about the arms, and what to set."""
    policy: list[Habit] = Field([])
    """What the bandit does, which need not be for a true reason."""


def findings_of(whole: Study, seed: int = 0) -> Findings:
    """The clearest first. The study's rows come newest first."""
    study, evidence = whole.where(~np.isnan(whole.rewards)), review(whole, seed).usable
    found, reason = list(_associations(study)) if len(study) else [], None
    if isinstance(evidence, str):
        reason = evidence
    elif len(evidence.arms) < 2:
        causes = (f"for {quoted(whole.arms[arm])}, {why}" for arm, why in evidence.reasons.items())
        reason = "fewer than two arms can be judged: " + next(causes, "there is only one")
    else:
        found += _of_arms(evidence, float(study.rewards.mean()))
    recent = whole.logged & (whole.slots == 0)
    recent &= np.cumsum(recent) <= _RECENT_ROWS
    habits = list(_habits(whole.where(recent))) if recent.any() else []
    return Findings(findings=sorted(found, key=lambda finding: -finding.z), reason=reason, policy=habits)


def _habits(study: Study) -> Iterator[Habit]:
    """For each of the busiest arms, the one condition that says most of who gets it."""
    conditions = Conditions.of(study)
    for arm in study.most_played(_MOST_HABITS) if conditions.terms else ():
        offered, got = study.offered[:, arm].astype(float), (study.chosen == arm).astype(float)
        j = int(np.argmax(_scores(conditions, got, offered) * conditions.is_condition))
        x, condition = conditions.column(j), conditions.terms[j].condition
        slope = _slope(study, x, got, offered)
        if condition and abs(slope.value) >= _LEAST_HABIT and slope.z > critical(_RISK / conditions.tests[j]):
            share, elsewhere = (float(np.average(got, weights=offered * side)) for side in (x, 1 - x))
            yield Habit(arm=study.arms[arm], **_named((condition,)), share=share, elsewhere=elsewhere)


def _scores(conditions: Conditions, y: Floats, rows: Floats) -> Floats:
    """By term, how much of y's sum of squares it explains on these rows."""
    products, spread = conditions.sums(rows * (y - np.average(y, weights=rows))), conditions.spread(rows)
    return products**2 / np.where(spread > 0, spread, np.inf)


def _of_arms(evidence: Evidence, typical: float) -> Iterator[Finding]:
    arms = evidence.most_played
    # Of two arms, what the one gains the other loses.
    comparisons = [
        Comparison(arm, [k for k in arms if k != arm]) for arm in (arms if len(arms) > 2 else arms[:1])
    ]
    for found in search(evidence, comparisons):
        (arm, against), (low, high) = found.comparison, found.gap.interval(found.z)
        sides = [(arm, found.gap.value, (low, high)), (against[0], -found.gap.value, (-high, -low))]
        for k, change, interval in sides if len(arms) == 2 else sides[:1]:
            yield Finding(
                **_named(found.conditions),
                arm=evidence.study.arms[k],
                typical=typical,
                change=change,
                interval=interval,
                z=found.gap.z,
            )


def _associations(study: Study) -> Iterator[Finding]:
    """For each covariate that adds something to the others, the line or the condition that says most."""
    conditions, y = Conditions.of(study), study.rewards
    typical, terms, ones = float(y.mean()), conditions.terms, np.ones(len(y))
    scores = _scores(conditions, y, ones)
    for feature in dict.fromkeys(
        terms[j].feature for j in forward_selection(conditions, y, study.slots, study.unit_count)
    ):
        own = [
            j for j, term in enumerate(terms) if term.feature == feature and (term.condition or term.is_line)
        ]
        x, condition = conditions.column(j := max(own, key=lambda j: scores[j])), terms[j].condition
        step, bar = None if condition else float(f"{x.std():.1g}"), critical(_RISK / conditions.tests[j])
        if (slope := _slope(study, x / (step or 1), y, ones)).z > bar:
            is_searched = condition and not condition.is_flag
            yield Finding(
                **_named((condition,)) if condition else {"covariate": feature},
                step=step,
                typical=typical,
                change=slope.value,
                interval=slope.interval(after_selection(0 if is_searched else slope.z - bar, bar)),
                z=slope.z,
            )
    for slot in range(1, min(_MOST_SLOTS, study.slots.max() + 1)):
        slope = _slope(study, 1.0 * (study.slots == slot), y, np.isin(study.slots, (0, slot)).astype(float))
        bar = critical(_RISK / _MOST_SLOTS)
        if slope.z > bar:
            interval = slope.interval(after_selection(slope.z - bar, bar))
            yield Finding(
                position=slot + 1, typical=typical, change=slope.value, interval=interval, z=slope.z
            )


def _slope(study: Study, x: Floats, y: Floats, rows: Floats) -> Estimate:
    """By least squares on these rows, with the greater of the sandwich's error and the classical one."""
    x, y = (rows * (own - np.average(own, weights=rows)) for own in (x, y))
    if (size := study.effective(x * x)) < overlap.fewest(study):
        return Estimate(0.0, 0.0, 1.0)
    residuals = y - (slope := float(x @ y / (x @ x))) * x
    variance = max(
        float(np.sum(study.by_unit(x * residuals) ** 2)), float(residuals @ residuals / rows.sum() * (x @ x))
    )
    return Estimate(slope, math.sqrt(variance) / float(x @ x) + 1e-9 * abs(slope) + 1e-300, size - 1)


def _named(conditions: tuple[Condition, ...]) -> dict[str, Any]:
    """As the models name it."""
    is_feature = len(conditions) == 1 and conditions[0].is_flag and conditions[0].above
    return {"covariate": Rule(conditions).name(), "built": not is_feature}
