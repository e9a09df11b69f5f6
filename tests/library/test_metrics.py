"""A `Bandit` with further metrics."""

import copy

import numpy as np
import pandas as pd
import pytest

from benchmarks import scorecards
from gmcp_bandit import Bandit
from gmcp_bandit.errors import GmcpError

ARMS, HOLDOUT = ["a", {"name": "b", "value": 3}], {"share": 0.5, "arm": "a"}
METRICS = {
    "harm": {"family": "logistic", "lower_is_better": True, "from": {"event": "Harmed"}},
    "cost": {"window_seconds": 60, "default": 0, "aggregation": "sum"},
    "share": {"ratio": ["cost", "reward"]},
}


def shop(**options):
    return Bandit(ARMS, **{"seed": 0, "refit_growth": 0.5, "holdout": HOLDOUT, "metrics": METRICS} | options)


def play(bandit, steps, seed=0, measures=True):
    rng, arms = np.random.default_rng(seed), []
    for x, noise, chance in rng.random((steps, 3)).tolist():
        decision = bandit.decide({"x": x}, unit=int(1e3 * noise) if x < 0.5 else None)
        is_b = decision.arm == "b"
        metrics = {"harm": chance < 0.1 + 0.8 * x * is_b, "cost": 4 * x * is_b + noise}
        bandit.feedback(decision, 1 + noise, metrics=metrics if measures else None)
        arms.append((decision.arm, decision.probability))
    return arms


def test_metrics_change_no_choice_and_not_the_lift():
    measured, plain = shop(), shop(metrics={})
    assert play(measured, 300) == play(plain, 300, measures=False)
    assert measured.scorecard()["metrics"]["reward"] == plain.lift()
    assert plain.scorecard() == {"metrics": {"reward": plain.lift()}}


def test_a_metric_is_learned_as_a_reward_would_be_but_without_the_arms_values():
    rng, measured, plain = (
        np.random.default_rng(0),
        shop(),
        Bandit(["a", "b"], "logistic", lower_is_better=True),
    )
    for k, (x, chance) in enumerate(rng.random((400, 2)).tolist()):
        harm = chance < x * (k % 2)
        measured.observe({"x": x}, "ab"[k % 2], metrics={"harm": harm}, randomised=True)
        plain.observe({"x": x}, "ab"[k % 2], harm, True)
    assert measured.expected_rewards({"x": 0.9}, metric="harm")["b"] == pytest.approx(0.9, abs=0.1)
    assert measured.model(metric="harm") == plain.model()
    assert measured.curves("x", metric="harm") == plain.curves("x")
    assert measured.model()["arms"]["a"]["whole"]["samples"] == 0


def test_a_bandit_that_sells_more_is_shown_to_lose_margin():
    verdicts = {name: report["verdict"] for name, report in scorecards.story(0).items()}
    assert (verdicts["reward"], verdicts["margin"], verdicts["margin_by_purchase"]) == (
        "better",
        "worse",
        "worse",
    )


@pytest.mark.parametrize("own", [{}, {"window_seconds": 60, "default": 0}])
def test_rare_values_alone_get_no_verdict(own):
    """The bandit's refunds are smaller, and more frequent by a share that chance could explain."""
    metrics = {"refund": own | {"lower_is_better": True}, "share": {"ratio": ["refund", "reward"]}}
    rng, bandit = np.random.default_rng(0), shop(metrics=metrics)
    for k in range(2_000):
        decision = bandit.decide({})
        chance, refund = (0.11, 9.5) if decision.arm == "b" else (0.1, 10)
        refunds = {"refund": rng.normal(refund, 0.1)} if rng.random() < chance else {}
        bandit.feedback(decision, 1 + k % 2, metrics=refunds)
    card = bandit.scorecard()["metrics"]
    for name in metrics:
        assert card[name]["verdict"] == "unproven" and "send 0 where nothing happened" in card[name]["reason"]


def test_a_metric_that_is_only_slow_is_compared_on_what_it_has():
    bandit, rng = shop(), np.random.default_rng(0)
    for k in range(2_000):
        decision = bandit.decide({})
        harm = {"harm": rng.random() < 0.1 + 0.5 * (decision.arm == "b")} if k < 700 else None
        bandit.feedback(decision, 1 + k % 2, metrics=harm)
    harm = bandit.scorecard()["metrics"]["harm"]
    assert (harm["verdict"], harm["decisions"]) == ("worse", 700)


def test_a_metric_is_fitted_unasked_only_once_many_samples_wait(monkeypatch):
    monkeypatch.setattr("gmcp_bandit.tracks._MOST_UNFITTED", 100)
    play(bandit := shop(), 130)
    assert bandit._tracks["cost"].schedule.fitted_clock == 100


def test_each_metric_has_its_own_quota():
    bandit = shop()
    for k in range(500):
        bandit.observe({}, "a", k % 2, unit="bot")
    for k in range(5):
        bandit.observe({}, "a", 1, metrics={"cost": k}, unit="bot")
    kept = [bandit.model(metric=name)["arms"]["a"]["whole"]["samples"] for name in ("reward", "cost")]
    assert kept[0] < 100 and kept[1] == 5


def test_a_correction_leaves_no_trace_in_any_entry():
    corrected, right = shop(), shop()
    for bandit, first in ((corrected, 1e9), (right, 2)):
        play(bandit, 200)
        decision = bandit.decide({"x": 0.5}, unit="ann")
        bandit.feedback(decision, metrics={"cost": first})
        bandit.feedback(decision, first)
        bandit.feedback(decision, 2, metrics={"cost": 2}, correct=True)
    assert corrected.scorecard() == right.scorecard()
    assert right.scorecard()["metrics"]["share"]["decisions"] == 201


def test_a_loaded_bandit_goes_on_alike(tmp_path):
    bandit = shop(sticky_seconds=1e6)
    bandit.feedback(bandit.decide({"x": 0}, unit="ann"), metrics={"harm": 1})
    for k in range(200):
        bandit.feedback(bandit.decide({"x": k}, unit=k), k % 3, metrics={"cost": k % 5, "harm": k % 2})
    bandit.save(tmp_path / "saved")
    found = []
    for each in (Bandit.load(tmp_path / "saved"), copy.deepcopy(bandit), bandit):
        again = each.decide({"x": 0}, unit="ann")
        each.feedback(again, 1, metrics=pd.Series({"harm": 1, "cost": 2}))
        found.append((each.scorecard(), each.model(metric="cost"), each.model(metric="harm")))
    assert found[0] == found[1] == found[2]
    assert {report["decisions"] for report in found[0][0]["metrics"].values()} == {201}


@pytest.mark.parametrize(
    ("reward", "metrics", "code", "words"),
    [
        (1, {"cost": 1, "harm": 2}, "invalid_reward", "harm.*outside 0 to 1"),
        (1, {"cost": 1, "harm": 1}, "reward_conflict", "harm.*set its aggregation"),
        (1, {"hram": 1}, "unknown_metric", "hram.*is not one of"),
        (1, {"share": 1}, "unknown_metric", "is a ratio"),
        (1, {"cost": None}, "invalid_reward", "is not a number"),
        (1, [1], "invalid_request", "by name"),
        (None, {}, "invalid_reward", "is missing"),
    ],
)
def test_a_feedback_is_refused_whole(reward, metrics, code, words):
    bandit = shop()
    bandit.feedback(decision := bandit.decide({}), metrics={"harm": 0})
    before = bandit.scorecard()
    with pytest.raises(GmcpError, match=words) as refusal:
        bandit.feedback(decision, reward, metrics=metrics)
    assert refusal.value.code == code and bandit.scorecard() == before


def test_only_a_metric_that_takes_feedback_has_a_model():
    with pytest.raises(GmcpError, match="is a ratio"):
        shop().model(metric="share")
