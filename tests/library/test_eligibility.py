"""The covariates that are not learned from."""

import numpy as np

from gmcp_bandit import Bandit
from tests.library.bandits import whole


def test_round_off_ids_and_timestamps_are_not_learned_from():
    bandit, rng = Bandit(["a", "b"]), np.random.default_rng(100)
    for t in range(1_000):
        x = rng.normal()
        user = {
            "x": x,
            "rate": (0.3, 0.1 + 0.2)[t % 3 == 0],
            "user_id": int(rng.integers(1e7)),
            "when": 1.7e9 + 9 * t,
        }
        bandit.observe(user, "ab"[t % 2], x * (t % 2) + rng.normal())
    assert {*whole(bandit, "a")["coefficients"], *whole(bandit, "b")["coefficients"]} == {"x"}


def test_a_number_that_rises_with_the_decisions_is_a_clock_and_is_named():
    bandit = Bandit(["a"], seed=0)
    for t in range(100):
        bandit.feedback(bandit.decide({"serial": 5_000 + t, "age": t % 7}), t % 7)
    bandit.refit()
    assert [each["covariate"] for each in bandit.model()["left_out"]] == ["serial"]
