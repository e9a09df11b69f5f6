import uuid

import numpy as np
import pytest

from gmcp_bandit import Bandit
from tests.harness.backends import eventually
from tests.support import ALWAYS_RANDOM, NEVER_RANDOM, refused


def test_a_decision_is_logged_and_its_reward_joins_it(server, experiment):
    ads = experiment(family="logistic")
    decision = ads.decide({"query": "shoes"}, decision_id=(id := f"a/b c?#%{uuid.uuid4()}\n"))
    assert decision | {"arm": 0} == {
        "decision_id": id,
        "experiment": ads.name,
        "arm": 0,
        "probability": 0.5,
        "mode": "random",
        "model_version": 0,
    }
    path = "/decisions/" + "".join(f"%{byte:02X}" for byte in id.encode())
    assert (
        server.call("GET", path).items()
        >= (decision | {"reward": None, "covariates": {"query": "shoes"}}).items()
    )
    assert ads.reward(decision, 1).json() == {"status": "recorded"}
    assert ads.reward(decision, True).json() == {"status": "duplicate"}
    refused(ads.reward(decision, 0), 409, "reward_conflict", "reward")
    assert server.call("GET", path)["reward"] == 1
    assert (
        ads.get("stats").items()
        >= {"decisions": 1, "samples": 1, "random_samples": 1, "awaiting_reward": 0}.items()
    )


def test_a_repeated_id_gets_the_first_answer_or_a_conflict(experiment):
    ads, other, id = experiment(list("abcdefgh")), experiment(), uuid.uuid4().hex
    request = {"decision_id": id, "covariates": {"x": 1, "y": 2}, "eligible_arms": list("abcdefg")}
    first = ads.post("/decide", **request).json()
    assert [ads.post("/decide", **request | {"covariates": {"y": 2.0, "x": 1}}).json() for _ in range(5)] == [
        first
    ] * 5
    for change in (
        {"covariates": {"x": 2}},
        {"eligible_arms": None},
        {"experiment": other.name, "eligible_arms": None},
    ):
        refused(ads.post("/decide", **request | change), 409, "decision_conflict", id)
    ads.change(arms=["h"])
    assert ads.post("/decide", **request).json() == first
    assert ads.get("stats")["decisions"] == 1


def test_a_bad_item_spoils_no_other(server, experiment):
    ads, id = experiment(), uuid.uuid4().hex
    good = {"experiment": ads.name, "covariates": [1, 2], "decision_id": id}
    bad = [
        7,
        good | {"covariates": [1], "decision_id": None},
        good | {"experiment": "none"},
        good | {"covariates": [3, 4]},
    ]
    results = server.call("POST", "/decide/batch", {"requests": [good, *bad, good]})["results"]
    assert [result.get("status") for result in results] == [None, 422, 422, 404, 409, None]
    assert results[0] == results[-1]
    rewards = [
        {"decision_id": i, "reward": r} for i, r in [("none", 1), (id, "x"), (id, 1), (id, 1), (id, 2)]
    ]
    results = server.call("POST", "/feedback/batch", {"requests": rewards})["results"]
    assert [result["status"] for result in results] == [404, 422, "recorded", "duplicate", 409]
    assert ads.get("stats").items() >= {"decisions": 1, "samples": 1}.items()


def test_an_override_joins_the_given_arms_whole_set_only(server, experiment):
    doses = experiment(tuning=ALWAYS_RANDOM)
    decision = doses.decide(eligible_arms=["a"])
    refused(doses.reward(decision, 1, arm="b"), 409, "arm_conflict", "override")
    refused(doses.reward(decision, 1, arm="z", override=True), 422, "unknown_arm", "'z'")
    assert [doses.reward(decision, 1, arm="b", override=True).json()["status"] for _ in range(2)] == [
        "recorded",
        "duplicate",
    ]
    arms = doses.refit()["arms"]
    assert [arms[arm][which]["samples"] for arm in "ab" for which in ("random", "whole")] == [0, 0, 0, 1]
    assert (
        server.call("GET", f"/decisions/{decision['decision_id']}").items()
        >= {"arm": "a", "override_arm": "b"}.items()
    )
    assert doses.get("evaluation")["samples"] == 0


def test_an_observation_with_an_id_is_safe_to_retry(experiment):
    ads = experiment()
    seen = {"arm": "a", "reward": 2, "covariates": {"x": 1}, "observation_id": uuid.uuid4().hex}
    assert [ads.post("/feedback", **seen).json()["status"] for _ in range(2)] == ["recorded", "duplicate"]
    refused(ads.post("/feedback", **seen | {"reward": 3}), 409, "decision_conflict")
    assert ads.get("stats").items() >= {"decisions": 0, "samples": 1, "random_samples": 0}.items()


@pytest.mark.parametrize("tuning", ["auto", {"t0": 5, "h": 2, "lambda1": 0.2, "lambda2": 0.5}])
def test_the_service_learns_the_very_models_that_bandit_does(experiment, tuning):
    rng, ads, bandit = np.random.default_rng(0), experiment(tuning=tuning), Bandit(["a", "b"], tuning=tuning)
    for _ in range(4):
        users = [{"x": rng.normal(), "z": rng.normal(), "city": str(rng.integers(5))} for _ in range(60)]
        decisions = ads.decide_many(users)
        rewards = [
            x["x"] * (2 if d["arm"] == "a" else -1) + rng.normal()
            for x, d in zip(users, decisions, strict=True)
        ]
        ads.reward_many(decisions, rewards)
        for x, d, reward in zip(users, decisions, rewards, strict=True):
            bandit.observe(x, d["arm"], reward, randomised=d["mode"] == "random")
        served = ads.refit()
    bandit.refit()
    for arm, fits in bandit.model()["arms"].items():
        assert served["arms"][arm]["tuning"] == pytest.approx(fits["tuning"], abs=1e-3)
        for which in ("random", "whole"):
            for key, value in fits[which].items():
                assert served["arms"][arm][which][key] == pytest.approx(value, abs=1e-3)
    explained = ads.decide({"x": 1}, explain=True)["explanation"]["arms"]
    assert {arm: why["probability"] for arm, why in explained.items()} == pytest.approx(
        bandit.probabilities({"x": 1})
    )
    assert explained["a"]["features"] == pytest.approx({"x": 2}, abs=0.3)


def test_models_follow_feedback_unasked_and_read_each_row_once(experiment):
    ads = experiment(tuning=NEVER_RANDOM)
    for total in (100, 200, 300):
        ads.observe(({"x": i % 2}, "b", 5 * (i % 2)) for i in range(100))
        eventually(lambda total=total: ads.get("model")["arms"]["b"]["whole"]["samples"] == total)
    eventually(lambda: ads.decide({"x": 1})["probability"] == 1)
    assert ads.get("stats")["refits"]["rows_read"] == 300


def test_a_preview_logs_nothing(server, experiment):
    ads = experiment()
    assert (
        server.call("POST", f"{ads.path}/preview", {"covariates": [1], "eligible_arms": ["b"]})["arm"] == "b"
    )
    assert ads.get("stats")["decisions"] == 0
    assert ads.decide([1, 2])["mode"] == "random"


def test_live_evaluation_and_lift_cover_the_truth(experiment):
    rng, ads = (
        np.random.default_rng(0),
        experiment([{"name": "a", "value": 2}, "b"], family="logistic", min_exploration=0.3),
    )
    for _ in range(6):
        users = [{"x": int(x)} for x in rng.integers(2, size=500)]
        decisions = ads.decide_many(users)
        chances = [0.1 + 0.7 * (x["x"] == (d["arm"] == "a")) for x, d in zip(users, decisions, strict=True)]
        ads.reward_many(decisions, (rng.random(500) < chances).tolist())
        ads.refit()
    policies, reward = ads.get("evaluation")["policies"], ads.get("stats")["reward"]
    for name, truth in {"uniform": 0.675, "always:a": 0.9, "always:b": 0.45}.items():
        assert policies[name]["snips"] == pytest.approx(truth, abs=0.1)
    assert policies["logged"]["snips"] == pytest.approx(reward["mean_reward"])
    assert 0 < reward["interval"][0] < reward["lift"] < reward["interval"][1]
    assert reward["random_reward"] == pytest.approx(0.675, abs=0.1)
    eventually(
        lambda: ads.get("history")["points"][-1]["mean_reward"] == pytest.approx(reward["mean_reward"])
    )
