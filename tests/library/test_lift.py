"""Holdouts, the lift, and the kinds of reward, in `Bandit`."""

import numpy as np
import pytest

from gmcp_bandit import Bandit
from gmcp_bandit.errors import ConflictError, InvalidInputError

SEVERAL = {"reward_window_seconds": 60, "default_reward": 0}


def played(bandit, steps, reward, **request):
    for t in range(steps):
        decision = bandit.decide({}, **request)
        bandit.feedback(decision, reward(t, decision.arm))
    return bandit.lift()


@pytest.mark.parametrize(("lower_is_better", "difference"), [(True, -2), (False, 0)])
def test_a_gain_is_proven_in_the_callers_units(lower_is_better, difference):
    rng = np.random.default_rng(100)
    bandit = Bandit(
        ["old", "new"], seed=0, holdout={"share": 0.2, "arm": "old"}, lower_is_better=lower_is_better
    )
    lift = played(bandit, 3_000, lambda t, arm: rng.normal(138 if arm == "new" else 140, 5))
    assert (lift["against"], lift["verdict"]) == ("holdout", "better" if difference else "unproven")
    assert lift["interval"][0] < difference < lift["interval"][1]
    assert (lift["baseline_reward"], lift["baseline_decisions"] / 100) == pytest.approx((140, 6), abs=0.7)


@pytest.mark.parametrize("options", [{"min_exploration": 0.1}, {"holdout": {"share": 0.1}}])
def test_a_rising_base_rate_proves_nothing(options):
    rng, bandit = np.random.default_rng(100), Bandit(list("abc"), "logistic", seed=0, **options)
    for round in range(20):
        lift = played(bandit, 400, lambda t, arm, round=round: rng.random() < 0.05 + round / 40)
        assert lift["verdict"] == "unproven"
    assert lift["interval"][1] - lift["interval"][0] < 0.15


def test_overriding_the_hard_cases_on_one_arm_proves_nothing():
    rng, bandit = (
        np.random.default_rng(100),
        Bandit(["old", "new"], seed=0, holdout={"share": 0.5, "arm": "old"}),
    )
    for _ in range(600):
        decision, is_hard = bandit.decide({}), rng.random() < 0.3
        bandit.feedback(decision, rng.normal(-5 * is_hard), override_arm="old" if is_hard else None)
    assert (bandit.lift()["verdict"], bandit.lift()["decisions"]) == ("unproven", 600)


def test_where_the_log_cannot_tell_it_names_the_setting():
    lift = played(Bandit(["a", "b"], seed=0), 500, lambda t, arm: arm == "a")
    assert (lift["interval"], lift["verdict"]) == (None, "unproven") and "holdout" in lift["reason"]


@pytest.mark.parametrize(("rewards", "difference"), [([0.1], None), ([0], None), ([0, 1, 5], 0)])
def test_even_draws_gain_nothing_and_equal_rewards_say_so(rewards, difference):
    bandit = Bandit(["a", "b"], min_exploration=1, seed=0)
    for k in range(90):
        bandit.feedback(bandit.decide({}), rewards[k % len(rewards)])
    lift = bandit.lift()
    assert (lift["difference"], lift["verdict"]) == (difference, "unproven")
    assert ("is the same" in (lift["reason"] or "")) == (difference is None)


def test_in_shadow_mode_every_answer_is_the_old_rules():
    bandit = Bandit(["a", "b"], seed=0, holdout={"share": 1})
    for t in range(200):
        decision = bandit.decide({}, baseline_arm="ab"[t % 2])
        assert (decision.arm, decision.mode, decision.probability) == ("ab"[t % 2], "holdout", 1)
        bandit.feedback(decision, t % 2 + t % 3 / 10)
    assert bandit.decide({}, baseline_arm="a").shadow_arm == "b"
    assert bandit.lift()["agreement"] == pytest.approx(0.5, abs=0.05)
    assert "share" in bandit.lift()["reason"]


@pytest.mark.parametrize(("aggregation", "total"), [("sum", 11), ("max", 5), ("last", 1)])
def test_several_rewards_combine_and_retries_do_not(aggregation, total):
    bandit = Bandit(["a"], reward_aggregation=aggregation, **SEVERAL)
    decision = bandit.decide({})
    for reward, id in [(5, "x"), (5, "y"), (1, None), (5, "x"), (1, None)]:
        bandit.feedback(decision, reward, reward_id=id)
    with pytest.raises(ConflictError, match="reward_id"):
        bandit.feedback(decision, 9, reward_id="x")
    bandit.refit()
    assert bandit.expected_rewards({}) == pytest.approx({"a": total})


def test_a_sum_of_clicks_stays_a_click():
    bandit = Bandit(["a"], "logistic", reward_aggregation="sum", **SEVERAL)
    bandit.feedback(decision := bandit.decide({}), 1, reward_id="x")
    with pytest.raises(InvalidInputError, match="added to the earlier"):
        bandit.feedback(decision, 1, reward_id="y")


def test_a_correction_leaves_no_trace_of_the_wrong_reward():
    results = []
    for first in (3.0, 900.0):
        bandit, rng = Bandit(["a", "b"], seed=0, min_exploration=1), np.random.default_rng(100)
        decisions = [bandit.decide({"x": x}) for x in rng.normal(size=200).tolist()]
        for t, decision in enumerate(decisions):
            bandit.feedback(decision, rng.normal() if t else first)
        bandit.refit()
        bandit.feedback(decisions[0], 3.0, correct=True)
        bandit.refit()
        results.append([*bandit.expected_rewards({"x": 1}).values(), bandit.lift()["baseline_reward"]])
    assert results[0] == pytest.approx(results[1])


def test_a_wild_reward_cancels_exactly():
    lifts = []
    for first in (0.1, 1.8e12):
        bandit, rng = (
            Bandit(["a", "b"], seed=0, holdout={"share": 0.5}, min_exploration=1),
            np.random.default_rng(1),
        )
        decisions = [bandit.decide({}) for _ in range(300)]
        for t, decision in enumerate(decisions):
            bandit.feedback(decision, rng.normal() if t else first)
        bandit.feedback(decisions[0], 0.1, correct=True)
        lifts.append(bandit.lift())
    assert lifts[0] == lifts[1]


@pytest.mark.parametrize("share", [0.1, 0.5])
@pytest.mark.parametrize("slow", ["old", "new"])
def test_successes_that_are_slower_on_one_arm_prove_nothing(share, slow):
    bandit = Bandit(
        ["old", "new"], "logistic", seed=0, holdout={"share": share, "arm": "old"}, min_exploration=0.5
    )
    rng, waiting = np.random.default_rng(100), []
    for t in range(4_000):
        decision, success = bandit.decide({}), rng.random() < 0.3
        if success and decision.arm == slow:
            waiting.append((t + 1_000, decision))
        else:
            bandit.feedback(decision, success)
        while waiting and waiting[0][0] <= t:
            bandit.feedback(waiting.pop(0)[1], 1)
        assert t % 20 or bandit.lift()["verdict"] == "unproven"
    assert bandit.lift()["unbalanced"]


def test_rewards_that_go_missing_alike_raise_no_alarm_and_hide_no_gain():
    bandit = Bandit(["old", "new"], "logistic", seed=0, holdout={"share": 0.1, "arm": "old"})
    rng = np.random.default_rng(100)
    for t in range(6_000):
        decision = bandit.decide({})
        if rng.random() < 0.6:
            bandit.feedback(decision, rng.random() < (0.4 if decision.arm == "new" else 0.2))
        assert t % 20 or not bandit.lift()["unbalanced"]
    assert bandit.lift()["verdict"] == "better"
