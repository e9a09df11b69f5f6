"""What drifts is followed, and the order in which observations arrive is not taken for time."""

import numpy as np
import pytest

from gmcp_bandit import Bandit
from tests.library.bandits import shares, whole

ORDERS = {
    "by arm and reward": lambda row: (row[1], row[2]),
    "by reward": lambda row: row[2],
    "by falling reward": lambda row: -row[2],
    "by price": lambda row: row[0]["price"],
}


@pytest.mark.parametrize(("before", "after", "best"), [(0.05, 0.5, "b"), (0.5, 0.05, "a")])
def test_an_arm_that_recovers_or_breaks_is_noticed(before, after, best):
    bandit, rng = Bandit(["a", "b"], "logistic", seed=0), np.random.default_rng(100)
    shares(bandit, {"a": 0.3, "b": before}, 10_000, rng)
    shares(bandit, {"a": 0.3, "b": after}, 5_000, rng)
    assert shares(bandit, {"a": 0.3, "b": after}, 1_000, rng)[best] > 0.9


def test_a_rise_of_all_arms_is_no_merit_of_the_one_that_was_played_then():
    bandit, rng = Bandit(["early", "late", "always"], seed=0), np.random.default_rng(100)
    for t in range(4_000):
        arm = "always" if t % 2 else "early" if t < 2_000 else "late"
        bandit.observe({}, arm, rng.normal(3 * (t >= 2_000) + (arm == "early")), time=t)
    bandit.refit()
    assert bandit.expected_rewards({}) == pytest.approx({"early": 4, "late": 3, "always": 3}, abs=0.25)


def test_effects_that_change_are_forgotten_and_those_that_stay_are_not():
    rng = np.random.default_rng(100)
    for late_slope, samples in ((1, (3_000, 3_000)), (-1, (1_400, 1_600))):
        bandit = Bandit(["a", "b"])
        for t, (x, noise) in enumerate(rng.standard_normal((6_000, 2)).tolist()):
            slope = 0 if t % 2 else 1 if t < 3_000 else late_slope
            bandit.observe({"x": x}, "ab"[t % 2], slope * x + noise, time=t)
        fit = whole(bandit)
        assert fit["coefficients"]["x"] == pytest.approx(late_slope, abs=0.15)
        assert samples[0] <= fit["samples"] <= samples[1]


@pytest.mark.parametrize("family", ["linear", "logistic"])
@pytest.mark.parametrize("order", ORDERS)
def test_sorted_observations_teach_what_shuffled_ones_do(family, order):
    rng, rows = np.random.default_rng(0), []
    for price, arm in zip(rng.integers(1_000, 3_000, 3_000).tolist(), "ab" * 1_500, strict=True):
        rows.append(
            ({"price": price}, arm, float(rng.random() < (0.1 if arm == "a" else price / 4_000 - 0.2)))
        )
    bandit = Bandit(["a", "b"], family, seed=0)
    for t, row in enumerate(sorted(rows, key=ORDERS[order])):
        bandit.observe(*row)
        if t % 100 == 0:
            bandit.feedback(
                decision := bandit.decide({"price": 2_000}), rng.random() < 0.1 + 0.2 * (decision.arm == "b")
            )
    bandit.refit()
    assert bandit.expected_rewards({"price": 1_400}) == pytest.approx({"a": 0.1, "b": 0.15}, abs=0.05)
    assert bandit.expected_rewards({"price": 2_600}) == pytest.approx({"a": 0.1, "b": 0.45}, abs=0.05)


def test_observations_with_their_times_show_drift_in_any_order():
    bandit, rng = Bandit(["a"], seed=0), np.random.default_rng(0)
    for time in rng.permutation(1_000).tolist():
        bandit.observe({}, "a", rng.normal(5 * (time > 600)), time=time)
    bandit.refit()
    assert bandit.expected_rewards({})["a"] == pytest.approx(5, abs=0.3)
