"""The bandit's gain over a baseline on the same traffic, from running totals.

The two `strata` each give a mean. Together these get an asymptotic confidence sequence (Waudby-Smith et al.,
2024), which holds at all times at once.
"""

import math
from bisect import bisect
from datetime import datetime
from typing import Literal, NamedTuple

from gmcp_bandit.evaluation import reasons
from gmcp_bandit.evaluation.assignment import Assignment
from gmcp_bandit.evaluation.strata import singles, units
from gmcp_bandit.evaluation.strata.stored import NAMES, UP_TO, Compared
from gmcp_bandit.evaluation.strata.stratum import FEWEST_ON_A_SIDE, RISK, ROUND_OFF, Imbalance, Stratum
from gmcp_bandit.evaluation.sums import ONE, Sums, fixed
from gmcp_bandit.metric import Metric
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.baseline import Against, Contrast
from gmcp_bandit.report import Pair, Report
from gmcp_bandit.training.ledger import Ledger, Visit
from gmcp_bandit.units import bucket_of

# In standard errors: an imbalance that chance does not explain; and one that may not decide a verdict.
_UNBALANCED, _SUSPECT = 4.5, 2.0
# Where units may return unequally, what their total reward must show as well: about the sequence's boundary.
_BY_UNIT = 3.0
# With fewer units than this for each decision, they come back often enough for carry-over to matter.
_MOSTLY_ONCE = 0.9
# The names of the totals that count holdout decisions, and those in which the bandit agreed.
SHADOWED, AGREED = "shadowed", "agreed"
# The totals that grow with decisions, and not with rewards. Nothing is ever taken back from them.
OF_DECISIONS = (
    SHADOWED,
    AGREED,
    *(name for own in NAMES.values() for name in (own.singles.made_weight, own.singles.made_variance)),
    *(own.of_units.made for own in NAMES.values()),
    *(name for own in NAMES.values() for name in own.of_units.made_weights[: units.COARSE]),
)
_NOTHING = Compared.of(Sums())


class LiftReport(Report):
    against: Against
    verdict: Literal["better", "worse", "unproven"] = "unproven"
    difference: float | None = None
    """The reward per decision of the bandit's choices, less that of the baseline."""
    interval: Pair | None = None
    """Holds `difference` with 95%, however often one looks."""
    baseline_reward: float | None = None
    """An estimate of what the baseline earns per decision, from the decisions of both sides."""
    baseline_counted: float | None = None
    """The plain mean of the rewards of `baseline_decisions`. Null if some were settled before version 0.4."""
    decisions: int
    """Those with a settled reward, in which both sides had a chance."""
    baseline_decisions: int
    units: int | None = None
    """How many were compared. A decision without a unit counts as one."""
    baseline_units: int | None = None
    returns: Literal["more", "less"] | None = None
    """Set once it is shown that the bandit's units come back more, or less, than the holdout's."""
    caveat: str | None = None
    """What the comparison cannot see, and what to set so that it can."""
    agreement: float | None
    """How often, in the holdout, the bandit would have chosen the same arm."""
    decisions_to_verdict: int | None = None
    """While it is unproven: about how many more it takes, if the difference stays as it is."""
    reason: str | None = None
    """Why there is no interval, and what to set."""
    waiting_helps: bool = True
    """False if more of the same traffic brings no verdict nearer: something has to be changed."""
    unbalanced: bool = False
    """One side lacks more of its rewards than the other, so there is no verdict."""
    rule_changed: datetime | None = None
    """When the old rule last changed. Earlier decisions are not compared."""


def against_of(assignment: Assignment | Spec) -> Against:
    return "holdout" if assignment.holdout else "uniform"


def made(contrast: Contrast, unit: str | None = None) -> dict[str, float]:
    """What a decision adds to the totals when it is made."""
    return singles.made(contrast) if unit is None else units.made(contrast, bucket_of(unit))


class Arrival(NamedTuple):
    """A new sample that its unit's quota has admitted. The `ledger` has yet to note it as compared."""

    ledger: Ledger
    number: int
    is_opening: bool
    against: Against
    comparison: int = 0


def settled(
    contrast: Contrast,
    mode: str,
    outcome: float,
    value: float,
    unit: str | None = None,
    surplus: bool = False,
    arrival: Arrival | None = None,
    was_made: bool = True,
) -> dict[str, int]:
    """All that a settled decision adds to the totals. `value` is its arm's.

    A correction takes back those of the old outcome and adds those of the new, both without an `arrival`.
    """
    visit = None
    if unit and arrival and contrast.against == arrival.against:
        epoch = epoch_of(arrival.against, arrival.comparison)
        visit = arrival.ledger.visit(unit, arrival.number, epoch, is_drawn(contrast, mode))
        visit = visit._replace(is_opening=arrival.is_opening)
    elif unit:
        visit = Visit(bucket_of(unit), surplus, is_opening=bool(arrival and arrival.is_opening))
    amounts = terms(contrast, mode, outcome * value, was_made, visit)
    if value > 1:
        amounts[f"{contrast.against}{UP_TO}{math.ceil(math.log2(value))}"] = ONE
    return amounts


def epoch_of(against: Against, comparison: int) -> int:
    """In an older store, a comparison may have begun against uniform play and gone on against a holdout."""
    return 2 * comparison + (against == "holdout")


def terms(
    contrast: Contrast, mode: str, reward: float, was_made: bool = True, visit: Visit | None = None
) -> dict[str, int]:
    """`was_made` says whether `made` counted the decision."""
    names, drawn = NAMES[contrast.against], is_drawn(contrast, mode)
    plain = {names.counted: ONE, names.counted_reward: fixed(reward)} if drawn else {}
    if visit:
        return units.terms(contrast, drawn, reward, visit) | plain
    return singles.terms(contrast, drawn, reward, was_made) | plain


def is_drawn(contrast: Contrast, mode: str) -> bool:
    return mode == ("holdout" if contrast.against == "holdout" else "random")


def estimate(
    totals: Sums,
    metric: Metric,
    assignment: Assignment,
    earlier: Sums | None = None,
    rule_changed: datetime | None = None,
    met: tuple[int, int] | None = None,
    risk: float = RISK,
) -> LiftReport:
    """Over what the metric's totals have gained since they were `earlier`.

    They know only the units that are new since then. `met` counts all, and those on the baseline's side.
    """
    against, earlier = against_of(assignment), earlier or Sums()
    totals = Sums(totals).add(earlier, -1)
    period, before = Compared.of(totals, against), Compared.of(earlier, against) if earlier else _NOTHING
    s, u = period.singles, period.of_units
    if not (before.of_units.decisions and u.decisions):
        met = round(u.units), round(u.drawn_units)
    drawn = s.drawn + u.drawn
    lift = LiftReport(
        against=against,
        decisions=round(s.decisions + u.settled),
        baseline_decisions=round(drawn),
        baseline_counted=float(period.counted_reward / drawn) if 0 < drawn == period.counted else None,
        units=met and round(s.decisions) + met[0],
        baseline_units=met and round(s.drawn) + met[1],
        agreement=totals[AGREED] / totals[SHADOWED] if totals[SHADOWED] else None,
        rule_changed=rule_changed,
    )
    strata, returns = [singles.stratum(s)] if s.decisions else [], units.Returns()
    imbalance, enough = singles.imbalance(s, before.singles), s.drawn >= FEWEST_ON_A_SIDE
    if u.decisions:
        buckets = units.ByBucket(u, against)
        # Too few units to tell anything are left out, unless they make most of the decisions.
        enough &= u.decisions <= s.decisions
        if stratum := buckets.stratum():
            strata, returns = [*strata, stratum], buckets.returns()
            enough = lift.baseline_decisions >= FEWEST_ON_A_SIDE
        if against == "uniform" and lift.units and lift.units < _MOSTLY_ONCE * lift.decisions:
            lift = lift.model_copy(update={"caveat": reasons.ONLY_IMMEDIATE})
        imbalance = max(imbalance, buckets.imbalance(returns))
    if imbalance.z > _UNBALANCED:
        reason = reasons.unbalanced(metric, against, imbalance.missing)
        return lift.model_copy(update={"unbalanced": True, **reason.as_fields()})
    if not enough:
        reason = reasons.too_few(assignment, "units" if u.decisions else "decisions", bool(rule_changed))
        return lift.model_copy(update=reason.as_fields())
    if abs(returns.decisions) > _UNBALANCED:
        lift = lift.model_copy(update={"returns": "more" if returns.decisions > 0 else "less"})
    strata = [each._replace(risk=risk) for each in strata]
    lift = lift.model_copy(update=judged(strata, imbalance, returns, metric, assignment))
    powers = (name.rpartition("^")[2] for name, n in totals.items() if n and name.startswith(against + UP_TO))
    top = max([1.0, assignment.top_value, *(2.0 ** int(power) for power in powers)])
    return _within_range(lift, metric, top, max(each.large_residual for each in strata))


def _within_range(lift: LiftReport, metric: Metric, top: float, large_residual: float) -> LiftReport:
    """No side earns less than 0 of clicks or counts, nor more of clicks than the `top` value."""
    if metric.family == "linear" or lift.baseline_reward is None:
        return lift
    baseline = max(lift.baseline_reward, 0.0)
    # Earlier releases did not count the values, but a greater one shows in the residuals.
    if metric.family == "poisson" or large_residual > 2 * top:
        return lift.model_copy(update={"baseline_reward": baseline})
    found: dict[str, object] = {"baseline_reward": min(baseline, top)}
    if lift.interval and lift.difference is not None:
        low, middle, high = (
            min(max(x, -top), top) for x in (lift.interval[0], lift.difference, lift.interval[1])
        )
        found |= {"difference": middle, "interval": (low, high)}
    return lift.model_copy(update=found)


def judged(
    strata: list[Stratum],
    imbalance: Imbalance,
    returns: units.Returns,
    metric: Metric,
    assignment: Assignment,
) -> dict[str, object]:
    """The report's fields. Each stratum counts by its decisions."""
    n, lower_is_better = sum(each.decisions for each in strata), metric.lower_is_better
    baseline = sum(each.decisions / n * each.baseline for each in strata)
    mean = sum(each.decisions / n * each.difference for each in strata)
    radius = _radius(strata, 1)
    margin, large = abs(mean) - radius - ROUND_OFF * abs(baseline), max(s.large_residual for s in strata)
    # More visits add to a total of costs, whatever they cost. There, allow for the worst that they could do.
    holds_by_unit = (
        margin > returns.excess * large if lower_is_better else returns.reward * mean > _BY_UNIT * abs(mean)
    )
    # There is no radius either while the bandit itself plays uniformly, whatever the rewards.
    if not radius and margin <= 0 and large <= ROUND_OFF * abs(baseline) * math.sqrt(n):
        reason = reasons.all_the_same(metric)
    elif margin > 0 and imbalance.z > _SUSPECT and margin < abs(imbalance.missing) * large / n:
        reason = reasons.STILL_MISSING
    elif margin > 0 and abs(returns.decisions) > _SUSPECT and not holds_by_unit:
        is_opposed = not lower_is_better and returns.reward * mean < 0
        reason = reasons.returning(assignment, is_opposed and abs(returns.decisions) > _UNBALANCED)
    else:
        verdict = "unproven" if margin <= 0 else "worse" if (mean < 0) != lower_is_better else "better"
        radius += ROUND_OFF * abs(baseline)
        interval = mean - radius, mean + radius
        found = {"baseline_reward": baseline, "verdict": verdict, "difference": mean, "interval": interval}
        if (
            margin <= 0
            and (assignment.holdout or assignment.has_ended)
            and reasons.nothing_compared(assignment)
        ):
            return found | {"waiting_helps": False}
        return found | {"decisions_to_verdict": _to_verdict(strata, mean) if margin <= 0 else None}
    return {"baseline_reward": baseline, **reason.as_fields()}


def _radius(strata: list[Stratum], growth: float) -> float:
    """Once there are so many times the decisions."""
    n = sum(each.decisions for each in strata)
    grown = (s._replace(decisions=growth * s.decisions, variance=s.variance / growth) for s in strata)
    return math.sqrt(sum((each.decisions / growth / n) ** 2 * each.squared_radius for each in grown))


def _to_verdict(strata: list[Stratum], difference: float) -> int | None:
    """None if that is over a hundred times those so far, since the difference is then mere noise."""
    steps = 1 + bisect(range(1, 49), False, key=lambda k: _radius(strata, 1.1**k) < abs(difference))
    more = (1.1**steps - 1) * sum(s.decisions for s in strata)
    return None if steps == 49 else math.ceil(float(f"{more:.2g}"))
