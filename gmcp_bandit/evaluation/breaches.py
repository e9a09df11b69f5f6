"""Whether each guardrail is kept, with verdicts that hold together, however often one looks.

A breach is proven of the mean since the start, or of the mean since any later period. Each such start has
its own share of the risk, and must be beyond the limit by a margin, since a mean may wander about it.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from gmcp_bandit.evaluation import watch
from gmcp_bandit.evaluation.periods import Runs, Side
from gmcp_bandit.evaluation.strata.stratum import RISK, ROUND_OFF
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.guardrails import Guardrail, Limit
from gmcp_bandit.kernel import Floats
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.options import Spec
from gmcp_bandit.prices import Price, Prices
from gmcp_bandit.report import Pair, Report

# The share of the risk that the later starts have, and the decisions after which that is spent more slowly.
_LATER, _EARLY = 0.25, 1_000
# The margin is this share of the limit, or of the values' standard deviation if that is less.
_MARGIN = 0.25
# Values needed on a side; and where a rare large one could undo a breach, and nothing bounds its size.
_FEWEST, _FEWEST_UNBOUNDED = 30, 500
# With fewer degrees of freedom, there are too few units to prove much.
_FEWEST_FREE = 4


class Stretch(Report):
    """The bandit's latest decisions."""

    decisions: int
    mean: float
    bound: float
    """Their mean is proven to be this far beyond the limit, or further."""


class GuardrailReport(Report):
    metric: str
    at_most: float | None
    at_least: float | None
    where: str | None
    times: Literal["holdout"] | None
    on_breach: Literal["warn", "stop"]
    limit: float | None
    """In the metric's units; of two, the nearer. Null until the holdout's mean is known, if it needs that."""
    decisions: int
    """The bandit's, for its users, since it was set."""
    values: int
    """How many of them have a final value."""
    mean: float | None
    """Of those values."""
    interval: Pair | None = None
    """Holds the mean of all the decisions with 95%, however often one looks."""
    state: Literal["kept", "unproven", "breached"] = "unproven"
    """Right at its limit, where steering holds a mean, it stays `unproven`."""
    recent: Stretch | None = None
    """Set if it is breached by these decisions, though not yet by the mean since the start."""
    price: float
    """The goal that one more unit of the limit would bring, for each of its decisions."""
    out_of_reach: bool
    """By the models, no choice of arms keeps it."""
    reason: str | None = None
    """Why there is no interval, or why it is wide, and what to do."""


class Guardrails(Report):
    guardrails: list[GuardrailReport]
    """In the options' order."""


class _Seen(NamedTuple):
    side: Side
    runs: Runs


def guardrails(spec: Spec, totals: Sums, prices: Prices) -> Guardrails:
    """The `totals` are `watch`'s."""
    return Guardrails(guardrails=[_report(spec, each, totals, prices) for each in spec.guardrails])


def to_stop(found: Guardrails) -> list[GuardrailReport]:
    """The breaches that call for a stop."""
    return [each for each in found.guardrails if each.state == "breached" and each.on_breach == "stop"]


def _report(spec: Spec, guardrail: Guardrail, totals: Sums, prices: Prices) -> GuardrailReport:
    key, limits, tally = guardrail.key, guardrail.limits, watch.tally(totals, guardrail.key)
    mean = tally.total / tally.heard if tally.heard else None
    unit = 1.0 if not guardrail.times else tally.held_total / tally.held if tally.held >= _FEWEST else None
    nearer = max(limits, key=lambda each: each.sign * ((mean or 0) - each.bound * (unit or 1)))
    priced = [prices.limits.get(each.key, Price()) for each in limits]
    report = GuardrailReport(
        **guardrail.model_dump(),
        limit=None if unit is None else nearer.bound * unit,
        decisions=round(max(tally.made, tally.heard)),
        values=round(tally.heard),
        mean=mean,
        price=max(each.price for each in priced),
        out_of_reach=any(each.is_out_of_reach for each in priced),
    )
    if tally.heard < _FEWEST:
        return report.model_copy(update={"reason": _too_few(report)})
    top, scale = _top(spec, guardrail.metric), report.limit or mean or 0.0
    ours = Side(totals, f"{key}:{watch.BANDIT}:", top, scale)
    theirs = (
        Side(totals, f"{key}:{watch.HOLDOUT}:", top, scale) if guardrail.times and unit is not None else None
    )
    risk = RISK / sum(1 + bool(each.guardrail.times) for each in spec.limits)
    return report.model_copy(update=_judged(report, limits, ours, theirs, risk))


def _judged(
    report: GuardrailReport, limits: list[Limit], ours: Side, theirs: Side | None, risk: float
) -> dict[str, object]:
    periods = sorted(ours.periods)
    # Under an upper limit alone, values that are merely late would keep it from ever being called kept.
    runs, is_wary = ours.runs(periods), report.at_least is not None
    risks = risk * _shares(runs.made)
    low, high = ours.bound(runs, -1, risks).item(0), ours.bound(runs, 1, risks, is_wary).item(0)
    found: dict[str, object] = {"interval": (low, high), "reason": _caveat(report, limits, ours)}
    if report.limit is None:
        return found
    held = _Seen(theirs, theirs.runs(periods)) if theirs else None
    if all(
        each.sign * ((high if each.sign > 0 else low) - _line(each, held, -1, risks).item(0)) <= 0
        for each in limits
    ):
        found["state"] = "unproven" if _is_patchy(report) else "kept"
    # Periods whose values are mostly still to come would only thin out the evidence of those before.
    complete = [k for k, period in enumerate(periods, 1) if ours.is_complete(period)]
    for end in dict.fromkeys((len(periods), *complete[-1:])):
        own = _Seen(ours, ours.runs(periods[:end]))
        held = _Seen(theirs, theirs.runs(periods[:end])) if theirs else None
        for limit in limits:
            if breach := _breach(limit, own, held, risks[:end], is_whole=end == len(periods)):
                return found | breach
    return found


def _breach(
    limit: Limit, own: _Seen, held: _Seen | None, risks: Floats, is_whole: bool
) -> dict[str, object] | None:
    (side, runs), sign = own, limit.sign
    if _may_be_undone(limit, side, runs.heard[0]):
        return None
    line, bound = _line(limit, held, 1, risks), side.bound(runs, -sign, risks)
    margins = _MARGIN * np.minimum(np.abs(line), math.sqrt(runs.squares[0] / max(runs.heard[0], 1)))
    margins[0] = 0.0
    beyond = sign * (bound - line) - margins - ROUND_OFF * np.abs(bound)
    beyond[runs.heard < _FEWEST] = 0.0
    if beyond.max() <= 0:
        return None
    if is_whole and beyond[0] > 0:
        return {"state": "breached"}
    k = int(beyond.argmax())
    recent = Stretch(decisions=round(runs.made[k]), mean=runs.mean[k], bound=bound[k])
    return {"state": "breached", "recent": recent}


def _may_be_undone(limit: Limit, side: Side, values: float) -> bool:
    return not side.ends(-limit.sign) and values < _FEWEST_UNBOUNDED


def _line(limit: Limit, held: _Seen | None, way: float, risks: Floats) -> Floats:
    """For each run, the limit in the metric's units: at its loosest, or the other `way` at its tightest."""
    if held is None:
        return np.full(len(risks), limit.bound)
    (side, runs), sign = held, way * limit.sign
    # Where nothing is sent but harms, or those come first, the mean of what has come is already too high.
    line = limit.bound * side.bound(runs, sign, risks, is_wary=sign < 0 or (way > 0 and not side.has_floor))
    return np.where(runs.heard < _FEWEST, sign * np.inf, line)


def _shares(made: Floats) -> Floats:
    """Of the risk, for the run from each period on. A share goes by what came before it, and so is fixed."""
    left = 1 / (1 + np.log1p((made[0] - made) / _EARLY))
    return np.append(1 - _LATER, np.maximum(_LATER * -np.diff(left), 1e-100))


def _top(spec: Spec, name: str) -> float | None:
    """The greatest value that there can be."""
    if spec.measured[name].family != "logistic" or (name == REWARD_NAME and spec.open_arms):
        return None
    return max([1.0, *(arm.value for arm in spec.arms)]) if name == REWARD_NAME else 1.0


def _is_patchy(report: GuardrailReport) -> bool:
    return report.values < report.decisions / 2


def _caveat(report: GuardrailReport, limits: list[Limit], side: Side) -> str | None:
    if report.limit is None:
        return "too few of the holdout's decisions have a value; wait, or raise holdout.share"
    if _is_patchy(report):
        return (
            f"only {report.values:,} of {report.decisions:,} decisions have a final value, and the others "
            "could be anything; wait, and see that every decision gets one, also where nothing happened"
        )
    if side.freedom < _FEWEST_FREE:
        return "a few units have nearly all the decisions, so little can be proven; wait for more units"
    if any(_may_be_undone(each, side, report.values) for each in limits):
        return f"a rare large value could turn the mean, so a breach takes {_FEWEST_UNBOUNDED} values; wait"
    return None


def _too_few(report: GuardrailReport) -> str:
    if report.decisions:
        return (
            f"fewer than {_FEWEST} of its decisions have a final value; wait, and check that values are sent"
        )
    return "the bandit has made no decision under it yet; wait" + ", and check where" * bool(report.where)
