"""Windows, changing arms, versions and erasure."""

import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.backends import eventually
from tests.support import ALWAYS_RANDOM, NEVER_RANDOM, Experiment, refused, stored_anywhere


def test_every_sample_waits_for_its_window(experiment):
    ads = experiment(family="logistic", reward_window_seconds=3600, default_reward=0)
    clicked = ads.decide()
    assert ads.reward(clicked, 1).json() == {"status": "recorded"}
    assert ads.reward(clicked, 1).json() == {"status": "duplicate"}
    assert ads.refit()["version"] == ads.get("stats")["samples"] == 0


def test_silence_becomes_the_default_and_racing_clicks_count_once(server, experiment):
    ads = experiment(["a"], family="logistic", reward_window_seconds=1, default_reward=0)
    silent, *decisions = ads.decide_many([{}] * 161)
    started = time.monotonic()

    def click(place):
        time.sleep(max(0, started + place / 80 - time.monotonic()))
        return ads.reward(decisions[place], 1).status_code

    with ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(click, range(160)))
    stats = eventually(lambda: (s := ads.get("stats"))["samples"] == 161 and s)
    assert set(statuses) == {200, 409}
    assert stats["arms"]["a"]["total_reward"] == stats["feedback"]["recorded"] == statuses.count(200)
    assert stats["feedback"]["late"] == stats["feedback"]["defaulted"] - 1 == statuses.count(409)
    logged = [server.call("GET", f"/decisions/{d['decision_id']}")["reward"] for d in decisions]
    assert logged == [status == 200 for status in statuses]
    refused(ads.reward(silent, 1), 409, "window_closed", "window")
    assert ads.reward(decisions[statuses.index(200)], 1).json() == {"status": "duplicate"}


def test_without_a_default_an_overdue_outcome_still_joins(experiment):
    clinic = experiment(reward_window_seconds=1e-6)
    assert clinic.reward(clinic.decide(), 1).json() == {"status": "recorded"}
    stats = clinic.get("stats")
    assert (stats["samples"], stats["feedback"]["overdue"]) == (1, 1)


def test_arms_are_paused_removed_and_repriced_with_their_history_kept(experiment):
    ads = experiment(tuning=NEVER_RANDOM)
    ads.observe([({}, "a", 2), ({}, "b", 1)])
    ads.refit()
    pending = ads.decide()
    steps = [
        (["a", "b"], "a"),
        ([{"name": "a", "paused": True}, "b"], "b"),
        (["b"], "b"),
        (["a", {"name": "b", "value": 3}], "b"),
        (["b", "a"], "a"),
    ]
    for arms, best in steps:
        ads.change(arms=arms)
        assert ads.decide()["arm"] == best
        assert ads.reward(pending, 2).is_success
    assert ads.refit()["arms"]["a"]["whole"]["samples"] == 2


def test_put_replaces_patch_merges_and_the_family_is_fixed(server, experiment):
    ads = experiment(family="logistic", min_exploration=0.2)
    shown = server.call("GET", ads.path)
    assert server.http.put(ads.path, json=shown).status_code == 200
    assert shown in server.call("GET", "/experiments")["experiments"]
    assert ads.change(retention_days=9) == shown | {"retention_days": 9}
    assert server.call("PUT", ads.path, {"arms": ["a", "b"]}) == shown | {"min_exploration": 0}
    refused(server.http.patch(ads.path, json={"family": "linear"}), 409, "family_fixed", "stored rewards")


def test_changed_options_refit_from_the_stored_samples(experiment):
    ads = experiment()
    ads.observe(({"x": i % 2}, "a", (i % 2) * (1 if i < 200 else -1)) for i in range(250))
    assert ads.refit()["arms"]["a"]["whole"]["samples"] > 50
    for options in ({"max_samples_per_arm": 50}, {"tuning": NEVER_RANDOM}, {"tuning": "auto"}):
        ads.change(**options)
        fit = ads.refit()["arms"]["a"]["whole"]
        assert (fit["samples"], fit["coefficients"]["x"]) == pytest.approx((50, -1), abs=0.05)


def test_an_arm_added_at_100_000_is_explored_and_wins_where_it_is_best(production):
    with Experiment(production) as ads:
        ads.observe(({"x": i // 2 % 2}, "ab"[i % 2], 0.5 + (i % 7 - 3) / 10) for i in range(100_000))
        ads.refit()
        ads.change(arms=["a", "b", "new"])
        assert ads.decide(explain=True)["explanation"]["arms"]["new"]["probability"] == pytest.approx(1 / 3)
        users = [{"x": i % 2} for i in range(40)]
        for _ in range(8):
            decisions = ads.decide_many(users)
            ads.reward_many(
                decisions,
                [x["x"] if d["arm"] == "new" else 0.5 for x, d in zip(users, decisions, strict=True)],
            )
            ads.refit()
        chosen = [Counter(d["arm"] for d in ads.decide_many([{"x": x}] * 200))["new"] for x in (0, 1)]
        assert chosen[0] < 10 and chosen[1] > 190


def test_a_pinned_version_decides_until_it_is_unpinned(server, experiment):
    ads = experiment(tuning=NEVER_RANDOM)
    ads.observe([({}, "a", 2), ({}, "b", 1)])
    old = ads.refit()
    ads.observe([({}, "b", 9)])
    ads.refit()
    refused(server.http.put(f"{ads.path}/pin", json={"version": 999}), 404, "unknown_version")
    assert old["version"] in [entry["version"] for entry in ads.get("versions")["versions"]]
    assert ads.get(f"model?version={old['version']}")["arms"] == old["arms"]
    server.call("PUT", f"{ads.path}/pin", {"version": old["version"]})
    ads.observe([({}, "b", 9)])
    assert ads.refit()["arms"] == old["arms"]
    assert ads.decide().items() >= {"arm": "a", "model_version": old["version"]}.items()
    server.call("DELETE", f"{ads.path}/pin")
    assert ads.decide()["arm"] == "b"
    assert ads.get("model")["arms"]["b"]["whole"]["samples"] == 3


def test_an_erased_sample_leaves_no_trace(server, experiment):
    clinic, secret = experiment(["a"]), uuid.uuid4().hex
    clinic.observe(({"x": i % 3}, "a", i % 3) for i in range(20))
    decisions = clinic.decide_many([{"x": 1, "disease": secret}] * 3)
    before = clinic.refit()["arms"]
    clinic.reward_many(decisions, [6] * 3)
    assert f"disease={secret}" in clinic.refit()["arms"]["a"]["whole"]["coefficients"]
    assert stored_anywhere(server.env, secret)
    for decision in decisions:
        assert server.http.delete(f"/decisions/{decision['decision_id']}").status_code == 204
    assert clinic.refit()["arms"]["a"]["whole"]["coefficients"] == pytest.approx(
        before["a"]["whole"]["coefficients"]
    )
    assert clinic.get("stats").items() >= {"decisions": 0, "samples": 20, "awaiting_reward": 0}.items()
    refused(clinic.reward(decisions[0], 6), 404, "unknown_decision")
    assert not stored_anywhere(server.env, secret)


def test_retention_erases_unasked(server, experiment):
    clinic, secret = experiment(tuning=ALWAYS_RANDOM), uuid.uuid4().hex
    decisions = clinic.decide_many([{"name": secret}] * 10)
    clinic.reward_many(decisions[:8], [1] * 8)
    clinic.change(retention_days=1)
    assert sum(arm["whole"]["samples"] for arm in clinic.refit()["arms"].values()) == 8
    clinic.change(retention_days=1e-7)
    eventually(lambda: not any(arm["whole"]["samples"] for arm in clinic.get("model")["arms"].values()))
    assert clinic.get("stats").items() >= {"decisions": 0, "samples": 0}.items()
    assert not stored_anywhere(server.env, secret)


def test_a_deleted_experiment_takes_everything_with_it(server, experiment):
    ads, secret = experiment(), uuid.uuid4().hex
    ads.reward(ads.decide([1, 2], decision_id=secret), 1)
    ads.refit()
    assert server.http.delete(ads.path).status_code == 204
    refused(ads.post("/decide", covariates=[1, 2]), 404, "unknown_experiment")
    assert not stored_anywhere(server.env, secret)
    again = experiment(["c"], name=ads.name)
    assert again.decide([1], decision_id=secret).items() >= {"arm": "c", "model_version": 0}.items()


def test_an_experiment_over_its_features_takes_only_those_in_use(experiment):
    ads = experiment(["a"], max_features=50)
    ads.observe(({"x": i % 2, "id": f"u{i}"}, "a", i % 2) for i in range(100))
    ads.refit()
    refused(
        ads.post("/decide", covariates={"x": 1, "id": "new"}),
        422,
        "too_many_features",
        "id=new",
        "max_features",
    )
    assert ads.decide({"x": 1})["arm"] == "a"
