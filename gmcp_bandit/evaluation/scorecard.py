"""The lift of every metric, with verdicts that hold together.

The reward keeps the risk that it has alone. The others share a smaller one evenly (Bonferroni).
"""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from gmcp_bandit.errors import quoted
from gmcp_bandit.evaluation import lift, reasons
from gmcp_bandit.evaluation.assignment import Assignment
from gmcp_bandit.evaluation.lift import LiftReport
from gmcp_bandit.evaluation.strata import ratios, units
from gmcp_bandit.evaluation.strata.stratum import FEWEST_ON_A_SIDE, Imbalance
from gmcp_bandit.evaluation.sums import Sums, fixed
from gmcp_bandit.metric import REWARD_NAME, Metric
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.baseline import Contrast
from gmcp_bandit.report import Report
from gmcp_bandit.units import cluster_of

# The reward's interval uses up its 5% only in a run without end, which leaves room for this.
_FURTHER_RISK = 0.005
GOAL = "goal"
_OF_A_RATIO = ["ratio's numerator", "ratio's denominator"]
_NO_INTERVAL = {"verdict": "unproven", "difference": None, "interval": None, "decisions_to_verdict": None}


class Scorecard(Report):
    metrics: dict[str, LiftReport]
    """By name, `reward` first, any `goal` last. A ratio's `difference` and baseline are ratios of totals."""


class Measured(NamedTuple):
    """One metric's totals, and the rest as `lift.estimate` takes it."""

    totals: Sums
    earlier: Sums | None = None
    met: tuple[int, int] | None = None
    # Why a further metric cannot be compared, if its keeper knows more than the totals do.
    flaw: reasons.Reason | None = None


class Composite(NamedTuple):
    """A ratio of two metrics, or with `weights` a sum of any, over the decisions in which all are final."""

    parts: tuple[str, ...]
    weights: tuple[float, ...] = ()

    def fraction(self, values: Sequence[float]) -> tuple[float, float]:
        """For `ratio_terms`, from the parts' values. The reward comes times its arm's value."""
        if not self.weights:
            return values[0], values[1]
        return math.fsum(weight * value for weight, value in zip(self.weights, values, strict=True)), 1.0


def composites(spec: Spec) -> dict[str, Composite]:
    """By their names in the scorecard. One that changes has to begin its totals anew."""
    found = {name: Composite(tuple(options.ratio)) for name, options in spec.metrics.items() if options.ratio}
    if spec.goal is not None:
        parts = tuple(sorted(spec.weights))
        found[GOAL] = Composite(parts, tuple(spec.weights[part] for part in parts))
    return found


def unpredicted(contrast: Contrast) -> Contrast:
    """For a further metric, of which the reward's models say nothing."""
    return contrast._replace(bandit_model=0.0, baseline_model=0.0, expected=math.nan)


def ratio_terms(
    contrast: Contrast,
    mode: str,
    numerator: float,
    denominator: float,
    unit: str | None,
    request: str,
    surplus: bool,
) -> dict[str, int]:
    """What a decision adds to a composite's totals once all its parts are final.

    `unit` is a digest. Without one, `request` is any text that only the slots of one request share.
    """
    bucket, drawn = cluster_of(unit, request), lift.is_drawn(contrast, mode)
    return ratios.terms(contrast, drawn, fixed(numerator), fixed(denominator), bucket, surplus)


def scorecard(
    spec: Spec,
    measured: Mapping[str, Measured],
    rule_changed: datetime | None = None,
    has_ended: bool = False,
) -> Scorecard:
    """`measured` has every metric, and the goal if the options name one."""
    names = [*spec.metrics, *[GOAL] * (spec.goal is not None)]
    assignment, risk = Assignment.of(spec), _FURTHER_RISK / max(len(names), 1)
    assignment, own = assignment._replace(has_ended=has_ended or assignment.has_ended), measured[REWARD_NAME]
    found = {
        REWARD_NAME: lift.estimate(own.totals, spec.reward, assignment, own.earlier, rule_changed, own.met)
    }
    assignment = assignment._replace(top_value=1.0)
    for name, options in spec.metrics.items():
        if not options.ratio:
            own = measured[name]
            report = lift.estimate(
                own.totals, options.metric, assignment, own.earlier, rule_changed, own.met, risk
            )
            found[name] = _withheld(_reworded(report), own.flaw)
    for name, (parts, weights) in composites(spec).items():
        metric, own = Metric() if weights else spec.metrics[name].metric, measured.get(name, Measured(Sums()))
        report = _of_ratio(own, metric, assignment, [found[part] for part in parts], risk, bool(weights))
        report = _reworded(report)
        labels = [f"goal's {quoted(part)}" for part in parts] if weights else _OF_A_RATIO
        for label, part in zip(labels, parts, strict=True):
            flaw = _doubt(found[part], spec.measured[part]) if weights else measured[part].flaw
            if found[part].unbalanced:
                report = report.model_copy(update={"unbalanced": True})
                flaw = reasons.Reason(found[part].reason or "", False)
            report = _withheld(report, flaw and reasons.of_a_part(label, flaw))
        found[name] = report
    return Scorecard(metrics={name: found[name] for name in (REWARD_NAME, *names)})


def _of_ratio(
    measured: Measured,
    metric: Metric,
    assignment: Assignment,
    parts: list[LiftReport],
    risk: float,
    is_sum: bool,
) -> LiftReport:
    slower = min(parts, key=lambda part: part.decisions)
    s = ratios.Ratio.against(slower.against, Sums(measured.totals).add(measured.earlier or {}, -1))
    report = LiftReport(
        **slower.model_dump(include={"against", "agreement", "returns", "rule_changed"}),
        caveat=slower.caveat and reasons.ONLY_IMMEDIATE,
        decisions=round(s.settled),
        baseline_decisions=round(s.drawn),
        baseline_counted=float(s.drawn_numerator / s.drawn_denominator) if s.drawn_denominator else None,
    )
    if report.decisions == slower.decisions:
        report = report.model_copy(update=slower.model_dump(include={"units", "baseline_units"}))
    if min(s.drawn, s.decisions, slower.baseline_units or math.inf) < FEWEST_ON_A_SIDE:
        counted = "decisions" if s.drawn < FEWEST_ON_A_SIDE else "units"
        return _withheld(report, reasons.too_few(assignment, counted, bool(slower.rule_changed)))
    if (stratum := ratios.stratum(s, risk)) is None:
        reason = reasons.too_few(assignment, "units", False) if is_sum else reasons.NO_DENOMINATOR
        return _withheld(report, reasons.nothing_compared(assignment) or reason)
    report = report.model_copy(update={"baseline_reward": stratum.baseline})
    if not stratum.large_residual:
        return _withheld(report, reasons.CONSTANT_GOAL if is_sum else reasons.CONSTANT_RATIO)
    fields = lift.judged([stratum], Imbalance(0.0, 0.0), units.Returns(), metric, assignment)
    return report.model_copy(update=fields)


def _doubt(part: LiftReport, metric: Metric) -> reasons.Reason | None:
    """What keeps a part from a verdict does so with a sum, unless it is only that the part never varies."""
    constant = reasons.all_the_same(metric).text
    if part.reason is None or part.reason in (constant, reasons.of_a_metric(constant)):
        return None
    return reasons.Reason(part.reason, part.waiting_helps)


def _reworded(report: LiftReport) -> LiftReport:
    texts = report.model_dump(include={"reason", "caveat"}, exclude_none=True)
    return report.model_copy(update={field: reasons.of_a_metric(text) for field, text in texts.items()})


def _withheld(report: LiftReport, reason: reasons.Reason | None) -> LiftReport:
    return report.model_copy(update=_NO_INTERVAL | reason.as_fields()) if reason else report
