"""What the model of all arms gives to each."""

import numpy as np
import pytest

from gmcp_bandit import Bandit
from gmcp_bandit.terms import Role
from tests.library.bandits import whole


def test_an_arm_with_few_samples_has_the_effects_that_all_share():
    bandit, rng = Bandit(["a", "new"]), np.random.default_rng(100)
    for t, (age, noise) in enumerate(rng.normal([60, 0], [10, 1], (600, 2)).tolist()):
        bandit.observe({"age": age}, "new" if t % 200 == 0 else "a", 0.5 * age + noise)
    assert whole(bandit, "new")["coefficients"]["age"] == pytest.approx(0.5, abs=0.12)
    assert bandit.model()["shared"]["coefficients"]["age"] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(("large", "mean"), [([500] * 3, 0.6), ([1e12], 0.1)])
def test_rare_purchases_count_and_an_absurd_one_does_not(large, mean):
    bandit, rewards = Bandit(["a"]), np.r_[np.ones(300), large, np.zeros(2_700 - len(large))]
    for reward in np.random.default_rng(100).permutation(rewards):
        bandit.observe({}, "a", reward)
    assert whole(bandit)["intercept"] == pytest.approx(mean, abs=0.02)


def test_a_shared_feature_whose_few_users_never_clicked_on_an_arm_gets_no_vast_effect():
    rng, bandit = np.random.default_rng(100), Bandit(list("abcdef"), "logistic")
    for t in range(6_000):
        arm, member = "abcdef"[t % 6], rng.random() < (0.02 if t % 6 == 0 else 0.3)
        user = {"member": member, "words": list(map(str, rng.integers(60, size=3)))}
        bandit.observe(user, arm, rng.random() < (0.05 if not member else 0 if arm == "a" else 0.2))
    assert whole(bandit)["coefficients"]["member"] > -2.5


@pytest.mark.parametrize(
    ("life", "described", "has_own_terms"), [(3_000, True, True), (200, True, False), (200, False, True)]
)
def test_only_arms_that_pass_and_have_features_go_without_terms_of_their_own(life, described, has_own_terms):
    rng, bandit = np.random.default_rng(100), Bandit([], open_arms=True, seed=0)
    for t, (x, noise) in enumerate(rng.standard_normal((3_000, 2)).tolist()):
        k = t // life + t % 4
        features = {"topic": f"t{k % 2}"} if described else None
        bandit.observe({"x": x}, f"story-{k}", x * (k % 2) + noise / 2, features=features)
    bandit.refit()
    assert (
        any(term.shown.role is Role.ARM for term in bandit._policy.shared.checkpoint.effects.terms())
        == has_own_terms
    )
    if described:
        arms = [{"name": f"new-{k}", "features": {"topic": f"t{k}"}} for k in range(2)]
        expected = bandit.expected_rewards({"x": 1.0}, arms=arms)
        assert expected["new-1"] - expected["new-0"] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("is_dated", [False, True])
def test_the_arms_of_a_table_that_is_sorted_by_them_do_not_pass_and_keep_their_own_rules(is_dated):
    rng, bandit = np.random.default_rng(100), Bandit([], open_arms=True, seed=0)
    for k in range(10):
        for x, noise, time in zip(*rng.standard_normal((2, 300)), rng.uniform(0, 1e4, 300), strict=True):
            reward, given = 3 * (k == 2 and abs(x) < 0.5) + noise / 2, {"time": time} if is_dated else {}
            bandit.observe({"x": x}, f"story-{k}", reward, features={"topic": f"t{k % 2}"}, **given)
    bandit.refit()
    arms = [{"name": f"story-{k}", "features": {"topic": "t0"}} for k in (2, 4)]
    middle, side = (bandit.expected_rewards({"x": x}, arms=arms) for x in (0.0, 1.0))
    assert [*middle.values(), *side.values()] == pytest.approx([3, 0, 0, 0], abs=0.3)
