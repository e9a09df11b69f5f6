"""Limits hold on what really happens, and go to the users on whom they cost least."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.ablation import bandit_with
from benchmarks.harms import Outcome, Task, binary, earned
from gmcp_bandit import Bandit
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.guardrails import group_of
from gmcp_bandit.recipe import RECIPE

SIZE = 3_000


def ward(limit=0.12, harm=1.0, size=SIZE, **rest):
    """The second arm works better for all, and harms the frail."""
    rng = np.random.default_rng(7)
    frail = rng.random(size) < 0.4
    works = binary(rng, np.tile([0.3, 0.7], (size, 1)))
    harms = binary(rng, 0.05 + np.outer(0.6 * frail * harm, [0, 1]), limit, **rest)
    return Task(
        [{"frail": each, "x": rng.normal()} for each in frail.tolist()], works, {"harm": harms}
    ), frail


def changed(**steering):
    return bandit_with(replace(RECIPE, steering=replace(RECIPE.steering, **steering)))


def test_the_strong_arm_goes_to_those_whom_it_does_not_harm():
    task, frail = ward(lag=200)
    arms = task.play(task.bandit(0))
    assert 0.85 < task.used(arms) < 1.1
    assert arms[~frail][-1_000:].mean() > 0.95
    assert 0.1 < arms[frail][-700:].mean() < 0.45


def test_users_who_do_not_differ_get_the_arm_by_lot():
    task, _ = ward()
    blind = Task([{}] * SIZE, task.reward, task.harms)
    arms = blind.play(bandit := blind.bandit(0))
    assert 0.85 < blind.used(arms) < 1.1
    assert 0.1 < bandit.probabilities({})["1"] < 0.5


def test_a_limit_that_never_binds_changes_no_choice():
    task, _ = ward(limit=0.9, size=1_000)
    assert (task.play(task.bandit(0)) == task.play(task.bandit(0, guardrails=[]))).all()


def test_slack_is_not_saved_up_for_a_harm_that_sets_in_later():
    task, _ = ward(harm=np.arange(6_000) >= 3_000, size=6_000)
    arms = task.play(task.bandit(0))
    assert task.used(arms[:3_000]) < 0.5
    assert task.used(arms, 4_000) < 1.2


def test_the_limit_holds_while_the_harm_grows():
    task, _ = ward(harm=np.linspace(0.4, 1.5, SIZE))
    used, uncorrected = (task.used(task.play(task.bandit(0, k))) for k in (Bandit, changed(calibrated=False)))
    assert 0.85 < used < min(1.15, uncorrected - 0.03)


def test_a_safe_arm_whose_first_reports_were_unlucky_is_tried_again():
    def late_share(kind, seed):
        rng, given = np.random.default_rng(seed), []
        means = {"weak": (0.3, 0.02), "strong": (0.7, 0.12), "safe": (0.6, 0.03)}
        limited = {
            "metrics": {"harm": {"family": "logistic", "lower_is_better": True}},
            "guardrails": [{"metric": "harm", "at_most": 0.05}],
        }
        bandit = kind(list(means), "logistic", seed=seed, **limited)
        for arm in ["weak"] * 300 + ["strong"] * 300:
            works, harms = (rng.random(2) < means[arm]).tolist()
            bandit.observe({}, arm, works, True, metrics={"harm": harms})
        for t in range(300):
            bandit.observe({}, "safe", t % 5 < 3, True, metrics={"harm": t % 5 == 0} if t < 15 else None)
        for _ in range(1_500):
            given.append((decision := bandit.decide({})).arm)
            works, harms = (rng.random(2) < means[decision.arm]).tolist()
            bandit.feedback(decision, works, metrics={"harm": harms})
        return given[-500:].count("safe") / 500

    assert late_share(Bandit, 1) > 0.5 > 0.05 > late_share(changed(doubt=0.0), 1)


def test_the_limit_holds_after_its_feedback_has_stopped():
    task, _ = ward()
    task = task.with_harm("harm", silent_from=1_200)
    assert 0.8 < task.used(task.play(task.bandit(0)), 1_500) < 1.2


def test_a_limit_that_no_arm_keeps_gives_the_least_harm():
    task, frail = ward(limit=0.01, size=1_500)
    arms = task.play(bandit := task.bandit(0))
    assert arms[frail][-300:].mean() < 0.05
    assert bandit.guardrails()["guardrails"][0]["out_of_reach"]


def test_a_cost_that_comes_with_the_reward_is_foreseen_by_it_in_any_unit():
    rng = np.random.default_rng(7)
    swayed = rng.random(SIZE) < 0.3
    buys = binary(rng, np.where(swayed[:, None], [0.05, 0.5], [0.5, 0.52]))
    played = []
    for unit in (1, 1_024):
        cost = Outcome("linear", buys.means * [0, unit], buys.values * [0, unit], 0.15 * unit)
        task = Task([{"swayed": each} for each in swayed.tolist()], buys, {"discount": cost})
        played.append(arms := task.play(task.bandit(0)))
        assert task.used(arms) < 1.1
        assert task.gain(arms) > 0.7
    assert played[0].mean() == pytest.approx(played[1].mean(), abs=0.01)


def test_a_goal_weighs_the_metrics():
    task, frail = ward(size=1_500)
    arms = task.play(task.bandit(0, guardrails=[], goal={"reward": 1, "harm": -2}))
    assert (arms == ~frail)[-500:].mean() > 0.95


def test_a_limit_on_some_users_leaves_the_others_alone():
    task, frail = ward()
    limits = [{"metric": "harm", "at_most": 0.12, "where": "x >= 0"}]
    arms = task.play(task.bandit(0, guardrails=limits))
    among = np.array([user["x"] >= 0 for user in task.covariates])
    assert earned(task.harms["harm"].means, arms)[among].mean() < 0.14
    assert arms[frail & ~among].mean() > 0.95


@pytest.mark.parametrize(
    ("where", "among", "outside"),
    [
        ("age >= 75", {"age": 75}, {"age": 74.9}),
        ("age>75", {"age": 75.1}, {"age": 75}),
        ("kidney <= 45", {"kidney": 45}, {"kidney is missing": 1}),
        ("smoker and not device=phone", {"smoker": 1}, {"smoker": 1, "device=phone": 1}),
        ("city == Oslo", {"city=Oslo": 1}, {"city=Bergen": 1}),
    ],
)
def test_where_is_spelt_as_a_rule(where, among, outside):
    assert (group_of(where).value(among), group_of(where).value(outside)) == (1, 0)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        (
            {"guardrails": [{"metric": "harm", "at_most": 0.1}, {"metric": "harm", "at_least": 0.2}]},
            "cannot be",
        ),
        ({"guardrails": [{"metric": "harm", "at_most": 0.1, "at_least": 0.2}]}, "cannot be"),
        ({"guardrails": [{"metric": "harm", "at_most": -0.1}]}, "no mean"),
        ({"guardrails": [{"metric": "harm"}]}, "at_most"),
        ({"guardrails": [{"metric": "hram", "at_most": 0.1}]}, "'hram'"),
        ({"guardrails": [{"metric": "harm", "at_most": 0.1, "where": "age > old"}]}, "cannot read"),
        ({"guardrails": [{"metric": "harm", "at_most": 0.1, "where": "old or frail"}]}, "cannot read"),
        ({"guardrails": [{"metric": "harm", "at_most": 0.1, "on_breach": "stop"}]}, "old rule"),
        ({"guardrails": [{"metric": "harm", "at_most": 1.1, "times": "holdout"}]}, "holdout"),
        ({"goal": {"harm": 0}}, "not 0"),
        ({"goal": {"hram": 1}}, "'hram'"),
        ({"goal": {"harm": 1}, "tuning": {"t0": 1, "h": 1, "lambda1": 1, "lambda2": 1}}, "paper"),
    ],
)
def test_aims_that_cannot_be_met_are_refused(options, word):
    with pytest.raises(InvalidInputError, match=word):
        Bandit(["a", "b"], metrics={"harm": {"family": "logistic"}}, **options)
