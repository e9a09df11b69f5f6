"""Further metrics: their feedback, their windows and the scorecard."""

import random
import time

import pytest

from tests.support import Experiment, query, refused, stored_anywhere

SLOW = {"window_seconds": 3_600, "default": 0, "aggregation": "sum"}
SHOP = {
    "holdout": {"share": 0.5, "arm": "a"},
    "metrics": {"refund": SLOW | {"lower_is_better": True}, "click": {"family": "logistic"}},
}


@pytest.fixture
def shop(server):
    with Experiment(server, [{"name": "a", "value": 3}, "b"], **SHOP) as experiment:
        yield experiment


def send(experiment, decision, **fields):
    return experiment.post("/feedback", decision_id=decision["decision_id"], **fields)


def status(*arguments, **fields):
    return send(*arguments, **fields).json()["status"]


def totals(experiment, metric):
    arms = experiment.get(f"arms?metric={metric}")["arms"]
    return {name: (arm["samples"], arm["total_reward"]) for name, arm in arms.items() if arm["samples"]}


def card(experiment, query=""):
    return experiment.get(f"scorecard{query}")["metrics"]


def test_a_quick_metric_is_learned_while_a_slow_one_waits(shop):
    one, other = (shop.decide(eligible_arms=["a"]) for _ in range(2))
    assert status(shop, one, reward=1, metrics={"click": True, "refund": 12}, reward_id="x") == "recorded"
    assert status(shop, one, reward=1, metrics={"click": True, "refund": 12}, reward_id="x") == "duplicate"
    assert status(shop, one, metrics={"refund": 5}, reward_id="y") == "recorded"
    assert [totals(shop, name) for name in ("reward", "click", "refund")] == [
        {"a": (1, 3)},
        {"a": (1, 1)},
        {},
    ]
    assert {name: lift["decisions"] for name, lift in card(shop).items()} == {
        "reward": 1,
        "refund": 0,
        "click": 1,
    }
    shop.close_windows()
    assert totals(shop, "refund") == {"a": (2, 17)}
    refused(send(shop, other, metrics={"refund": 1}), 409, "window_closed", "'refund'", "window_seconds")
    assert status(shop, one, metrics={"refund": 2}, reward_id="x", correct=True) == "corrected"
    stats = shop.get("stats")
    refund = stats["metrics"]["refund"]
    assert (refund["values"], refund["mean"], refund["lift"]) == (2, 3.5, card(shop)["refund"])
    counted = {name: n for name, n in refund["feedback"].items() if n}
    assert counted == {"recorded": 2, "duplicate": 1, "defaulted": 1, "late": 1, "corrected": 1}
    assert (stats["feedback"]["recorded"], stats["awaiting_reward"]) == (1, 1)


def test_feedback_is_taken_whole_or_not_at_all(shop):
    decision = shop.decide()
    send(shop, decision, metrics={"click": 1})
    refused(send(shop, decision, reward=1, metrics={"click": 0}), 409, "reward_conflict", "'click'")
    refused(send(shop, decision, reward=1, metrics={"click": 2}), 422, "invalid_reward", "'click'")
    refused(send(shop, decision, reward=1, metrics={"clik": 1}), 422, "unknown_metric", "'clik'", "'click'")
    refused(send(shop, decision, metrics={}), 422, "invalid_request", "reward")
    assert totals(shop, "reward") == {}


@pytest.mark.parametrize(
    ("metrics", "word"),
    [
        ({"reward": {}}, "reserved"),
        ({"x": {"default": 0}}, "window_seconds"),
        ({"x": {"aggregation": "sum"}}, "default"),
        ({"x": {"family": "logistic", "window_seconds": 1, "default": 2}}, "outside"),
        ({"x": {"ratio": ["reward", "y"]}}, "'y'"),
        ({"x": {"ratio": ["reward", "y"], "window_seconds": 1}, "y": {}}, "no feedback"),
        ({str(k): {} for k in range(21)}, "20"),
    ],
)
def test_options_that_make_no_sense_are_refused(shop, metrics, word):
    refused(shop.server.http.patch(shop.path, json={"metrics": metrics}), 422, "invalid_request", word)


def test_by_unit_each_metric_has_its_own_window(server):
    with Experiment(server, ["a"], reward_window_seconds=60, default_reward=0) as shop:
        shop.change(metrics={"refund": SLOW})
        decision = shop.decide(unit="ann")
        mine = f"decision_id = '{decision['decision_id']}' AND metric = 0"
        query(server.env, f"UPDATE windows SET closes_at = 0 WHERE {mine} RETURNING metric")
        shop.refit()
        both = {"unit": "ann", "reward": 9, "metrics": {"refund": 4}, "reward_id": "x"}
        assert shop.post("/feedback", **both).json() == {
            "status": "recorded",
            "decision_id": decision["decision_id"],
        }
        shop.decide(unit="ann")
        assert shop.post("/feedback", **both).json() == {
            "status": "duplicate",
            "decision_id": decision["decision_id"],
        }
        shop.close_windows()
        assert (totals(shop, "reward"), totals(shop, "refund")) == ({"a": (2, 0)}, {"a": (2, 4)})


def test_decisions_from_before_a_metric_are_neither_defaulted_nor_compared(server):
    with Experiment(server, holdout={"share": 0.5, "arm": "a"}) as shop:
        earlier, unshown = shop.decide_many([{}] * 300), shop.decide(deferred=True)
        shop.change(metrics={"refund": SLOW, "rating": {}})
        assert status(shop, earlier[0], metrics={"refund": 7, "rating": 4}) == "recorded"
        assert status(shop, unshown, reward=1) == "recorded"
        shop.decide_many([{}] * 40)
        shop.close_windows()
        assert [card(shop)[name]["decisions"] for name in ("refund", "rating")] == [40, 0]
        assert [sum(map(sum, totals(shop, name).values())) for name in ("refund", "rating")] == [40, 1 + 4]


def test_a_removed_metric_keeps_its_samples_and_is_compared_anew_when_it_returns(shop):
    first = shop.decide(eligible_arms=["a"])
    send(shop, first, metrics={"click": 1, "refund": 3})
    shop.change(metrics={})
    refused(send(shop, first, metrics={"click": 1}), 422, "unknown_metric")
    assert list(card(shop)) == ["reward"]
    refused(
        shop.server.http.patch(shop.path, json={"metrics": {"click": {"family": "linear"}}}),
        409,
        "family_fixed",
    )
    assert shop.change(metrics={"click": {}, "refund": SLOW})["metrics"]["click"]["family"] == "logistic"
    shop.close_windows()
    assert (totals(shop, "click"), totals(shop, "refund")) == ({"a": (1, 1)}, {})
    assert card(shop)["click"]["decisions"] == 0


def test_an_override_moves_every_metric(shop):
    decision = shop.decide(eligible_arms=["a"])
    send(shop, decision, reward=2)
    assert status(shop, decision, metrics={"click": 1}, arm="b", override=True) == "recorded"
    assert status(shop, decision, reward=2) == "duplicate"
    refused(send(shop, decision, metrics={"refund": 1}, arm="a"), 409, "arm_conflict")
    shop.close_windows()
    assert [list(totals(shop, name)) for name in ("reward", "click", "refund")] == [["b"]] * 3
    assert shop.get("stats")["feedback"]["overridden"] == 1


def test_an_observation_may_have_metrics_alone(shop):
    body = {"arm": "b", "covariates": {"x": 1}, "observation_id": shop.name}
    answers = [shop.post("/feedback", **body, metrics={"refund": 5}).json() for _ in range(2)]
    assert [answer["status"] for answer in answers] == ["recorded", "duplicate"]
    refused(shop.post("/feedback", **body, metrics={"refund": 6}), 409, "decision_conflict")
    assert (totals(shop, "refund"), totals(shop, "reward")) == ({"b": (1, 0)}, {})


def test_a_fallbacks_metric_waits_for_its_notice(shop):
    fallback = {"decision_id": f"fallback-{shop.name}", "fallback": {"arm": "b", "covariates": {}}}
    assert shop.post("/feedback", **fallback, metrics={"refund": 5}).json()["status"] == "recorded"
    assert query(
        shop.server.env, f"SELECT closes_at FROM windows WHERE decision_id = 'fallback-{shop.name}'"
    ) == [(9e9,)]
    assert shop.post("/feedback", **fallback).json()["status"] == "recorded"
    shop.close_windows()
    assert totals(shop, "refund") == {"b": (1, 0)}


def test_erasure_reaches_every_metric_even_a_removed_one(server):
    with Experiment(server, [], open_arms=True, metrics=SHOP["metrics"]) as shop:
        arm = f"private-{shop.name}"
        decision = shop.decide({"x": 1}, unit="ann", arms=[arm])
        send(shop, decision, metrics={"click": 1, "refund": 3}, reward_id=f"order-{shop.name}")
        assert totals(shop, "click") == {arm: (1, 1)}
        shop.change(metrics={"refund": SLOW})
        shop.server.call("DELETE", f"{shop.path}/units/ann")
        shop.change(metrics=SHOP["metrics"])
        shop.refit()
        assert shop.get("stats")["metrics"]["click"]["samples"] == 0
        for text in (arm, decision["decision_id"], f"order-{shop.name}"):
            assert not stored_anywhere(server.env, text)


@pytest.mark.parametrize("with_units", [False, True])
def test_the_scorecard_shows_what_the_reward_hides(server, with_units):
    """The coupon sells more, and a larger share of that is refunded. It changes no rating."""
    metrics = {"refund": SLOW | {"lower_is_better": True}, "rating": {}}
    metrics["refunded"] = {"ratio": ["refund", "reward"], "lower_is_better": True}
    arms, rng = [{"name": "none", "max_share": 0}, "coupon"], random.Random(0)
    with Experiment(server, arms, holdout={"share": 0.5, "arm": "none"}, metrics=metrics) as shop:
        asked = [{"covariates": {}} | ({"unit": k} if with_units else {}) for k in range(2_000)]
        feedback = []
        for decision in shop.batches("/decide/batch", asked):
            is_coupon = decision["arm"] == "coupon"
            bought = 10 * (rng.random() < (0.8 if is_coupon else 0.4))
            refund = {"refund": bought} if bought and rng.random() < (0.5 if is_coupon else 0.1) else {}
            values = {"reward": bought, "metrics": refund | {"rating": rng.gauss(4, 1)}}
            feedback.append({"decision_id": decision["decision_id"]} | values)
        shop.batches("/feedback/batch", feedback)
        assert [card(shop)[name]["decisions"] for name in ("refund", "refunded")] == [0, 0]
        shop.close_windows()
        found = card(shop)
        assert found["reward"] == shop.get("lift")
        verdicts = {"reward": "better", "refund": "worse", "rating": "unproven", "refunded": "worse"}
        assert {name: lift["verdict"] for name, lift in found.items()} == verdicts
        for name, truth in {"refund": 3.6, "rating": 0, "refunded": 0.4}.items():
            assert found[name]["interval"][0] < truth < found[name]["interval"][1]


def test_a_period_leaves_out_the_correction_of_an_earlier_value(server):
    metrics = {"refund": {}, "refunded": {"ratio": ["refund", "reward"]}}
    with Experiment(server, holdout={"share": 0.5, "arm": "a"}, metrics=metrics) as shop:

        def play(count):
            decisions = shop.decide_many([{}] * count)
            values = {"reward": 4, "metrics": {"refund": 1}}
            shop.batches("/feedback/batch", [{"decision_id": d["decision_id"]} | values for d in decisions])
            return decisions

        held = next(decision for decision in play(100) if decision["mode"] == "holdout")
        while not any(point["rewards"] == 100 for point in shop.get("history")["points"]):
            time.sleep(0.1)
        began = time.time() + 1
        time.sleep(2.1)
        play(200)
        send(shop, held, metrics={"refund": 1_000}, correct=True)
        period = card(shop, f"?seconds={time.time() - began}")
        assert [period[name]["decisions"] for name in metrics] == [200, 200]
        assert [period[name]["baseline_reward"] for name in metrics] == pytest.approx([1, 0.25])
        assert card(shop)["refunded"]["baseline_reward"] > 1


def test_a_metric_that_hears_only_successes_is_warned_of(shop):
    decisions = shop.decide_many([{}] * 120)
    shop.batches(
        "/feedback/batch",
        [{"decision_id": d["decision_id"], "metrics": {"click": 1}} for d in decisions[:12]],
    )
    assert [(w["code"], w["metric"]) for w in shop.get("stats")["warnings"]] == [
        ("only_positive_rewards", "click")
    ]
