"""Rewards that name a unit, and not a decision."""

import time
from collections import Counter
from datetime import UTC, datetime

import pytest

from tests.support import refused

WINDOW = {"reward_window_seconds": 600, "default_reward": 0}


def now():
    return datetime.now(UTC).isoformat()


def earn(shop, unit, reward=1, **fields):
    return shop.server.call(
        "POST", "/feedback", {"experiment": shop.name, "unit": unit, "reward": reward, **fields}
    )


def reward_of(shop, decision):
    return shop.server.call("GET", f"/decisions/{decision['decision_id']}")["reward"]


def went_to(decision, status="recorded"):
    return {"status": status, "decision_id": decision["decision_id"]}


def test_it_goes_to_the_latest_open_decision_or_the_latest_before_its_time(experiment):
    shop, too_early = experiment(**WINDOW), now()
    first, between, second = shop.decide(unit=7), now(), shop.decide(unit=7)
    shop.decide(unit=7, deferred=True)
    shop.decide(unit=8)
    assert earn(shop, "7", 2) == went_to(second)
    assert earn(shop, 7, 3, time=between) == went_to(first)
    assert earn(shop, 7, time=too_early) == earn(shop, 9) == {"status": "unmatched"}
    refused(shop.post("/feedback", unit=7, reward=5), 409, "reward_conflict")
    shop.close_windows()
    assert earn(shop, 8) == {"status": "unmatched"}
    assert [reward_of(shop, first), reward_of(shop, second)] == [3, 2]
    assert shop.get("stats")["feedback"].items() >= {"recorded": 2, "unmatched": 3, "defaulted": 1}.items()


def test_without_a_default_the_window_still_bounds_it(experiment):
    shop = experiment(reward_window_seconds=0.2)
    decision = shop.decide(unit=1)
    logged = shop.server.call("GET", f"/decisions/{decision['decision_id']}")["time"]
    time.sleep(0.25)
    assert earn(shop, 1) == {"status": "unmatched"}
    assert earn(shop, 1, time=logged) == went_to(decision)


@pytest.mark.parametrize("options", [{}, WINDOW, WINDOW | {"reward_aggregation": "sum"}])
@pytest.mark.parametrize("mark", [{"reward_id": "order-1"}, {"time": "2999-01-01T00:00:00Z"}])
def test_a_retry_never_lands_on_a_newer_decision(experiment, options, mark):
    shop = experiment(**options)
    first = shop.decide(unit=1)
    assert [earn(shop, unit, **mark) for unit in (1, 2)] == [went_to(first), {"status": "unmatched"}]
    newer = [shop.decide(unit=unit) for unit in (1, 2)]
    assert [earn(shop, unit, **mark) for unit in (1, 2)] == [
        went_to(first, "duplicate"),
        {"status": "unmatched"},
    ]
    shop.server.http.delete(f"/decisions/{first['decision_id']}")
    assert earn(shop, 1, **mark) == {"status": "unmatched"}
    assert [reward_of(shop, decision) for decision in newer] == [None, None]
    assert shop.get("stats")["feedback"]["unmatched"] == 1


@pytest.mark.parametrize(("aggregation", "total"), [("sum", 12), ("max", 5), ("last", 2)])
def test_a_late_batch_combines_whatever_its_order(experiment, aggregation, total):
    shop = experiment(**WINDOW, reward_aggregation=aggregation)
    first, purchases = shop.decide(unit=1), [{"unit": 1, "reward": r, "time": now()} for r in (5, 5, 2)]
    second = shop.decide(unit=1)
    receipts = shop.batches("/feedback/batch", purchases[::-1] * 2)
    assert receipts == [went_to(first)] * 3 + [went_to(first, "duplicate")] * 3
    shop.close_windows()
    assert shop.batches("/feedback/batch", purchases) == [went_to(first, "duplicate")] * 3
    assert [reward_of(shop, first), reward_of(shop, second)] == [total, 0]


def test_no_slot_is_favoured_unless_the_reward_names_its_arm(experiment):
    news = experiment(list("abc"), **WINDOW)
    pages = news.batches("/decide/batch", [{"covariates": {}, "unit": k, "slots": 3} for k in range(301)])
    places = {slot["decision_id"]: k for page in pages for k, slot in enumerate(page["slots"])}
    receipts = news.batches("/feedback/batch", [{"unit": k, "reward": 1} for k in range(300)])
    assert min(Counter(places[receipt["decision_id"]] for receipt in receipts)[k] for k in range(3)) > 60
    assert [earn(news, 300, arm=slot["arm"]) for slot in pages[-1]["slots"]] == list(
        map(went_to, pages[-1]["slots"])
    )


def test_the_lot_among_slots_passes_over_those_whose_windows_have_closed(experiment):
    news = experiment(list("ab"), reward_window_seconds=0.05, default_reward=0)
    requests = [{"covariates": {}, "unit": k, "slots": 2, "deferred": True} for k in range(12)]
    first, second = zip(*(page["slots"] for page in news.batches("/decide/batch", requests)), strict=True)
    for slot in first:
        news.server.call("POST", f"/decisions/{slot['decision_id']}/shown")
    time.sleep(0.05)
    news.change(reward_window_seconds=600)
    for slot in second:
        news.server.call("POST", f"/decisions/{slot['decision_id']}/shown")
    assert earn(news, 0, arm=first[0]["arm"]) == {"status": "unmatched"}
    assert [earn(news, k) for k in range(12)] == list(map(went_to, second))


@pytest.mark.parametrize("sticky", [None, 600])
def test_it_warns_only_where_several_arms_could_have_earned_it(experiment, sticky):
    shop = experiment(list("abcd"), **WINDOW, sticky_seconds=sticky)
    shop.batches("/decide/batch", [{"covariates": {}, "unit": k % 50} for k in range(150)])
    shop.batches("/feedback/batch", [{"unit": k, "reward": 1} for k in range(50)])
    assert [each["code"] for each in shop.get("stats")["warnings"]] == ["contested_rewards"] * (not sticky)


def test_mixed_forms_are_refused(experiment):
    shop = experiment(family="logistic")
    id = shop.decide(unit=1)["decision_id"]
    refused(shop.post("/feedback", unit=1, decision_id=id, reward=1), 422, "invalid_request", "unit: cannot")
    refused(shop.post("/feedback", unit=1, reward=1, correct=True), 422, "invalid_request", "decision_id")
    refused(shop.post("/feedback", unit=1, reward=2), 422, "invalid_reward")
    refused(shop.post("/feedback", unit=1, reward=1, experiment="none"), 404, "unknown_experiment")
    assert shop.get("stats")["samples"] == 0
