"""The lift of every metric, with verdicts that hold together.

The reward keeps the risk that it has alone. The others share a smaller one evenly (Bonferroni).
"""

import math
from collections.abc import Mapping
from datetime import datetime
from hashlib import blake2b
from typing import NamedTuple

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
from gmcp_bandit.units import bucket_of

# The reward's interval uses up its 5% only in a run without end, which leaves room for this.
_FURTHER_RISK = 0.005
_NO_INTERVAL = {"verdict": "unproven", "difference": None, "interval": None, "decisions_to_verdict": None}


class Scorecard(Report):
    metrics: dict[str, LiftReport]
    """By name, `reward` first. Of a ratio, `difference` and `baseline_reward` are ratios of totals."""


class Measured(NamedTuple):
    """One metric's totals, and the rest as `lift.estimate` takes it."""

    totals: Sums
    earlier: Sums | None = None
    met: tuple[int, int] | None = None
    # Why a further metric cannot be compared, if its keeper knows more than the totals do.
    flaw: reasons.Reason | None = None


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
    """What a decision adds to a ratio's totals once both parts are final.

    `unit` is a digest. Without one, `request` is any text that only the slots of one request share.
    """
    bucket = bucket_of(unit or blake2b(request.encode(), digest_size=1).hexdigest())
    drawn = lift.is_drawn(contrast, mode)
    return ratios.terms(contrast, drawn, fixed(numerator), fixed(denominator), bucket, surplus)


def scorecard(
    spec: Spec, measured: Mapping[str, Measured], rule_changed: datetime | None = None
) -> Scorecard:
    assignment, risk = Assignment.of(spec), _FURTHER_RISK / max(len(spec.metrics), 1)
    own = measured[REWARD_NAME]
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
    for name, options in spec.metrics.items():
        if options.ratio:
            parts = [found[part] for part in options.ratio]
            report = _reworded(_of_ratio(measured[name], options.metric, assignment, parts, risk))
            for label, part in zip(("numerator", "denominator"), options.ratio, strict=True):
                flaw = measured[part].flaw
                if found[part].unbalanced:
                    report = report.model_copy(update={"unbalanced": True})
                    flaw = reasons.Reason(found[part].reason or "", False)
                report = _withheld(report, flaw and reasons.of_a_part(label, flaw))
            found[name] = report
    return Scorecard(metrics={name: found[name] for name in (REWARD_NAME, *spec.metrics)})


def _of_ratio(
    measured: Measured, metric: Metric, assignment: Assignment, parts: list[LiftReport], risk: float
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
        return _withheld(report, reasons.nothing_compared(assignment) or reasons.NO_DENOMINATOR)
    report = report.model_copy(update={"baseline_reward": stratum.baseline})
    if not stratum.large_residual:
        return _withheld(report, reasons.CONSTANT_RATIO)
    fields = lift.judged([stratum], Imbalance(0.0, 0.0), units.Returns(), metric, assignment)
    return report.model_copy(update=fields)


def _reworded(report: LiftReport) -> LiftReport:
    texts = report.model_dump(include={"reason", "caveat"}, exclude_none=True)
    return report.model_copy(update={field: reasons.of_a_metric(text) for field, text in texts.items()})


def _withheld(report: LiftReport, reason: reasons.Reason | None) -> LiftReport:
    return report.model_copy(update=_NO_INTERVAL | reason.as_fields()) if reason else report
