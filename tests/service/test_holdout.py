"""A change does only what was asked for, and no verdict outlives its old rule or rests on broken totals."""

import numpy as np
import pytest

from tests.harness.backends import eventually
from tests.support import NEVER_RANDOM, query, refused

HALF = {"share": 0.5, "arm": "a"}


def play(experiment, count, reward, **request):
    decisions = experiment.decide_many([{}] * count, **request)
    experiment.reward_many(decisions, [reward(decision["arm"]) for decision in decisions])
    return decisions


def codes(experiment):
    return [warning["code"] for warning in experiment.get("stats")["warnings"]]


def test_a_patch_keeps_what_it_does_not_name_and_null_clears(server, experiment):
    ads = experiment(holdout=HALF, tuning=NEVER_RANDOM | {"a": 3})
    assert ads.change(holdout={"share": 1})["holdout"] == {"share": 1, "arm": "a"}
    assert {decision["arm"] for decision in ads.decide_many([{}] * 50)} == {"a"}
    assert ads.change(holdout={"arm": "b"})["holdout"] == {"share": 1, "arm": "b"}
    assert ads.change(holdout={"arm": None})["holdout"] == {"share": 1, "arm": None}
    assert ads.change(holdout=None)["holdout"] is None
    refused(
        server.http.patch(ads.path, json={"holdout": {"arm": "a"}}), 422, "invalid_request", "holdout.share"
    )
    assert ads.change(tuning={"h": 7})["tuning"] == NEVER_RANDOM | {"a": 3, "h": 7}
    assert ads.change(tuning="auto")["tuning"] == "auto"
    refused(server.http.patch(ads.path, json={"tuning": {"h": 7}}), 422, "invalid_request", "t0")


@pytest.mark.parametrize("open_arms", [False, True])
def test_the_holdouts_arm_cannot_be_removed_and_pausing_it_warns(server, experiment, open_arms):
    ads = experiment(holdout=HALF, open_arms=open_arms)
    refused(server.http.delete(f"{ads.path}/arms/a"), 422, "invalid_request", "holdout.arm")
    server.call("PATCH", f"{ads.path}/arms/a", {"paused": True})
    assert codes(ads) == ["holdout_arm_paused"]
    assert ads.get("changes")["changes"][0]["edits"][-1] == {
        "option": "old_rule",
        "arm": None,
        "before": "a",
        "after": None,
    }
    server.call("PATCH", f"{ads.path}/arms/a", {"paused": False})
    assert codes(ads) == []


def test_a_verdict_does_not_outlive_its_old_rule(experiment):
    ads, rng = experiment(holdout=HALF), np.random.default_rng(0)

    def reward(arm):
        return rng.normal(arm == "b")

    settled = play(ads, 1_000, reward)
    waiting = ads.decide_many([{}] * 200)
    eventually(lambda: ads.get("history")["points"][-1:] and ads.get("history")["points"][-1]["interval"])
    ads.change(holdout={"share": 0.4})
    assert ads.get("lift").items() >= {"verdict": "better", "rule_changed": None}.items()

    ads.change(holdout={"arm": "b"})
    ads.reward_many(waiting, [reward(decision["arm"]) for decision in waiting])
    ads.reward(settled[0], 50, correct=True)
    for lift in (ads.get("lift"), ads.get("lift?seconds=3600"), ads.get("stats")["lift"]):
        assert lift.items() >= {"verdict": "unproven", "decisions": 0, "agreement": None}.items()
        assert "old rule has changed" in lift["reason"] and lift["rule_changed"]
    assert all(point["has_ended"] for point in ads.get("history")["points"] if point["interval"])
    play(ads, 300, reward)
    assert ads.get("lift")["baseline_reward"] == pytest.approx(1, abs=0.3)


def test_a_wild_reward_that_was_corrected_leaves_no_trace_in_any_period(server, experiment):
    ads, rng = experiment(holdout=HALF, min_exploration=1), np.random.default_rng(0)
    play(ads, 300, lambda arm: rng.normal())
    wrong = next(decision for decision in ads.decide_many([{}] * 100) if decision["arm"] == "b")
    ads.reward(wrong, 1.8e12)
    eventually(lambda: [point["rewards"] for point in ads.get("history")["points"]][-1:] == [301])
    mine = f"experiment_id = (SELECT id FROM experiments WHERE name = '{ads.name}')"
    query(server.env, f"UPDATE snapshots SET second = second - 7200 WHERE {mine} RETURNING second")
    play(ads, 300, lambda arm: rng.normal())
    ads.reward(wrong, 0.1, correct=True)
    for period, decisions in (("", 601), ("?seconds=3600", 300)):
        lift = ads.get(f"lift{period}")
        assert (lift["verdict"], lift["decisions"]) == ("unproven", decisions)
        assert 0.2 < lift["interval"][1] - lift["interval"][0] < 1.5
    low, high = ads.get("arms")["arms"]["b"]["reward_interval"]
    assert high - low == pytest.approx(3.92 / 150**0.5, rel=0.25)


@pytest.mark.parametrize("open_arms", [False, True])
def test_rewards_far_from_zero_keep_their_variance(experiment, open_arms):
    ads = experiment([] if open_arms else ["a", "b"], open_arms=open_arms, holdout={"share": 0.5})
    rng = np.random.default_rng(0)
    play(ads, 2_000, lambda arm: rng.normal(1e9), arms=["a", "b"])
    for arm in ads.get("arms")["arms"].values():
        low, high = arm["reward_interval"]
        assert high - low == pytest.approx(3.92 / arm["rewards"] ** 0.5, rel=0.1)
    assert ads.get("lift")["verdict"] == "unproven"


@pytest.mark.parametrize("deferred", [False, True])
def test_sides_that_are_not_equally_complete_give_no_verdict(server, experiment, deferred):
    ads, rng = experiment(holdout=HALF, family="logistic"), np.random.default_rng(0)
    decisions = ads.decide_many([{}] * 3_000, deferred=deferred)
    outcomes = [(decision, bool(rng.random() < 0.3)) for decision in decisions]
    is_slow = [decision["arm"] == "a" and click for decision, click in outcomes]
    ads.reward_many(
        *zip(*(pair for pair, slow in zip(outcomes, is_slow, strict=True) if not slow), strict=True)
    )
    lift = ads.get("lift")
    assert (lift["verdict"], lift["interval"], codes(ads)) == ("unproven", None, ["unbalanced_sides"])
    assert "the old rule's choices lack a reward" in lift["reason"]
    assert f'code="unbalanced_sides",experiment="{ads.name}"}} 1.0' in server.http.get("/metrics").text
    ads.reward_many(*zip(*(pair for pair, slow in zip(outcomes, is_slow, strict=True) if slow), strict=True))
    assert ads.get("lift")["interval"] and codes(ads) == []
