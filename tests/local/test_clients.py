"""What a caller sees of a local client, in Python and in JavaScript."""

import time
from collections import Counter
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from gmcp_client import LocalClient, RefusedError, UnavailableError
from tests.harness.backends import eventually
from tests.local.conftest import InNode

HOLDOUT = {"holdout": {"share": 0.3, "arm": "a"}}
WINDOW = {"reward_window_seconds": 600, "default_reward": 0}


def logged(experiment, decision):
    return experiment.server.call("GET", f"/decisions/{decision.decision_id}")


def test_it_decides_as_the_service_would_and_its_decisions_are_learned_from(connect, ads):
    shop = ads(
        [{"name": "a", "payload": {"url": "/a"}}, {"name": "b", "value": 2}], **HOLDOUT, metrics={"cost": {}}
    )
    client, rng = connect(shop.server.url, [shop.name]), np.random.default_rng(0)
    for _ in range(200):
        user = {"age": rng.uniform(20, 80), "town": "大阪"}
        decision = client.decide(user, experiment=shop.name)
        reward = (decision.arm == "a") == (user["age"] > 50)
        assert decision.local and client.feedback(decision, reward, metrics={"cost": 3}) == "queued"
    assert client.flush()
    found = logged(shop, decision)
    assert (found["arm"], found["probability"], found["mode"]) == (
        decision.arm,
        decision.probability,
        decision.mode,
    )
    assert (found["covariates"], found["reward"], found["metrics"]) == (user, reward, {"cost": 3})
    assert shop.get("stats")["samples"] == shop.get("lift")["decisions"] == client.uploads.sent / 2 == 200
    shop.server.call("PUT", f"{shop.path}/pin", {"version": shop.refit()["version"]})
    client.refresh()
    for age in range(20, 81, 10):
        decision = client.decide(user := {"age": age, "town": "大阪"}, experiment=shop.name)
        preview = shop.server.call("POST", f"{shop.path}/preview", {"covariates": user})
        assert decision.probability == pytest.approx(
            preview["explanation"]["arms"][decision.arm]["probability"], abs=1e-9
        )
        assert decision.model_version == preview["model_version"] > 0
    assert client.decide({}, experiment=shop.name, eligible_arms=["a"]).payload == {"url": "/a"}


def test_a_unit_has_the_side_that_the_service_gives_it(connect, ads):
    shop, units = ads(**HOLDOUT), [*range(30), *(f"Zoë {k}" for k in range(30))]
    client = connect(shop.server.url, [shop.name])
    ours = [client.decide({}, experiment=shop.name, unit=unit).mode == "holdout" for unit in units]
    assert ours == [shop.decide(unit=unit)["mode"] == "holdout" for unit in units] and any(ours)
    assert client.flush() and len(shop.get("units/7")["decisions"]) == 2


def test_slots_among_its_own_arms_are_logged_shown_corrected_and_erased_as_any(connect, ads):
    news = ads([{"name": "old", "paused": True}, "a"], open_arms=True, **WINDOW)
    client = connect(news.server.url, [news.name])
    offer = ["old", "a", {"name": "story", "features": {"topic": "sport"}, "value": 3}]
    first, second = client.decide({"x": 1}, experiment=news.name, arms=offer, slots=3, deferred=True).slots
    story, other = sorted((first, second), key=lambda slot: slot.arm != "story")
    client.shown(story)
    client.feedback(story, 1)
    client.feedback(story, 0.5, correct=True, reason="refunded")
    assert client.flush() and client.uploads.refused == 0
    found = logged(news, story)
    assert (found["reward"], found["deferred"]) == (0.5, False)
    assert [(arm["name"], arm["value"]) for arm in found["arms"]] == [("a", 1), ("story", 3)]
    assert found["arms"][1]["features"] == {"topic": "sport"}
    assert logged(news, other)["deferred"] and news.get("stats")["decisions"] == 1
    news.server.call("DELETE", f"/decisions/{first.decision_id}")
    assert news.server.http.get(f"/decisions/{second.decision_id}").status_code == 404


def test_a_retry_under_the_callers_own_id_gets_the_same_arm_in_any_process(connect, ads):
    shop = ads(list("abcdef"))
    clients = connect(shop.server.url, [shop.name]), LocalClient(shop.server.url, [shop.name])
    ids = [f"{shop.name}/{k}" for k in range(20)]
    with clients[1]:
        ours, theirs = (
            [c.decide({}, experiment=shop.name, decision_id=id).arm for id in ids] for c in clients
        )
        assert ours == theirs and len(set(ours)) > 2
        assert clients[0].feedback(ids[0], 1, arm=ours[0]) == "recorded"
    assert clients[0].flush() and shop.get("stats")["decisions"] == 20


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"sticky_seconds": 60}, "sticky_seconds"),
        ({"arms": [{"name": "a", "max_decisions": 99}, "b"]}, "max_decisions"),
        ({"burn_in": 99}, "burn_in"),
        ({"reward_links": {"click": 1}}, "reward_links"),
    ],
)
def test_what_needs_the_database_goes_to_the_service_and_is_said_once(connect, ads, options, word):
    shop = ads(**options)
    client = connect(shop.server.url, [shop.name])
    decisions = [client.decide({}, experiment=shop.name, unit=k) for k in range(3)]
    assert not any(decision.local for decision in decisions) and shop.get("stats")["decisions"] == 3
    assert client.feedback(decisions[0], 1) == "recorded"
    assert [word in warning for warning in client.warnings()] == [True]


def test_a_bad_request_gets_the_services_own_refusal(connect, ads):
    shop = ads()
    client = connect(shop.server.url, [shop.name])
    with pytest.raises(RefusedError, match="is not an arm"):
        client.decide({}, experiment=shop.name, eligible_arms=["c"])
    with pytest.raises(RefusedError, match="nobody"):
        connect(shop.server.url, ["nobody"])
    assert client.decide({}, experiment=shop.name, explain=True).explanation
    assert not client.decide([1, 2], experiment=shop.name).local
    client.refresh()
    assert client.decide([1, 2], experiment=shop.name).local
    with pytest.raises(RefusedError, match="has 3 numbers"):
        client.decide([1, 2, 3], experiment=shop.name)
    client.feedback(client.decide({}, experiment=shop.name), metrics={"misspelt": 1})
    assert client.flush() and client.uploads.refused == 1 and "misspelt" in client.warnings()[-1]


def test_a_pause_a_stop_a_date_and_a_deletion_reach_it_unasked(connect, ads):
    shop = ads(list("abc"), **HOLDOUT)
    client = connect(shop.server.url, [shop.name])

    def given():
        return {
            (each.arm, each.local) for each in (client.decide({}, experiment=shop.name) for _ in range(60))
        }

    shop.server.call("PATCH", f"{shop.path}/arms/b", {"paused": True})
    eventually(lambda: given() == {("a", True), ("c", True)})
    ends_at = time.time() + 0.5
    shop.server.call(
        "PATCH", f"{shop.path}/arms/c", {"ends_at": datetime.fromtimestamp(ends_at, UTC).isoformat()}
    )
    client.refresh()
    # Node's clock counts whole milliseconds, and so may not have reached the date at that very moment.
    time.sleep(max(ends_at + 0.02 - time.time(), 0))
    assert {arm for arm, _ in given()} == {"a"}
    shop.change(arms=list("abc"), holdout={"share": 1, "arm": "b"})
    eventually(lambda: given() == {("b", True)})
    assert client.flush() and client.uploads.refused == 0
    shop.server.call("DELETE", shop.path)
    with pytest.raises(RefusedError):
        eventually(lambda: not given())


def test_it_keeps_an_arms_share(connect, ads):
    shop = ads([{"name": "a", "max_share": 0.1}, "b"])
    client = connect(shop.server.url, [shop.name])
    assert 30 < Counter(client.decide({}, experiment=shop.name).arm for _ in range(600))["a"] < 100


def test_status_shows_the_clients_until_they_close(connect, ads):
    shop = ads()
    clients = [connect(shop.server.url, [shop.name]) for _ in range(2)]
    found = shop.server.call("GET", "/status")["local"][shop.name]
    assert (found["clients"], found["dropped"]) == (2, 0) and found["stalest_seconds"] < 60
    clients[0].close()
    assert shop.server.call("GET", "/status")["local"][shop.name]["clients"] == 1


def test_pythons_data_types_are_decided_locally_and_logged_as_they_were(ads):
    shop, user = ads(), {"tags": ["x"], "age": np.float32(3)}
    with LocalClient(shop.server.url, [shop.name]) as client:
        made = [
            client.decide(covariates, experiment=shop.name, eligible_arms=("a", "b"))
            for covariates in (user, pd.Series({"age": 3, "town": np.nan}))
        ]
        user["tags"].append("later")
        with pytest.raises(ValueError):
            client.decide({"age": float("nan")}, experiment=shop.name)
        with pytest.raises(TypeError, match="eligible"):
            client.decide({}, experiment=shop.name, eligible=["a"])
    assert all(decision.local for decision in made)
    assert [logged(shop, each)["covariates"] for each in made] == [
        {"tags": ["x"], "age": 3},
        {"age": 3, "town": None},
    ]


def test_the_plain_client_in_javascript_falls_back_and_tells_of_it_later(ads, wire, stack):
    shop = ads(**WINDOW)
    stack.callback((client := InNode(wire.url, None, retries=0)).close)
    asked = client.decide({"x": 1}, experiment=shop.name, unit="ann", slots=2)
    assert (
        not asked.local
        and client.unit_feedback("ann", 2, experiment=shop.name, arm=asked.arm)["status"] == "recorded"
    )
    with wire.cut():
        with pytest.raises(UnavailableError):
            client.decide({}, experiment=shop.name)
        fallbacks = [client.decide({"x": 1}, experiment=shop.name, fallback_arm="b") for _ in range(5)]
        client.feedback(fallbacks[0], 1)
    assert {(each.arm, each.fallback) for each in fallbacks} == {("b", True)} and client.flush()
    assert [logged(shop, each)["reward"] for each in (asked, *fallbacks[:2])] == [2, 1, None]
    assert client.report("stats", shop.name)["decisions"] == 2
    with pytest.raises(ValueError, match="eligibleArm: is not an option"):
        client.decide({}, eligible_arm=["a"])
