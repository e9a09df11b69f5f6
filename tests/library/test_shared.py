"""What the model of all arms gives to each."""

import numpy as np
import pytest

from gmcp_bandit import Bandit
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
