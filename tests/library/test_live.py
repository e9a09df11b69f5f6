"""`auto` where rewards are late, things drift, and values are as they really come."""

from collections import Counter

import numpy as np
import pytest

from gmcp_bandit import Bandit


def shares(bandit, rates, steps, rng, batch=1):
    """Plays users without covariates, whose rewards come `batch` at a time."""
    played = Counter()
    for _ in range(steps // batch):
        decisions = [bandit.decide({}) for _ in range(batch)]
        for decision in decisions:
            bandit.feedback(decision, rng.random() < rates[decision.arm])
        played.update(decision.arm for decision in decisions)
    return {arm: played[arm] / steps for arm in rates}


def whole(bandit, arm="a"):
    bandit.refit()
    return bandit.model()["arms"][arm]["whole"]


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


def test_a_shared_feature_whose_few_users_never_clicked_on_an_arm_gets_no_vast_effect():
    rng, bandit = np.random.default_rng(100), Bandit(list("abcdef"), "logistic")
    for t in range(6_000):
        arm, member = "abcdef"[t % 6], rng.random() < (0.02 if t % 6 == 0 else 0.3)
        user = {"member": member, "words": list(map(str, rng.integers(60, size=3)))}
        bandit.observe(user, arm, rng.random() < (0.05 if not member else 0 if arm == "a" else 0.2))
    assert whole(bandit)["coefficients"]["member"] > -2.5
