"""The scorecard's statistics, on totals that no `Bandit` has made."""

import math

import numpy as np
import pytest

from benchmarks import scorecards
from gmcp_bandit.evaluation import lift
from gmcp_bandit.evaluation.scorecard import Measured, ratio_terms, scorecard
from gmcp_bandit.evaluation.sums import Sums, fixed
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.policy.baseline import Contrast

METRICS = {"share": {"ratio": ["top", "reward"]}, "top": {}}
SPEC = parse(Spec, {"arms": ["a", "b"], "holdout": {"share": 0.5, "arm": "a"}, "metrics": METRICS})


def totals_of(outcomes, count=1_500, unit=lambda k: None):
    """Every other decision is held out. `outcomes` gives its numerator, or None, and its denominator."""
    rng, totals = np.random.default_rng(0), {name: Sums() for name in ("reward", *METRICS)}
    for k in range(count):
        held = k % 2
        contrast = Contrast("holdout", 1, 2.0 * (1 - held), 2.0 * held, 0, 0, math.nan, 4)
        mode, (x, y) = "holdout" if held else "whole", outcomes(rng, held)
        for name, value in (("top", x), ("reward", y)):
            totals[name].add({key: fixed(n) for key, n in lift.made(contrast).items()})
            totals[name].add({} if value is None else lift.settled(contrast, mode, value, 1))
        totals["share"].add({} if x is None else ratio_terms(contrast, mode, x, y, unit(k), str(k), False))
    return totals


def card_of(*arguments, **options):
    totals = totals_of(*arguments, **options)
    return scorecard(SPEC, {name: Measured(own) for name, own in totals.items()}).metrics


def discounted(rng, held):
    y = rng.exponential(10)
    return y * rng.normal(0.5 if held else 0.3, 0.1), y


def test_a_ratio_is_of_totals_and_not_a_mean_of_ratios():
    def outcomes(rng, held):
        return (1, 1) if rng.random() < 0.5 else (1 if held else 5, 9)

    card = card_of(outcomes)
    assert list(card) == ["reward", "share", "top"]
    share = card["share"]
    assert share.baseline_reward == pytest.approx(0.2, abs=0.02)
    assert share.baseline_counted == pytest.approx(share.baseline_reward)
    assert share.verdict == "better" and share.interval[0] < 0.4 < share.interval[1]


def test_a_further_metric_has_a_wider_interval_than_the_same_values_as_the_reward():
    card = card_of(lambda rng, held: [rng.normal()] * 2)
    assert card["top"].difference == card["reward"].difference
    assert 1.2 < np.ptp(card["top"].interval) / np.ptp(card["reward"].interval) < 1.5


@pytest.mark.parametrize(
    "denominator",
    [
        lambda rng, held: 0,
        lambda rng, held: rng.normal(0.01),
        lambda rng, held: held,
        lambda rng, held: 1e-140,
        lambda rng, held: rng.random() < 0.01,
    ],
)
def test_a_denominator_near_zero_gives_a_reason(denominator):
    share = card_of(lambda rng, held: (1 + held, float(denominator(rng, held))))["share"]
    assert share.interval is None and "denominator cannot be told from 0" in share.reason


@pytest.mark.parametrize("factor", [0, 0.1])
def test_round_off_in_a_constant_ratio_is_no_verdict(factor):
    share = card_of(lambda rng, held: (factor * (y := rng.exponential(7)), y))["share"]
    assert share.verdict == "unproven" and "is the same" in share.reason


def test_a_ratio_goes_by_units():
    assert card_of(discounted, unit=lambda k: f"{k % 2}{k // 2 % 128:02x}")["share"].verdict == "worse"
    assert card_of(discounted, unit=lambda k: f"{k % 6:02x}")["share"].interval is None


def test_an_unbalanced_part_withholds_its_ratio_and_the_advice_is_the_metrics():
    def outcomes(rng, held):
        x, y = discounted(rng, held)
        return None if held and rng.random() < 0.5 else x, y

    card = card_of(outcomes)
    assert not card["reward"].unbalanced
    for report in (card["top"], card["share"]):
        assert report.unbalanced and report.interval is None and not report.waiting_helps
        assert "this metric's window_seconds and default" in report.reason and "reward" not in report.reason
    assert card["share"].reason.startswith("in the ratio's numerator")


def test_a_period_leaves_out_what_came_before():
    early, late = totals_of(lambda rng, held: (1e9 * held, 1)), totals_of(discounted)
    measured = {name: Measured(Sums(early[name]).add(late[name]), early[name]) for name in late}
    assert scorecard(SPEC, measured).metrics["share"] == card_of(discounted)["share"]


@pytest.mark.parametrize("changes", [{"shares": (0.01,)}, {"slots": 5}, {"units": 1_000, "shares": (0.3,)}])
def test_identical_arms_get_no_verdict(changes):
    shop = scorecards.Shop(20_000)._replace(**changes)
    assert sum(bool(scorecards.run(shop, seed).missed) for seed in range(5)) <= 1


def test_the_intervals_hold_real_differences_and_show_them():
    found = scorecards.run(scorecards.Shop(shares=(0.5,), effect=2), 0)
    assert not found.missed
    assert {"click", "refund", "refunded_share"} <= found.proven
