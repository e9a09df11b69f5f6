"""How `auto` explores where rewards are late, noisy or one-sided."""

from collections import Counter

import numpy as np
import pytest

from gmcp_bandit import Bandit
from tests.library.bandits import shares


def test_while_rewards_are_pending_it_explores_many_arms_with_exact_probabilities():
    rates = {str(k): 0.04 for k in range(30)} | {"7": 0.14}
    bandit, rng = Bandit(list(rates), "logistic", seed=0), np.random.default_rng(100)
    shares(bandit, rates, 300, rng, batch=300)
    chances, decisions = bandit.probabilities({}), [bandit.decide({}) for _ in range(20_000)]
    seen = Counter(decision.arm for decision in decisions)
    assert sum(chance > 0.01 for chance in chances.values()) >= 4
    assert all(decision.probability == pytest.approx(chances[decision.arm]) for decision in decisions)
    assert {arm: seen[arm] / 20_000 for arm in rates} == pytest.approx(chances, abs=0.012)


def test_thirty_banners_with_late_rewards():
    rates = {str(k): 0.04 for k in range(30)} | {"7": 0.14}
    runs = [(Bandit(list(rates), "logistic", seed=k), np.random.default_rng(100 + k)) for k in range(3)]
    assert np.mean([shares(bandit, rates, 15_000, rng, 1_000)["7"] for bandit, rng in runs]) > 0.7


@pytest.mark.parametrize("seed", range(6))
def test_overdispersed_counts_starve_no_arm(seed):
    bandit, rng, played = (
        Bandit(list("abc"), "poisson", seed=seed),
        np.random.default_rng(100 + seed),
        Counter(),
    )
    for _ in range(1_500):
        decision = bandit.decide({})
        bandit.feedback(decision, rng.poisson(rng.exponential(30 if decision.arm == "c" else 20)))
        played[decision.arm] += 1
    assert played["c"] > 750


@pytest.mark.parametrize("seed", range(2))
def test_a_label_that_rare_categories_decide_is_learned_for_good(seed):
    rng, bandit, wrong = np.random.default_rng(seed), Bandit(["no", "yes"], "logistic", seed=seed), []
    smells = rng.choice(8, 1_500, p=[0.45, 0.42, 0.04, 0.03, 0.02, 0.02, 0.01, 0.01])
    for smell, looks in zip(smells.tolist(), rng.integers(3, size=(1_500, 4)).tolist(), strict=True):
        decision = bandit.decide({"smell": str(smell)} | {f"look-{j}": str(v) for j, v in enumerate(looks)})
        wrong.append(decision.arm != ("no", "yes")[smell % 2])
        bandit.feedback(decision, not wrong[-1])
    assert sum(wrong[500:]) <= 6
    assert all(abs(arm["whole"]["intercept"]) < 10 for arm in bandit.model()["arms"].values())


def test_success_among_its_own_users_does_not_let_an_arm_claim_all_others():
    rng, bandit = np.random.default_rng(100), Bandit(list("abcd"), "logistic")
    centres = rng.standard_normal((4, 24))
    for t in range(160):
        arm, kind = t % 4, t % 4 if t >= 16 else (t + t // 4) % 4
        # After a few random users each, every arm meets only its own; and "a" has never failed.
        kind = 0 if arm == 0 else kind
        bandit.observe(centres[kind] + rng.normal(0, 0.7, 24), "abcd"[arm], arm == kind)
    bandit.refit()
    assert bandit.expected_rewards(centres[0])["a"] > 0.9
    assert max(bandit.expected_rewards(centre)["a"] for centre in centres[1:]) < 0.5
