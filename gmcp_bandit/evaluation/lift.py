"""The bandit's gain over a baseline on the same traffic, from running totals.

Each decision without a unit gives a doubly robust estimate D of the difference, which is unbiased whatever
the base rate, the share and the arms then were. Their mean is joined with that of `unit_lift`, and gets an
asymptotic confidence sequence (Waudby-Smith et al., 2024), which holds at all times at once.

That needs rewards to go missing alike on both sides. A decision's weight w, the bandit's less the
baseline's, has mean 0, so it then sums to about 0 over the settled decisions, and over the others too.
"""

import math
from collections import defaultdict
from datetime import datetime
from fractions import Fraction
from typing import Literal, NamedTuple, get_args

from gmcp_bandit.evaluation import reasons, unit_lift, unit_sums
from gmcp_bandit.evaluation.strata import (
    FEWEST_ON_A_SIDE,
    MOST_SPREAD,
    ROUND_OFF,
    Imbalance,
    Residuals,
    Stratum,
    Totals,
    residual_terms,
)
from gmcp_bandit.evaluation.sums import ONE, Sums, fixed, times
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
# Arms' values above 1 are counted by the next power of two.
_UP_TO = "value_up_to_2^"
# The totals that grow with decisions, and not with rewards. Nothing is ever taken back from them.
OF_DECISIONS = (
    SHADOWED,
    AGREED,
    *(f"{a}:{name}" for a in get_args(Against) for name in ("made_w", "made_v")),
    *unit_lift.OF_DECISIONS,
)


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


def against_of(spec: Spec) -> Against:
    return "holdout" if spec.holdout else "uniform"


def made(contrast: Contrast, unit: str | None = None) -> dict[str, float]:
    """What a decision adds to the totals when it is made."""
    if unit is not None:
        return unit_lift.made(contrast, bucket_of(unit))
    weight, variance = _balance(contrast)
    return {f"{contrast.against}:made_w": weight, f"{contrast.against}:made_v": variance}


class Arrival(NamedTuple):
    """A new sample that its unit's quota has admitted. The `ledger` has yet to note it as compared."""

    ledger: Ledger
    number: int
    is_opening: bool
    design: Spec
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
    if unit and arrival and contrast.against == against_of(arrival.design):
        epoch = epoch_of(arrival.design, arrival.comparison)
        visit = arrival.ledger.visit(unit, arrival.number, epoch, _is_drawn(contrast, mode))
        visit = visit._replace(is_opening=arrival.is_opening)
    elif unit:
        visit = Visit(bucket_of(unit), surplus, is_opening=bool(arrival and arrival.is_opening))
    amounts = terms(contrast, mode, outcome * value, was_made, visit)
    if value > 1:
        amounts[f"{contrast.against}:{_UP_TO}{math.ceil(math.log2(value))}"] = ONE
    return amounts


def epoch_of(spec: Spec, comparison: int) -> int:
    """Each comparison may begin against uniform play, and go on against a holdout."""
    return 2 * comparison + bool(spec.holdout)


def terms(
    contrast: Contrast, mode: str, reward: float, was_made: bool = True, visit: Visit | None = None
) -> dict[str, int]:
    """What a settled decision adds to the totals, which are stored under these names.

    Without a reward model, D = a − c·b, where the mean reward c is put in when the totals are read.
    `was_made` says whether `made` counted it.
    """
    plain = {"counted": ONE, "counted_reward": fixed(reward)} if _is_drawn(contrast, mode) else {}
    counted = {f"{contrast.against}:{name}": value for name, value in plain.items()}
    if visit:
        return unit_sums.terms(contrast, _is_drawn(contrast, mode), reward, visit) | counted
    weight, variance = map(fixed, _balance(contrast))
    modelled, error = not math.isnan(contrast.expected), fixed(reward)
    error -= fixed(contrast.expected) if modelled else 0
    a = fixed(contrast.bandit_model - contrast.baseline_model) + times(weight, error)
    # The slots of one request are not independent; at worst, their variances add up this many times.
    slots, baseline_weight = contrast.slots, fixed(contrast.baseline_weight)
    sums = residual_terms(error, modelled) | {
        "n": ONE,
        "drawn": ONE * _is_drawn(contrast, mode),
        "a": a,
        "aa": slots * times(a, a),
        "spread": slots * fixed(min(contrast.spread, MOST_SPREAD)),
        "baseline": fixed(contrast.baseline_model) + times(baseline_weight, error),
    }
    if was_made:
        sums |= {"w": weight, "v": variance}
    if not modelled:
        sums |= {"b": weight, "ab": slots * times(a, weight), "bb": slots * times(weight, weight)}
        sums["rest"] = ONE - baseline_weight
    return {f"{contrast.against}:{name}": value for name, value in sums.items()} | counted


def _is_drawn(contrast: Contrast, mode: str) -> bool:
    return mode == ("holdout" if contrast.against == "holdout" else "random")


def _balance(contrast: Contrast) -> tuple[float, float]:
    """w, and a variance for it under which sums have normal tails (Delyon, 2009), however rare a side is."""
    weight = contrast.bandit_weight - contrast.baseline_weight
    return weight, contrast.slots * (weight * weight + 2 * min(contrast.spread, MOST_SPREAD)) / 3


def estimate(
    totals: Sums,
    spec: Spec,
    earlier: Sums | None = None,
    rule_changed: datetime | None = None,
    units: tuple[int, int] | None = None,
) -> LiftReport:
    """Over what the totals have gained since they were `earlier`.

    They know only the units that are new since then. `units` are all, and those on the baseline's side.
    """
    against, earlier = against_of(spec), earlier or Sums()
    totals = Sums(totals).add(earlier, -1)
    s, u = _named(totals, f"{against}:"), _named(totals, f"{against}/")
    if not (earlier[f"{against}/n"] and u["n"]):
        units = round(u["units"]), round(u["drawn_units"])
    drawn = s["drawn"] + u["all_drawn"]
    lift = LiftReport(
        against=against,
        decisions=round(s["n"] + u["settled"]),
        baseline_decisions=round(drawn),
        baseline_counted=float(s["counted_reward"] / drawn) if 0 < drawn == s["counted"] else None,
        units=units and round(s["n"]) + units[0],
        baseline_units=units and round(s["drawn"]) + units[1],
        agreement=totals[AGREED] / totals[SHADOWED] if totals[SHADOWED] else None,
        rule_changed=rule_changed,
    )
    strata, returns = [_without_units(s)] if s["n"] else [], unit_lift.Returns()
    imbalance, enough = _imbalance(s, _named(earlier, f"{against}:")), s["drawn"] >= FEWEST_ON_A_SIDE
    if u["n"]:
        buckets = unit_lift.ByBucket(unit_sums.UnitSums(totals, u, against))
        # Too few units to tell anything are left out, unless they make most of the decisions.
        enough &= u["n"] <= s["n"]
        if stratum := buckets.stratum():
            strata, returns = [*strata, stratum], buckets.returns()
            enough = lift.baseline_decisions >= FEWEST_ON_A_SIDE
        if against == "uniform" and lift.units and lift.units < _MOSTLY_ONCE * lift.decisions:
            lift = lift.model_copy(update={"caveat": reasons.ONLY_IMMEDIATE})
        imbalance = max(imbalance, buckets.imbalance(returns))
    if imbalance.z > _UNBALANCED:
        reason = reasons.unbalanced(spec, against, imbalance.missing)
        return lift.model_copy(update={"unbalanced": True, **reason.as_fields()})
    if not enough:
        reason = reasons.too_few(spec, "units" if u["n"] else "decisions", bool(rule_changed))
        return lift.model_copy(update=reason.as_fields())
    if abs(returns.decisions) > _UNBALANCED:
        lift = lift.model_copy(update={"returns": "more" if returns.decisions > 0 else "less"})
    lift = lift.model_copy(update=_judged(strata, imbalance, returns, spec))
    return _within_range(lift, spec, s, max(each.large_residual for each in strata))


def _within_range(lift: LiftReport, spec: Spec, s: Totals, large_residual: float) -> LiftReport:
    """No side earns less than 0 of clicks or counts, nor more of clicks than the greatest value."""
    if spec.family == "linear" or lift.baseline_reward is None:
        return lift
    seen = (2.0 ** int(name.removeprefix(_UP_TO)) for name, n in s.items() if n and name.startswith(_UP_TO))
    top, baseline = max([1.0, *seen, *(arm.value for arm in spec.arms)]), max(lift.baseline_reward, 0.0)
    # Earlier releases did not count the values, but a greater one shows in the residuals.
    if spec.family == "poisson" or large_residual > 2 * top:
        return lift.model_copy(update={"baseline_reward": baseline})
    found: dict[str, object] = {"baseline_reward": min(baseline, top)}
    if lift.interval and lift.difference is not None:
        low, middle, high = (
            min(max(x, -top), top) for x in (lift.interval[0], lift.difference, lift.interval[1])
        )
        found |= {"difference": middle, "interval": (low, high)}
    return lift.model_copy(update=found)


def _judged(
    strata: list[Stratum], imbalance: Imbalance, returns: unit_lift.Returns, spec: Spec
) -> dict[str, object]:
    """The report's fields. Each stratum counts by its decisions."""
    n, lower_is_better = sum(each.decisions for each in strata), spec.lower_is_better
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
        reason = reasons.all_the_same(spec)
    elif margin > 0 and imbalance.z > _SUSPECT and margin < abs(imbalance.missing) * large / n:
        reason = reasons.STILL_MISSING
    elif margin > 0 and abs(returns.decisions) > _SUSPECT and not holds_by_unit:
        is_opposed = not lower_is_better and returns.reward * mean < 0
        reason = reasons.returning(spec, is_opposed and abs(returns.decisions) > _UNBALANCED)
    else:
        verdict = "unproven" if margin <= 0 else "worse" if (mean < 0) != lower_is_better else "better"
        radius += ROUND_OFF * abs(baseline)
        interval = mean - radius, mean + radius
        found = {"baseline_reward": baseline, "verdict": verdict, "difference": mean, "interval": interval}
        if margin <= 0 and spec.holdout and reasons.nothing_compared(spec):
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
    growth = next((g for k in range(1, 49) if _radius(strata, g := 1.1**k) < abs(difference)), None)
    return (
        None if growth is None else math.ceil(float(f"{(growth - 1) * sum(s.decisions for s in strata):.2g}"))
    )


def _named(totals: Sums, prefix: str) -> Totals:
    """Without those by bucket."""
    names = (name for name in totals if name.startswith(prefix) and "#" not in name)
    return defaultdict(Fraction, {name.removeprefix(prefix): totals.exact(name) for name in names})


def _without_units(s: Totals) -> Stratum:
    n, residuals = s["n"], Residuals.of(s)
    c, spread = residuals.centre, float(s["spread"])
    baseline, mean = float((s["baseline"] + c * s["rest"]) / n), (s["a"] - c * s["b"]) / n
    # Until the thinner side has met a large reward, it shows less variance than it has.
    observed = s["aa"] - 2 * c * s["ab"] + c * c * s["bb"] - n * mean**2
    variance = max(float(observed), residuals.variance * spread) / float(n) ** 2
    if residuals.are_round_off(baseline, float(mean)):
        variance = 0.0
    return Stratum(float(n), baseline, float(mean), variance, residuals.start(spread / n), residuals.large)


def _imbalance(s: Totals, earlier: Totals) -> Imbalance:
    # Those that waited when the period began may have been settled in it, or may wait still.
    waiting = s["made_v"] - s["v"] + 2 * (earlier["made_v"] - earlier["v"])
    # One more decision's worth, so that round-off is no imbalance.
    least = 1 + float(s["spread"] / (s["n"] or 1))
    sums = ((s["made_w"] - s["w"], waiting), (-s["w"], s["v"]))
    return max(
        Imbalance(abs(total) / math.sqrt(max(float(variance), 0) + least), float(total))
        for total, variance in sums
    )
