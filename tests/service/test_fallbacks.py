"""What the service learns from the arms that callers gave while they could not reach it."""

from datetime import UTC, datetime, timedelta

import pytest

from gmcp_client import Client, UnavailableError
from tests.harness.commands import gmcp
from tests.harness.wires import Wire
from tests.support import Experiment, refused

WINDOW = {"reward_window_seconds": 600, "default_reward": 0}
SUMMED = {**WINDOW, "reward_aggregation": "sum"}


@pytest.fixture
def wire(server):
    with Wire(server) as wire:
        yield wire


@pytest.fixture
def client(wire, monkeypatch):
    monkeypatch.setattr("gmcp_client.clients._RESTING_SECONDS", 0.02)
    with Client(wire.url, retries=0, timeout=30, deadline=60, trust_env=False) as client:
        yield client


def learned(experiment, ids):
    """The number of samples, and the rewards of these decisions."""
    experiment.close_windows()
    rewards = [experiment.server.call("GET", f"/decisions/{id}")["reward"] for id in ids]
    return experiment.get("stats")["samples"], rewards


def ago(seconds):
    return (datetime.now(UTC) - timedelta(seconds=seconds)).isoformat()


def tell(experiment, id, seconds_ago=0, unit=None, arm="a", **fields):
    given = {"arm": arm, "covariates": {}, "time": ago(seconds_ago), "unit": unit}
    return experiment.post("/feedback", decision_id=experiment.name + id, fallback=given, **fields)


def test_200_fallbacks_with_10_clicks_teach_their_rate_however_the_clicks_come(experiment, wire, client):
    ads = experiment(family="logistic", **WINDOW)
    ids, asked = [f"{ads.name}-{i}" for i in range(200)], {"experiment": ads.name}
    with wire.cut():
        made = [client.decide({}, **asked, fallback_arm="a", unit=id, decision_id=id) for id in ids]
        ids, unclicked, made = ids[10::20], made[0], made[10::20]
        client.background.feedback(made[0], 1)
        client.background.feedback(ids[1], 1, arm="a")
        client.background.unit_feedback(ids[2], 1, **asked)
        for report in (
            lambda: client.feedback(made[3], 1),
            lambda: client.feedback(ids[4], 1, arm="a"),
            lambda: client.unit_feedback(ids[5], 1, **asked, reward_id="click"),
        ):
            with pytest.raises(UnavailableError):
                report()
    assert client.unit_feedback(ids[6], 1, **asked)["decision_id"] == made[6].decision_id
    assert client.feedback(made[7].decision_id, 1, arm="a") == "recorded"
    assert client.feedback(ids[8], 1, arm="a") == "recorded"
    assert [client.feedback(made[9], 1) for _ in range(2)] == ["recorded", "duplicate"]
    assert client.flush() and client.background.refused == 0
    assert learned(ads, [each.decision_id for each in (*made, unclicked)]) == (200, [1] * 10 + [0])
    preview = ads.server.call("POST", f"{ads.path}/preview", {"covariates": {}})
    assert preview["explanation"]["arms"]["a"]["whole"] == pytest.approx(0.05, abs=0.005)
    stats = ads.get("stats")
    assert (stats["decisions"], stats["awaiting_reward"], ads.get("lift")["decisions"]) == (0, 0, 0)


def test_orders_add_up_and_can_be_corrected_and_erased(experiment, wire, client):
    shop = experiment(**SUMMED)
    with wire.cut():
        fallback = client.decide({}, experiment=shop.name, fallback_arm="a", unit=7)
    orders = [client.feedback(fallback, 20, reward_id=order) for order in ("1", "2", "1")]
    assert orders == ["recorded", "recorded", "duplicate"]
    assert learned(shop, [fallback.decision_id]) == (1, [40])
    assert client.feedback(fallback, 20, correct=True) == "corrected"
    assert learned(shop, [fallback.decision_id]) == (1, [20])
    with wire.cut():
        client.decide({}, experiment=shop.name, fallback_arm="a", unit=7)
    client.erase_unit(7, experiment=shop.name)
    assert client.flush() and learned(shop, []) == (0, [])


def test_slots_overrides_and_deferred_fallbacks(experiment, wire, client):
    news = experiment(["a", "b", "c"], **WINDOW)
    asked = {"experiment": news.name, "fallback_arm": "b", "eligible_arms": ["a", "b", "c"]}
    with wire.cut():
        first, second = client.decide({}, **asked, slots=2).slots
        seen, _ = (client.decide({}, **asked, deferred=True) for _ in range(2))
        assert (client.shown(first), client.shown(seen)) == ("duplicate", "recorded")
    client.feedback(second, 1, arm="c", override=True)
    assert client.flush()
    assert learned(news, [each.decision_id for each in (first, second, seen)]) == (3, [0, 1, 0])
    logged = client.decision(second.decision_id)
    assert (logged["slot"], logged["arm"], logged["override_arm"]) == (2, "a", "c")


def test_a_reward_waits_for_its_notice_even_through_an_export(embedded, tmp_path):
    with Experiment(embedded, **WINDOW) as ads:
        assert tell(ads, "1", reward=1).json() == {"status": "recorded"}
        ads.refit()
        assert ads.get("stats")["samples"] == 0
        arguments = tmp_path / "log.jsonl", "--experiment", ads.name
        assert gmcp("export", *arguments, env=embedded.env).returncode == 0
    with Experiment(embedded, name=ads.name, **WINDOW):
        assert gmcp("import", *arguments, env=embedded.env).returncode == 0
        ads.refit()
        assert ads.get("stats")["samples"] == 0
        assert [tell(ads, "1").json()["status"] for _ in range(2)] == ["recorded", "duplicate"]
        assert learned(ads, [ads.name + "1"]) == (1, [1])


def test_the_callers_times_say_what_is_late(experiment):
    ads = experiment(**WINDOW)
    for id in "12":
        tell(ads, id, 3_600, unit=id)
    refused(tell(ads, "1", 3_600, unit="1", reward=1, time=ago(2_000)), 409, "window_closed")
    assert ads.post("/feedback", unit="1", reward=1).json() == {"status": "unmatched"}
    assert ads.post("/feedback", unit="2", reward=1, time=ago(3_500)).json()["status"] == "recorded"
    assert learned(ads, [ads.name + id for id in "12"]) == (2, [0, 1])


def test_in_a_sticky_experiment_a_units_fallbacks_are_one_sample(experiment, wire, client):
    shop = experiment(sticky_seconds=600, **SUMMED)
    standing = shop.decide(unit="old", eligible_arms=["b"])
    with wire.cut():
        views = [client.decide({}, experiment=shop.name, fallback_arm="a", unit="new") for _ in range(3)]
        client.decide({}, experiment=shop.name, fallback_arm="a", unit="old")
    client.feedback(views[1], 1)
    client.feedback(views[2].decision_id, 2, arm="a")
    client.unit_feedback("new", 4, experiment=shop.name)
    client.unit_feedback("old", 8, experiment=shop.name)
    assert learned(shop, [views[0].decision_id, standing["decision_id"]]) == (2, [7, 8])
    assert "repeat" not in shop.decide(unit="new")


def test_a_fallback_has_no_links_and_so_gets_no_default_where_rewards_come_by_them(experiment):
    page = experiment(reward_links={"click": 1}, **WINDOW)
    assert tell(page, "1").status_code == 200
    assert learned(page, [page.name + "1"]) == (0, [None])


def test_bad_notices_store_nothing(experiment):
    ads = experiment(family="logistic", **WINDOW)
    refused(tell(ads, "1", arm="c"), 422, "unknown_arm")
    refused(tell(ads, "1", reward=2), 422, "invalid_reward")
    refused(tell(ads, "1", reward=1, time=ago(0), seconds_ago=900), 409, "window_closed")
    refused(tell(ads, "1", reward_id="order"), 422, "invalid_request", "reward: is required")
    refused(ads.post("/feedback", fallback={"arm": "a", "covariates": {}}), 422, "invalid_request")
    refused(ads.server.http.get(f"/decisions/{ads.name}1"), 404, "unknown_decision")
    ads.decide(decision_id=ads.name + "2")
    refused(tell(ads, "2"), 409, "decision_conflict")
