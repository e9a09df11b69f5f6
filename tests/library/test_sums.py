"""Statistics of running totals, and the lift of any metric from them."""

import math

import numpy as np
import pytest

from gmcp_bandit.evaluation import arm_means, lift
from gmcp_bandit.evaluation.arm_means import Earnings
from gmcp_bandit.evaluation.assignment import Assignment
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.metric import Metric
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.baseline import Contrast

CLICKS = Spec(arms=["old", "new"], family="logistic", holdout={"share": 0.5, "arm": "old"})


def lift_of(metric, outcome, has_units=False):
    totals = Sums()
    for k in range(400):
        held = k % 3 == 0
        contrast = Contrast("holdout", 1, 1.5 * (not held), 3.0 * held, 0, 0, math.nan, 4.5)
        unit = f"{k:032x}" if has_units else None
        totals.add(lift.settled(contrast, "holdout" if held else "whole", outcome(held), 1, unit))
    return lift.estimate(totals, metric, Assignment.of(CLICKS))


@pytest.mark.parametrize("has_units", [False, True])
@pytest.mark.parametrize(("lower_is_better", "verdict"), [(True, "better"), (False, "worse")])
def test_a_metric_has_its_own_range_and_direction_beside_a_reward_of_clicks(
    has_units, lower_is_better, verdict
):
    rng = np.random.default_rng(0)
    found = lift_of(Metric("linear", lower_is_better), lambda held: rng.normal(30 + 8 * held, 3), has_units)
    assert found.verdict == verdict and found.interval[0] < -8 < found.interval[1] < -1
    assert found.baseline_reward == pytest.approx(38, abs=1)


def test_the_advice_is_about_the_metrics_own_window_and_default():
    assert "set reward_window_seconds" in lift_of(CLICKS.reward, lambda held: 1).reason
    assert "set a default_reward" in lift_of(Metric(window_seconds=60), lambda held: 1).reason
    assert "default" not in lift_of(Metric(window_seconds=60, default=0), lambda held: 1).reason


def test_statistics_add_up_and_cancel_exactly():
    small, wild = (Earnings.of(Sums(arm_means.terms(reward, "03"))) for reward in (0.5, 1e30))
    left = small + small + wild - wild
    assert (left.total, left.squares, left.counts[3], left.deviations(2)) == (1, 0.5, 2, 0)
