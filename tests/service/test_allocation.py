"""Dates, stocks, bounded shares, payloads and the burn-in, in the service."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import httpx
import numpy as np
import pytest

from gmcp_bandit import Client
from tests.harness.commands import gmcp
from tests.harness.processes import Server
from tests.support import Experiment, refused


def arms(**options):
    return [{"name": name, **own} for name, own in options.items()]


def change_arm(shop, arm, **options):
    return shop.server.http.patch(f"{shop.path}/arms/{arm}", json=options)


def given(decisions):
    return Counter(slot["arm"] for d in decisions for slot in d.get("slots", [d]))


def test_dates_bind_at_their_moment(experiment):
    ads, moment = experiment(["house"]), datetime.now(UTC) + timedelta(seconds=1.5)
    with Client(ads.server.url) as client:
        client.put_arm("old", experiment=ads.name, ends_at=moment)
        client.put_arm("new", experiment=ads.name, starts_at=moment)
    assert [arm["state"] for arm in ads.get("arms")["arms"].values()] == ["running", "running", "not_started"]
    made = []
    while datetime.now(UTC) < moment + timedelta(seconds=0.1):
        made.append(ads.decide(arms=["house", "old", "new"], slots=3)["decision_id"])
    logged = [ads.server.call("GET", f"/decisions/{id}") for id in made[-100:]]
    seen = {
        (datetime.fromisoformat(d["time"]) >= moment, d["arms"][1]["name"], d["probability"]) for d in logged
    }
    assert seen == {(False, "old", 0.5), (True, "new", 0.5)}
    assert ads.get("stats")["arms"]["old"]["state"] == "ended"
    refused(ads.post("/decide", covariates={}, eligible_arms=["old"]), 422, "no_eligible_arm", "dates")
    change_arm(ads, "old", ends_at=None)
    assert ads.decide(eligible_arms=["old"])["arm"] == "old"


def test_many_stocks_run_out_within_one_batch_and_its_probabilities_stay_exact(experiment):
    stocks = {f"gift-{k}": {"max_decisions": 1 + k} for k in range(15)}
    shop, left = (
        experiment(arms(none={}, **stocks)),
        {name: own["max_decisions"] for name, own in stocks.items()},
    )
    for decision in shop.decide_many([{}] * 300):
        assert decision["probability"] == pytest.approx(1 / (1 + sum(map(bool, left.values()))))
        left[decision["arm"]] = left.get(decision["arm"], 1) - 1
        left.pop("none", None)
    assert set(left.values()) == {0}


def test_what_takes_from_a_stock(experiment):
    shop, gift = experiment(arms(none={}, gift={}), sticky_seconds=600), {"eligible_arms": ["gift"]}
    shop.decide(unit=0, **gift)
    deferred = shop.decide(unit=1, deferred=True, **gift)
    change_arm(shop, "gift", max_decisions=4)
    for _ in range(2):
        last = shop.decide(unit=2, decision_id=f"{shop.name}-retried", **gift)
        shop.decide(unit=0)
        shop.server.call("POST", f"/decisions/{deferred['decision_id']}/shown")
        shop.observe([({}, "gift", 1)])
    assert (
        f'gmcp_stock_remaining{{arm="gift",experiment="{shop.name}"}} 1.0'
        in shop.server.http.get("/metrics").text
    )
    shop.change(holdout={"share": 1, "arm": "gift"})
    assert [shop.decide(unit=unit)["arm"] for unit in (3, 4)] == ["gift", "none"]
    assert [each["code"] for each in shop.get("stats")["warnings"]] == ["holdout_arm_paused"]
    shop.change(holdout=None)
    shop.server.http.delete(f"{shop.path}/units/0")
    assert shop.get("arms")["arms"]["gift"].items() >= {"state": "used_up", "remaining": 0}.items()
    assert [shop.decide(unit=2, **own) for own in ({}, gift)] == [last | {"repeat": True}] * 2
    refused(shop.post("/decide", covariates={}, unit=5, **gift), 422, "no_eligible_arm", "used up")
    change_arm(shop, "gift", max_decisions=5)
    assert shop.decide(unit=5, **gift)["arm"] == "gift"


def test_a_stock_is_never_overdrawn_by_several_processes_or_a_crash(production, stack):
    doomed = stack.enter_context(Server(env=production.env))
    doomed.call("GET", "/readyz")
    shop = stack.enter_context(Experiment(production, arms(none={}, gift={"max_decisions": 150})))

    def ask(k):
        body = {"experiment": shop.name, "covariates": {}, "decision_id": f"{shop.name}-{k}"}
        if k == 240:
            doomed.kill()
        try:
            return (doomed if k % 2 else production).call("POST", "/decide", body)
        except httpx.TransportError:
            return production.call("POST", "/decide", body)

    with ThreadPoolExecutor(12) as pool:
        assert given(pool.map(ask, range(500))) == {"gift": 150, "none": 350}
    assert shop.get("stats")["arms"]["gift"]["decisions"] == 150


def test_the_burn_in_is_so_many_of_the_bandits_decisions(experiment):
    trial = experiment(list("abc"), burn_in=120, holdout={"share": 0.2, "arm": "a"})
    trial.observe([({}, arm, (arm == "b") + k % 3 / 10) for k, arm in enumerate("abc" * 100)])
    trial.refit()
    first = trial.decide_many([{}] * 50)
    assert trial.get("stats")["burn_in_left"] == 120 - sum(d["mode"] != "holdout" for d in first)
    drawn = [d for d in first + trial.decide_many([{}] * 200) if d["mode"] != "holdout"]
    assert {(d["mode"], round(d["probability"] - 0.2 * (d["arm"] == "a"), 4)) for d in drawn[:120]} == {
        ("random", 0.2667)
    }
    assert (
        all(d["probability"] > 0.7 for d in drawn[120:] if d["arm"] == "b") and given(drawn[120:])["b"] > 40
    )


def test_an_export_brings_its_bounds_and_what_it_used(experiment, tmp_path, stack):
    gift = {
        "max_decisions": 30,
        "ends_at": "2999-01-01T00:00:00Z",
        "max_share": 0.5,
        "payload": {"a": [1.5, None]},
    }
    shop = experiment(arms(none={}, gift=gift), burn_in=25)
    shop.decide_many([{}] * 20, eligible_arms=["gift"])
    gmcp("export", tmp_path / "log.csv", "--experiment", shop.name, env=shop.server.env)
    path = f"{shop.path}-copy"
    stack.callback(shop.server.http.delete, path)
    for flags in ([], ["--replace"]):
        gmcp("import", tmp_path / "log.csv", "--experiment", f"{shop.name}-copy", *flags, env=shop.server.env)
        assert shop.server.call("GET", path)["arms"][1].items() >= gift.items()
        stats = shop.server.call("GET", f"{path}/stats")
        assert (stats["arms"]["gift"]["remaining"], stats["burn_in_left"]) == (10, 5)


def test_a_payload_comes_with_each_decision_and_slot_and_is_not_learned_from(experiment):
    payload = {"html": "<b>é</b>", "n": 2**60, "deep": [[False]]}
    ads = experiment(arms(a={"payload": payload}, b={"payload": 0}, c={}))
    answer = ads.decide(slots=3, decision_id=ads.name)
    assert {slot["arm"]: slot.get("payload", "none") for slot in answer["slots"]} == {
        "a": payload,
        "b": 0,
        "c": "none",
    }
    assert ads.decide(slots=3, decision_id=ads.name) == answer
    with Client(ads.server.url) as client:
        slots = client.decide({}, experiment=ads.name, slots=3).slots
        assert {slot.arm: slot.payload for slot in slots} == {"a": payload, "b": 0, "c": None}
    ads.reward_many(answer["slots"], [1, 0, 1])
    assert "html" not in str(ads.refit())
    refused(change_arm(ads, "a", payload="x" * 20_000), 422, "invalid_request", "16 KiB")
    refused(change_arm(ads, "a", payload=2**70), 422, "invalid_request", "19 digits")
    change_arm(ads, "a", payload=None)
    assert "payload" not in ads.decide(eligible_arms=["a"])


def test_a_cap_goes_to_those_who_gain_most_and_counts_neither_repeats_nor_the_holdout(experiment):
    shop = experiment(
        arms(none={}, coupon={"max_share": 0.2}), sticky_seconds=600, holdout={"share": 0.3, "arm": "coupon"}
    )
    rng = np.random.default_rng(0)
    shop.observe(
        [
            ({"x": x}, ("none", "coupon")[k % 2], k % 2 * (2 + x) + rng.normal())
            for k, x in enumerate(rng.random(2000))
        ]
    )
    shop.refit()
    xs, requests = rng.random(2_000), []
    for unit, x in enumerate(xs):
        requests += [{"unit": unit, "covariates": {"x": x}}, {"unit": 0, "covariates": {"x": xs[0]}}]
    made = shop.batches("/decide/batch", requests)[::2]
    drawn, got = (
        np.array([d[key] == value for d in made]) for key, value in (("mode", "holdout"), ("arm", "coupon"))
    )
    assert got[drawn].all() and got[~drawn].mean() == pytest.approx(0.2, abs=0.03)
    assert xs[got & ~drawn].mean() > 0.8
    stats = shop.get("stats")
    assert (
        stats["arms"]["coupon"].items()
        >= {"share": pytest.approx(got[~drawn].mean()), "at_cap": True}.items()
    )
    assert not [each for each in stats["warnings"] if each["code"] == "share_unmet"]


@pytest.mark.parametrize(
    ("bound", "words"),
    [({"min_share": 0.5}, "under its min_share"), ({"max_share": 0.05}, "over its max_share")],
)
def test_a_bound_that_eligibility_breaks_gives_a_warning_until_it_is_changed(embedded, bound, words):
    with Experiment(embedded, arms(a=bound, b={}), reward_window_seconds=600) as ads:
        ads.batches(
            "/decide/batch",
            [{"covariates": {}, "eligible_arms": ["b" if k % 4 else "a"]} for k in range(600)],
        )
        [warning] = ads.get("stats")["warnings"]
        assert (
            warning["code"] == "share_unmet" and words in warning["message"] and "25.0%" in warning["message"]
        )
        refused(change_arm(ads, "b", min_share=0.6, max_share=0.6), 422, "invalid_request", "add up to")
        change_arm(ads, "a", min_share=0.2, max_share=0.3)
        assert ads.get("stats")["warnings"] == []


def test_a_stock_counts_what_its_arm_got_as_an_open_arm(server, experiment):
    shop = experiment(["a"], open_arms=True)
    given = [
        *shop.decide_many([{}] * 3, arms=["coupon"]),
        *shop.decide_many([{}] * 2, arms=["coupon"], deferred=True),
    ]
    server.call("POST", f"/decisions/{given[-1]['decision_id']}/shown")
    server.call("DELETE", f"/decisions/{given[0]['decision_id']}")
    server.call("PUT", f"{shop.path}/arms/coupon", {"max_decisions": 7})
    server.call("POST", f"/decisions/{given[-2]['decision_id']}/shown")
    assert shop.get("stats")["arms"]["coupon"]["remaining"] == 2
    assert [shop.post("/decide", covariates={}, arms=["coupon"]).status_code for _ in range(3)] == [
        200,
        200,
        422,
    ]


def test_an_arm_that_is_used_up_or_has_ended_holds_no_share(server, experiment):
    over = {"name": "over", "min_share": 0.6, "ends_at": "2020-01-01T00:00:00Z"}
    shop = experiment(["none", over, {"name": "gift", "min_share": 0.6, "max_decisions": 2}])
    refused(server.http.put(f"{shop.path}/arms/new", json={"min_share": 0.6}), 422, "invalid_request", "1.2")
    shop.decide_many([{}] * 2, eligible_arms=["gift"])
    server.call("PUT", f"{shop.path}/arms/new", {"min_share": 0.6})
    assert shop.change(holdout={"share": 1})["holdout"]["share"] == 1
    refused(change_arm(shop, "gift", max_decisions=3), 422, "invalid_request", "1.2")
    both = [{"name": name, "min_share": 0.6} for name in "ab"]
    refused(server.http.put(f"{shop.path}-2", json={"arms": both}), 422, "invalid_request", "1.2")
