"""A `Bandit` with a goal and guardrails: with the other options, as it is explained, stopped and saved."""

import copy
import pickle

import numpy as np
import pytest

from gmcp_bandit import Bandit
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.explaining.choices import explain
from gmcp_bandit.policy.policy import Request, decide
from gmcp_bandit.policy.scores import score

BLED = {"metric": "bled", "at_most": 0.1}
HOLDOUT = {"share": 0.3, "arm": "mild"}
OFFER = ["mild", "strong", {"name": "new", "features": {"oral": True, "kind": "pill"}, "value": 0.5}]


def clinic(**options):
    given = {"arms": ["mild", "strong"], "metrics": {"bled": {"family": "logistic"}}, "guardrails": [BLED]}
    return Bandit(**given | options, family="logistic", seed=0, refit_growth=0.5)


def patient(rng):
    return {"frail": float(rng.random() < 0.5), "ward": "ab"[rng.integers(2)]}


def treat(bandit, rng, steps, covariates=patient, units=0, harm=0.0, **asked):
    """The strong regimen works better, and makes half of the frail bleed. Gives each decision and bleed."""
    seen = []
    for _ in range(steps):
        user, unit = covariates(rng), int(rng.integers(units)) if units else None
        frail = user["frail"] if isinstance(user, dict) else user[0]
        for decision in bandit.rank(user, **{"slots": 1, **asked}, unit=unit):
            strong = decision.arm == "strong"
            if not decision.repeat:
                bled = rng.random() < harm + 0.5 * strong * (frail or 0)
                bandit.feedback(decision, rng.random() < 0.2 + 0.6 * strong, metrics={"bled": bled})
                seen.append((decision, bled))
    return seen


def last_row(bandit):
    return bandit.scorecard()["metrics"].popitem()[1]


CASES = {
    "holdout and goal": ({"holdout": HOLDOUT, "goal": {"reward": 1, "bled": -0.1}}, {}),
    "times": ({"holdout": {"share": 0.3}, "guardrails": [BLED | {"at_most": 0.8, "times": "holdout"}]}, {}),
    "sticky units": ({"holdout": HOLDOUT, "sticky_seconds": 1e6}, {"units": 1_500}),
    "slots of open arms": (
        {"open_arms": True, "guardrails": [BLED | {"at_most": 0.05}]},
        {"arms": OFFER, "slots": 2},
    ),
    "shares": ({"arms": [{"name": "mild", "max_share": 0.7}, {"name": "strong", "min_share": 0.3}]}, {}),
    "stock and burn-in": ({"arms": ["mild", "strong", {"name": "c", "max_decisions": 9}], "burn_in": 60}, {}),
    "arrays": ({}, {"covariates": lambda rng: [float(rng.random() < 0.5), rng.random()]}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_limit_steers_with_other_options_and_a_copy_goes_on_alike(case, tmp_path):
    options, asked = CASES[case]
    bandit = clinic(**options)
    seen = treat(bandit, np.random.default_rng(0), 700, **asked)
    bandit.model(metric="bled")
    bandit.save(tmp_path / "saved")
    twins = [Bandit.load(tmp_path / "saved"), pickle.loads(pickle.dumps(bandit)), bandit]
    later = [treat(twin, np.random.default_rng(1), 100, **asked) for twin in twins]
    for twin, own in zip(twins[:2], later, strict=False):
        assert [(d.arm, d.mode) for d, _ in own] == [(d.arm, d.mode) for d, _ in later[-1]]
        # A loaded one refits from cold, and a price can magnify what that leaves in the sixth digit.
        assert [d.probability for d, _ in own] == pytest.approx(
            [d.probability for d, _ in later[-1]], abs=0.02
        )
        assert (
            twin.guardrails()["guardrails"][0]["interval"] == bandit.guardrails()["guardrails"][0]["interval"]
        )
        assert last_row(twin)["difference"] == pytest.approx(last_row(bandit)["difference"], abs=1e-4)
    bleeds = [bled for decision, bled in seen + later[-1] if decision.mode != "holdout"]
    [report] = bandit.guardrails()["guardrails"]
    assert (report["decisions"], report["mean"]) == (len(bleeds), pytest.approx(np.mean(bleeds)))
    assert report["price"] > 0 and report["state"] == "unproven" and report["mean"] < 1.35 * report["limit"]


@pytest.fixture(scope="module")
def steered():
    bandit = clinic(guardrails=[BLED | {"at_most": 0.06}], holdout=HOLDOUT, goal={"reward": 2, "bled": -0.1})
    treat(bandit, np.random.default_rng(0), 1_500)
    return bandit


def test_the_logged_probability_is_the_chance_of_the_draw(steered):
    snapshot, rng = steered._current().snapshot, np.random.default_rng(0)
    chances = steered.probabilities({"frail": 1})
    draws = [decide(snapshot, Request({"frail": 1.0}), rng.random).choices[0] for _ in range(2_000)]
    assert sum(chances.values()) == pytest.approx(1)
    assert all(draw.probability == pytest.approx(chances[draw.arm]) for draw in draws)
    assert np.mean([draw.arm == "mild" for draw in draws]) == pytest.approx(chances["mild"], abs=0.035)


def test_a_known_harm_is_not_doubted_away_for_an_unusual_user(steered):
    """Without a ward, the models are far less sure of this patient. Some exploring remains."""
    assert steered.probabilities({"frail": 1})["strong"] < 0.2


def test_the_lift_stays_the_rewards_and_the_goal_is_the_weighted_sum(steered):
    card = steered.scorecard()["metrics"]
    assert list(card) == ["reward", "bled", "goal"] and card["reward"] == steered.lift()
    assert card["reward"]["baseline_reward"] == pytest.approx(0.2, abs=0.05)
    assert card["goal"]["verdict"] == "better"
    for field, tolerance in (("baseline_counted", 1e-9), ("difference", 0.05)):
        weighted = 2 * card["reward"][field] - 0.1 * card["bled"][field]
        assert card["goal"][field] == pytest.approx(weighted, abs=tolerance)


def test_the_goal_waits_for_all_its_parts_and_takes_the_arms_value_and_corrections():
    arms, holdout = [{"name": "mild", "value": 5}, "strong"], {"share": 0.9, "arm": "mild"}
    bandit = clinic(arms=arms, holdout=holdout, goal={"reward": 1, "bled": -3})
    decision = next(d for d in iter(lambda: bandit.decide({}), None) if d.mode == "holdout")
    counted = []
    for sent in ({"reward": 1}, {"metrics": {"bled": 1}}, {"metrics": {"bled": 0}, "correct": True}):
        bandit.feedback(decision, **sent)
        counted.append(bandit.scorecard()["metrics"]["goal"]["baseline_counted"])
    assert counted == [None, 2, 5]
    assert "goal" not in clinic().scorecard()["metrics"]


def goal_rows(seed, is_reported=lambda decision: True):
    """Both arms earn the same goal: the strong one's cures are paid for by its bleeding."""
    rng, bandit = (
        np.random.default_rng(seed),
        clinic(holdout=HOLDOUT, goal={"reward": 1, "bled": -2}, guardrails=[], min_exploration=0.8),
    )
    for step, (cured, bled) in enumerate(rng.random((1_000, 2)).tolist(), 1):
        strong = (decision := bandit.decide({})).arm == "strong"
        metrics = {"bled": bled < 0.2 * strong} if is_reported(decision) else None
        bandit.feedback(decision, cured < 0.2 + 0.4 * strong, metrics=metrics)
        if step % 50 == 0:
            yield last_row(bandit)


def test_a_goal_has_no_verdict_where_its_parts_cancel_or_one_is_reported_unevenly():
    rows = [row for seed in range(3) for row in goal_rows(seed)]
    assert {row["verdict"] for row in rows} == {"unproven"} and rows[-1]["interval"]
    *_, uneven = goal_rows(0, lambda decision: decision.mode != "holdout" or decision._sample.time < 100)
    assert uneven["interval"] is None and uneven["reason"].startswith("in the goal's 'bled', ")


def test_an_explanation_says_who_was_passed_over_and_keeps_the_rewards_figures(steered):
    policy, frail = steered._current(), Request({"frail": 1.0, "ward=a": 1.0})
    found, rewards = explain(policy, frail), score(policy.snapshot, frail.features, policy.roster.running)
    strong, price = found.arms["strong"], steered.guardrails()["guardrails"][0]["price"]
    assert (strong.whole, strong.random, strong.optimism) == (
        rewards.whole[1],
        rewards.random[1],
        rewards.optimism[1],
    )
    assert strong.metrics == pytest.approx({"reward": 0.8, "bled": 0.5}, abs=0.12)
    assert strong.goal == pytest.approx(2 * strong.metrics["reward"] - 0.1 * strong.metrics["bled"])
    assert strong.charges == pytest.approx({"bled at most 0.06": price * strong.metrics["bled"]})
    assert found.passed_over.startswith(
        "'strong' would work better, and was passed over for 'mild' to keep bled"
    )
    assert explain(policy, Request({"frail": 0.0, "ward=a": 1.0})).passed_over is None
    rng = np.random.default_rng(0)
    for chosen in (decide(policy.snapshot, frail, rng.random).choices[0] for _ in range(40)):
        is_by_limit = chosen.arm == "mild" and chosen.mode not in ("holdout", "random")
        assert bool(explain(policy, frail, chosen).passed_over) == is_by_limit
    plain = explain(clinic(guardrails=[])._current(), frail).model_dump()
    assert list(plain) == ["arms"] and not {"metrics", "goal", "charges"} & set(plain["arms"]["mild"])


def test_the_tradeoff_rises_from_the_least_harm_to_where_the_limit_is_free(steered):
    curve = steered.tradeoff("bled")
    limits, goal = np.array(curve["limits"]), np.array(curve["goal"])
    assert 0.06 in curve["limits"] and (np.diff(limits) > 0).all() and (np.diff(goal) > -1e-4).all()
    assert limits[0] < 0.04 and limits[-1] == pytest.approx(0.25, abs=0.07)
    # All the sturdy get the strong regimen, and as many of the frail as the limit allows.
    assert goal[limits >= 0.06] == pytest.approx(1 + 2.3 * limits[limits >= 0.06], abs=0.1)


def test_a_tradeoff_needs_a_guardrail_and_models():
    bandit = clinic(guardrails=[BLED, BLED | {"where": "frail"}])
    curve = bandit.tradeoff("bled", 1)
    assert (curve["guardrail"], curve["limits"], curve["goal"]) == (1, [], []) and "wait" in curve["reason"]
    for asked, words in ((["reward"], "has no guardrail"), (["bled", 2], "name one of")):
        with pytest.raises(InvalidInputError, match=words):
            bandit.tradeoff(*asked)


def test_a_tradeoff_ends_where_another_limit_would_give_way():
    bandit = clinic(guardrails=[BLED | {"at_most": 0.2}, {"metric": "reward", "at_least": 0.65}])
    treat(bandit, np.random.default_rng(0), 800)
    curve = bandit.tradeoff("bled")
    assert 0.07 < curve["limits"][0] < 0.18 and min(curve["goal"]) > 0.6


def test_many_observations_reach_the_policy_that_steers():
    bandit = clinic()
    for k in range(10_000):
        bandit.observe({}, "strong", metrics={"bled": k % 2})
    found = explain(bandit._current(), Request({}))
    assert found.arms["strong"].metrics["bled"] == pytest.approx(0.5, abs=0.02)


def test_a_lower_limit_on_the_reward_holds_against_a_goal_that_shuns_harm():
    bandit = clinic(goal={"bled": -1}, guardrails=[{"metric": "reward", "at_least": 0.65}])
    treat(bandit, np.random.default_rng(0), 1_200)
    [report], curve = bandit.guardrails()["guardrails"], bandit.tradeoff("reward")
    assert report["mean"] == pytest.approx(0.65, abs=0.05) and report["price"] > 0
    assert (np.diff(curve["limits"]) > 0).all() and (np.diff(curve["goal"]) < 1e-4).all()
    assert curve["limits"][-1] == pytest.approx(0.8, abs=0.05) and curve["goal"][-1] < curve["goal"][0] - 0.1


@pytest.mark.parametrize(
    ("where", "users", "counted"),
    [
        ("age >= 75", [{"age": 75}, {"age": 74.9}, {"age": None}, {}, {"age": 90}], 2),
        ("age < 75", [{"age": 75}, {"age": 30}, {"age": None}], 1),
        ("ward=b and not smoker", [{"ward": "b"}, {"ward": "b", "smoker": True}, {"ward": "a"}], 1),
        ("site=3", [{"site": 3}, {"site": 4}, {"site": None}], 1),
        ("1 > 2", [[9, 1], [0, 3], np.array([0, 2.5])], 2),
        ("0 < 2", [[0, 1], [3, 3]], 1),
    ],
)
def test_a_guardrail_counts_its_own_users(where, users, counted):
    bandit = clinic(guardrails=[BLED | {"where": where}], covariate_types={"site": "category"})
    for user in users:
        bandit.decide(user)
    assert bandit.guardrails()["guardrails"][0]["decisions"] == counted


def test_a_correction_replaces_a_value_and_an_override_still_counts():
    bandit, twin = clinic(), clinic()
    for k in range(60):
        decision, same = bandit.decide({}, ["mild"]), twin.decide({}, ["mild"])
        bandit.feedback(decision, metrics={"bled": 1}, override_arm="strong" if k % 2 else None)
        bandit.feedback(decision, metrics={"bled": k < 5}, correct=True)
        twin.feedback(same, metrics={"bled": k < 5})
    found, expected = (each.guardrails()["guardrails"][0] for each in (bandit, twin))
    assert (found["values"], found["mean"], found["interval"]) == (60, 5 / 60, expected["interval"])


@pytest.mark.parametrize("on_breach", ["warn", "stop"])
def test_a_breach_stops_once_and_for_good_if_asked_to(on_breach, tmp_path, caplog):
    bandit, rng = (
        clinic(holdout=HOLDOUT, guardrails=[BLED | {"on_breach": on_breach}]),
        np.random.default_rng(0),
    )
    first = treat(bandit, rng, 400, harm=0.4)
    assert len(caplog.records) == (on_breach == "stop") and any(d.mode != "holdout" for d, _ in first)
    bandit.save(tmp_path / "saved")
    for twin in (Bandit.load(tmp_path / "saved"), copy.deepcopy(bandit), bandit):
        assert twin.guardrails()["guardrails"][0]["state"] == "breached"
        assert all(d.mode == "holdout" for d, _ in treat(twin, rng, 30)) == (on_breach == "stop")
    assert len(caplog.records) == (on_breach == "stop")
    assert bandit.guardrails()["guardrails"][0]["out_of_reach"]
