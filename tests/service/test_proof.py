"""Holdouts, the lift, rewards as they really come, and the warnings about them."""

import json

import numpy as np
import pytest

from gmcp_bandit import Client
from tests.harness.backends import eventually
from tests.harness.commands import gmcp
from tests.harness.processes import Server
from tests.support import Experiment, refused

WINDOW = {"reward_window_seconds": 3_600, "default_reward": 0}


def codes(experiment):
    return [warning["code"] for warning in experiment.get("stats")["warnings"]]


def test_from_shadow_mode_to_a_proven_gain(server, experiment):
    ads, rng = (
        experiment(["old", "new"], family="logistic", holdout={"share": 1}, **WINDOW),
        np.random.default_rng(0),
    )

    def play(**request):
        decisions = ads.decide_many([{}] * 1_000, **request)
        clicked = [d for d in decisions if rng.random() < {"old": 0.2, "new": 0.5}[d["arm"]]]
        ads.reward_many(clicked, [1] * len(clicked))
        return decisions

    assert {(d["arm"], d["mode"], d["probability"]) for d in play(baseline_arm="old")} == {
        ("old", "holdout", 1)
    }
    ads.close_windows()
    assert (lift := ads.get("lift"))["interval"] is None and "share" in lift["reason"]
    assert lift["agreement"] == pytest.approx(0.5, abs=0.06)
    ads.change(holdout={"share": 0.3, "arm": "old"})
    play()
    assert ads.get("lift")["decisions"] == 0
    ads.close_windows()
    assert {d["shadow_arm"] for d in play() if d["mode"] == "holdout"} >= {"new"}
    ads.close_windows()
    lift, stats = ads.get("lift"), ads.get("stats")
    assert lift.items() >= {"against": "holdout", "verdict": "better", "decisions": 2_000}.items()
    assert lift["baseline_reward"] == pytest.approx(0.2, abs=0.05)
    assert (stats["reward"]["lift"], stats["reward"]["interval"]) == (lift["difference"], lift["interval"])
    assert (
        f'gmcp_lift_verdict{{against="holdout",experiment="{ads.name}"}} 1.0'
        in server.http.get("/metrics").text
    )
    eventually(lambda: ads.get("history")["points"][-1]["lift"] == lift["difference"])
    assert ads.get("lift?seconds=3600") == lift
    eventually(lambda: ads.get("lift?seconds=0.1")["decisions"] == 0)


def test_several_rewards_within_a_window(server, experiment):
    shop = experiment(["a"], reward_aggregation="sum", **WINDOW)
    decision = shop.decide()
    sent = [(1, "click"), (40, "sale"), (40, "sale"), (40, "another")]
    statuses = [shop.reward(decision, reward, reward_id=id).json()["status"] for reward, id in sent]
    assert statuses == ["recorded", "recorded", "duplicate", "recorded"]
    refused(shop.reward(decision, 2, reward_id="click"), 409, "reward_conflict")
    assert shop.get("stats").items() >= {"awaiting_reward": 0, "samples": 0}.items()
    assert shop.close_windows()["arms"]["a"]["whole"]["intercept"] == pytest.approx(81)
    assert shop.reward(decision, 40, reward_id="sale").json() == {"status": "duplicate"}
    refused(shop.reward(decision, 5, reward_id="late"), 409, "window_closed", "correct")


def test_a_correction_reaches_models_and_totals_and_deletes_no_version(server, experiment):
    clinic = experiment(["a"], **WINDOW)
    wrong, silent = clinic.decide(), clinic.decide()
    clinic.reward(wrong, 1_400)
    clinic.close_windows()
    versions = clinic.get("versions")["versions"]
    with Client(server.url) as client:
        assert client.feedback(wrong["decision_id"], 140, correct=True, reward_id="first") == "corrected"
        assert client.feedback(silent["decision_id"], 120, correct=True) == "corrected"
        assert client.feedback(wrong["decision_id"], 150, correct=True) == "corrected"
        assert client.feedback(wrong["decision_id"], 140, correct=True, reward_id="first") == "duplicate"
    assert clinic.reward(wrong, 1_400).json() == {"status": "duplicate"}
    assert clinic.refit()["arms"]["a"]["whole"]["intercept"] == pytest.approx(135)
    stats, logged = clinic.get("stats"), server.call("GET", f"/decisions/{wrong['decision_id']}")
    assert (stats["reward"]["mean_reward"], stats["samples"], stats["awaiting_reward"]) == (135, 2, 0)
    assert (logged["reward"], [correction["reward"] for correction in logged["corrections"]]) == (
        150,
        [1_400, 140],
    )
    assert clinic.get("versions")["versions"][-len(versions) :] == versions


def test_a_deferred_decision_counts_once_it_is_shown(server, experiment):
    ads = experiment(["a"], **WINDOW)
    _, shown, clicked = ads.decide_many([{}] * 3, deferred=True)
    ads.close_windows()
    assert ads.get("stats").items() >= {"decisions": 0, "samples": 0, "awaiting_reward": 0}.items()
    with Client(server.url) as client:
        assert [client.shown(shown["decision_id"]) for _ in range(2)] == ["recorded", "duplicate"]
    ads.reward(clicked, 1)
    assert ads.close_windows()["arms"]["a"]["whole"]["intercept"] == pytest.approx(0.5)
    assert ads.get("stats").items() >= {"decisions": 2, "samples": 2, "awaiting_reward": 0}.items()
    refused(server.http.post("/decisions/none/shown"), 404, "unknown_decision")


def test_open_windows_go_through_an_export(server, experiment, tmp_path):
    ads = experiment(["a"], family="logistic", **WINDOW)
    for is_settled in (True, False):
        ads.reward_many(ads.decide_many([{}] * 100)[10::20], [1] * 5)
        if is_settled:
            ads.close_windows()
    gmcp("export", tmp_path / "log.jsonl", "--experiment", ads.name, env=server.env)
    report = json.loads(gmcp("evaluate", tmp_path / "log.jsonl", "--policy", "logged", "--json").stdout)
    assert (report["samples"], report["policies"]["logged"]["snips"]) == (100, 0.05)
    gmcp(
        "import",
        tmp_path / "log.jsonl",
        "--experiment",
        "copy",
        env=(env := {"GMCP_DATA_DIR": str(tmp_path / "s")}),
    )
    with Server(env=env) as restored:
        restored.env = env
        copy = Experiment(restored, ["a"], "copy", **WINDOW)
        assert copy.get("stats")["samples"] == 100
        assert copy.close_windows()["arms"]["a"]["whole"]["intercept"] == pytest.approx(
            np.log(5 / 95), abs=0.01
        )
        assert copy.get("stats")["samples"] == 200


def test_states_that_can_only_be_mistakes(embedded, stack):
    ads, clinic = (stack.enter_context(Experiment(embedded)) for _ in range(2))
    decisions = ads.decide_many([{}] * 300)
    assert codes(ads) == ["no_feedback"]
    ads.reward_many(decisions[:20], [1] * 20)
    assert codes(ads) == ["only_positive_rewards"]
    assert (
        f'gmcp_warning{{code="only_positive_rewards",experiment="{ads.name}"}} 1.0'
        in embedded.http.get("/metrics").text
    )
    embedded.await_line(f"default_reward of 0.*{ads.name}")
    ads.change(reward_window_seconds=0.001, default_reward=0)
    assert codes(ads) == []

    clinic.change(reward_window_seconds=3_600)
    clinic.reward_many(clinic.decide_many([{}] * 300)[:20], range(120, 140))
    assert codes(clinic) == []
    hasty = stack.enter_context(Experiment(embedded, reward_window_seconds=1e-6))
    hasty.reward_many(hasty.decide_many([{}] * 30), range(30))
    assert codes(hasty) == ["mostly_late"]


def test_altered_rewards_are_counted(experiment):
    shop = experiment(["a"])
    shop.observe([({}, "a", t % 3) for t in range(200)] + [({}, "a", 1e12)])
    shop.refit()
    assert shop.get("stats")["altered"] == {"rewards": 1, "covariates": 0}


def test_types_and_warnings(server, experiment, caplog):
    clinic = experiment(covariate_types={"weight": "number"})
    assert "warnings" not in clinic.decide({"age": 61, "weight": "70"})
    refused(
        clinic.post("/decide", covariates={"weight": "heavy"}), 422, "invalid_covariates", "weight", "number"
    )
    with Client(server.url) as client:
        answers = [client.decide({"age": "61"}, experiment=clinic.name) for _ in range(3)]
    assert [[w["code"] for w in answer.warnings] for answer in answers] == [["number_as_text"]] * 3
    assert len([record for record in caplog.records if "'age'" in record.getMessage()]) == 1
    assert (
        clinic.post("/feedback", arm="a", reward=1, covariates={"Age": 1}).json()["warnings"][0]["covariate"]
        == "Age"
    )
    assert clinic.get("stats")["covariate_warnings"] == {"number_as_text": 3, "misspelt_name": 1}
    clinic.change(covariate_types={"age": "number"})
    assert "warnings" not in clinic.decide({"age": "61"})
    assert codes(clinic) == ["misspelt_name"]
