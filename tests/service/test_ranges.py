"""No interval leaves what its family can earn."""

import numpy as np
import pytest
from scipy.stats import binom

from gmcp_bandit import Bandit
from gmcp_bandit.evaluation import arm_means
from gmcp_bandit.evaluation.arm_means import Earnings
from gmcp_bandit.evaluation.sums import Sums
from tests.support import Experiment


@pytest.mark.parametrize("value", [1, 0.05, 40])
@pytest.mark.parametrize("open_arms", [False, True])
def test_a_click_rate_stays_between_none_and_all(embedded, value, open_arms):
    arms = [{"name": name, "value": value} for name in "abc"]
    with Experiment(embedded, [] if open_arms else arms, family="logistic", open_arms=open_arms) as ads:
        for arm, rewards in zip(arms, ([1], [0] * 3, [0.9, 0.99]), strict=True):
            ads.reward_many(ads.decide_many([{}] * len(rewards), arms=[arm]), rewards)
        if not open_arms:
            embedded.call("PATCH", f"{ads.path}/arms/a", {"value": value / 10})
        found = {
            name: np.divide(arm["reward_interval"], value) for name, arm in ads.get("arms")["arms"].items()
        }
    assert [*found["a"], *found["b"]] == pytest.approx([0.2065, 1, 0, 0.5615], abs=1e-4)
    assert 0 < found["c"][0] < 0.9 and found["c"][1] == pytest.approx(1)


@pytest.mark.parametrize(("n", "rate"), [(5, 0.5), (20, 0.05), (50, 0.97), (300, 0.01), (1_000, 0.3)])
def test_it_covers_the_rate_even_near_an_end(n, rate):
    clicks = (Earnings.of(Sums().add(arm_means.terms(1, None), k)) for k in range(n + 1))
    intervals = (arm_means.interval("logistic", own, n, own.deviations(n) / n) for own in clicks)
    assert 0.92 < binom.pmf(range(n + 1), n, rate) @ [low <= rate <= high for low, high in intervals] < 0.97


def test_counts_that_are_all_zero_may_still_have_a_rate():
    assert arm_means.interval("poisson", Earnings.of(Sums()), 10, 0, 2) == pytest.approx((0, 0.768), abs=1e-3)


@pytest.mark.parametrize("value", [1, 8])
def test_the_lift_of_clicks_stays_within_the_greatest_value(value):
    arms, rng = [{"name": name, "value": value} for name in "abcdefgh"], np.random.default_rng(0)
    bandit = Bandit(
        [], "logistic", seed=0, refit_growth=1e9, open_arms=True, holdout={"share": 0.5, "arm": "a"}
    )
    ends = []
    for _ in range(60):
        decision = bandit.decide({}, arms=arms)
        bandit.feedback(decision, rng.random() < (0.05 if decision.arm == "a" else 0.95))
        if (lift := bandit.lift())["interval"]:
            ends += lift["interval"]
            assert 0 <= lift["baseline_reward"] <= value
    assert -value <= min(ends) and max(ends) == value
