"""`Bandit` with no tuning."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from app.lab.simulation import scenarios
from app.lab.simulation.players import Gmcp, LinUcb
from app.lab.simulation.trials import generators, play
from gmcp_bandit import Bandit
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.errors import ConflictError, InvalidInputError
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.recipe import RECIPE
from gmcp_bandit.training.auto.learner import AutoLearner
from gmcp_bandit.training.learner import Progress
from gmcp_bandit.training.trainer import LocalValidations, Trainer
from tests.library.bandits import whole
from tests.support import NEVER_RANDOM

FAMILIES = ("linear", "logistic", "poisson")


def taught(samples, family="linear", **options):
    bandit = Bandit(["a", "b"], family, seed=0, **options)
    for x, reward in samples:
        bandit.observe(x, "a", reward, randomised=True)
    return bandit


def line(n=300, seed=0):
    rng = np.random.default_rng(seed)
    return [({"x": x, "z": z}, 1 + 2 * x + 0.3 * e) for x, z, e in rng.standard_normal((n, 3)).tolist()]


def test_far_less_regret_than_linucb_in_high_dimension():
    totals = np.zeros(2)
    for seed in range(3):
        stream = scenarios.study_1(generators(seed)[0], 600, 300)
        players = Gmcp(stream, generators(seed)[1]), LinUcb(stream, generators(seed)[1], 0.3)
        totals += [play(stream, player).regret.sum() for player in players]
    assert totals[0] < 0.35 * totals[1]


def test_an_unlucky_start_does_not_lock_the_best_arm_out():
    bandit, rng, played = Bandit(["fair", "good"], "logistic", seed=0), np.random.default_rng(0), Counter()
    for i in range(60):
        bandit.observe({}, "good", 0, randomised=True)
        bandit.observe({}, "fair", i % 10 == 0, randomised=True)
    for _ in range(10_000):
        decision = bandit.decide({})
        bandit.feedback(decision, rng.random() < {"fair": 0.05, "good": 0.1}[decision.arm])
        played[decision.arm] += 1
    assert played["good"] > 7_000


def test_three_poor_rewards_that_happen_to_agree_do_not_lock_an_arm_out():
    bandit, rng = Bandit(["steady", "varied"], seed=0), np.random.default_rng(0)
    for reward in (-2.5, -2.7, -2.9):
        bandit.observe({}, "varied", reward)
    for reward in rng.normal(2, 1.5, 3000):
        bandit.observe({}, "steady", reward)
    assert bandit.probabilities({})["varied"] > 0.99


def test_an_unlucky_start_with_some_users_does_not_lock_the_arm_out_of_them():
    bandit, rng, played = Bandit(["fair", "good"], "logistic", seed=0), np.random.default_rng(0), Counter()
    for i in range(1000):
        bandit.observe({"city": "Oslo"}, "good", i % 5 < 2)
        bandit.observe({"city": ("Oslo", "Rome")[i % 2]}, "fair", i % 5 < 1)
    for _ in range(12):
        bandit.observe({"city": "Rome"}, "good", 0)
    for _ in range(4000):
        decision = bandit.decide({"city": "Rome"})
        bandit.feedback(decision, rng.random() < {"fair": 0.2, "good": 0.4}[decision.arm])
        played[decision.arm] += 1
    assert played["good"] > 3000


def test_rare_clicks_cost_under_half_the_regret_of_random_play():
    streams = [scenarios.rare_clicks(generators(seed)[0], 40_000) for seed in range(3)]
    regrets = [play(stream, Gmcp(stream, np.random.default_rng(0))).regret.sum() for stream in streams]
    assert np.mean(regrets) < 0.5 * 120


@pytest.mark.parametrize(
    ("stretch", "shift", "gain", "offset"),
    [(1e6, 0, 1, 0), (1.8, 32, 1, 0), (1, 0, 1e-4, 0), (1e-3, 0, 100, 7)],
)
def test_units_do_not_change_what_it_learns(stretch, shift, gain, offset):
    def run(stretch, shift, gain, offset):
        stream, bandit, arms = (
            scenarios.study_2(np.random.default_rng(3), 250, 12, 3),
            Bandit(["0", "1", "2"], seed=0),
            [],
        )
        for x, rewards in zip(stream.covariates, stream.rewards, strict=True):
            decision = bandit.decide([x[0] * stretch + shift, *x[1:]])
            bandit.feedback(decision, rewards[int(decision.arm)] * gain + offset)
            arms.append(decision.arm)
        return arms, whole(bandit, "1")["coefficients"]["0"] * stretch / gain

    (arms, effect), (same_arms, same_effect) = run(1, 0, 1, 0), run(stretch, shift, gain, offset)
    assert same_arms == arms
    assert same_effect == pytest.approx(effect, rel=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_coefficients_are_in_the_callers_units(family):
    rng = np.random.default_rng(0)
    age, oslo = rng.normal(60, 10, 4000), rng.random(4000) < 0.3
    eta = -3 + 0.05 * age + oslo
    draws = {
        "linear": rng.normal(eta),
        "logistic": rng.random(4000) < 1 / (1 + np.exp(-eta)),
        "poisson": rng.poisson(np.exp(eta)),
    }
    users = [
        {"age": a, "noise": rng.random(), **({"city": "Oslo"} if o else {})}
        for a, o in zip(age, oslo, strict=True)
    ]
    fit = whole(taught(zip(users, draws[family], strict=True), family))
    assert fit["coefficients"]["age"] == pytest.approx(0.05, rel=0.15)
    assert fit["coefficients"]["city=Oslo"] == pytest.approx(1, rel=0.15)
    assert fit["intercept"] == pytest.approx(-3, abs=0.5)


DEGENERATE = {
    "no samples": [],
    "one sample": [({"x": 1}, 1)],
    "only zeros": [({"x": i}, 0) for i in range(30)],
    "only ones": [({"x": i}, 1) for i in range(30)],
    "separable": [({"x": i - 14.5}, i >= 15) for i in range(30)],
    "constant column": [({"x": 0.1}, i % 2) for i in range(30)],
    "duplicated columns": [({"x": i % 2, "twin": i % 2}, i % 2) for i in range(30)],
    "zero column": [({"x": 0}, i % 2) for i in range(30)],
    "empty covariates": [({}, i % 2) for i in range(30)],
    "empty vectors": [([], i % 2) for i in range(30)],
    "smallest rewards": [({"x": i}, i % 2 * 1e-300) for i in range(30)],
    "largest values": [({"x": (-1) ** i * 1e18, "tiny": i * 1e-300}, i % 2) for i in range(30)],
}


@pytest.mark.parametrize(
    "options", [{}, {"fit_intercept": False, "standardize": False}, {"tuning": NEVER_RANDOM}]
)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_data_give_a_finite_model_and_a_decision(case, family, options):
    bandit = taught(DEGENERATE[case], family, **options)
    fit = whole(bandit)
    json.dumps(bandit.model(), allow_nan=False)
    assert (fit["samples"], fit["converged"]) == (len(DEGENERATE[case]), True)
    for x in (1, -1e18):
        assert sum(bandit.probabilities({"x": x}).values()) == pytest.approx(1)
    if case == "separable" or (case == "duplicated columns" and "fit_intercept" not in options):
        assert bandit.expected_rewards({"x": 1, "twin": 1})["a"] > bandit.expected_rewards({})["a"]


@pytest.mark.parametrize("wild", [({"x": 1e12, "z": 0}, 1), ({"x": 0.5, "z": 0}, -1e12)])
@pytest.mark.parametrize("place", [0, 300])
def test_one_wild_value_does_not_wreck_the_model(wild, place):
    samples = line()
    samples.insert(place, wild)
    fit = whole(taught(samples))
    assert (fit["intercept"], fit["coefficients"]["x"]) == pytest.approx((1, 2), abs=0.15)


def test_wide_vectors_still_get_a_sparse_model():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((800, 10_000))
    clicks = rng.logistic(x[:, :15].sum(1)) > 0
    selected = whole(taught(zip(x, clicks, strict=True), "logistic"))["coefficients"]
    assert set(map(str, range(15))) <= selected.keys() and len(selected) < 200


def test_an_id_is_never_selected():
    fit = whole(taught((x | {"id": f"u{i}"}, r) for i, (x, r) in enumerate(line())))
    assert fit["coefficients"].keys() <= {"x", "z"}


def test_the_newest_samples_follow_drift():
    fit = whole(taught(line() + [(x, -r) for x, r in line(seed=1)], max_samples_per_arm=200))
    assert (fit["samples"], fit["coefficients"]["x"]) == pytest.approx((200, -2), abs=0.1)


def test_models_depend_on_the_samples_and_not_on_when_they_were_fitted():
    stream = scenarios.study_2(np.random.default_rng(0), 300, 20, 3)
    often, once = Bandit(stream.arms), Bandit(stream.arms)
    for t, x in enumerate(stream.covariates):
        for bandit in (often, once):
            bandit.observe(x, stream.arms[t % 3], stream.rewards[t, t % 3])
        often.decide(x)
    for arm in stream.arms:
        assert whole(often, arm)["coefficients"] == pytest.approx(whole(once, arm)["coefficients"], abs=1e-3)


def test_a_failed_fit_keeps_the_last_model_and_stops_no_other_arm(monkeypatch):
    bandit = taught(line())
    before, fit = whole(bandit), AutoLearner.fit
    monkeypatch.setattr(
        AutoLearner, "fit", lambda self, *given: 1 / 0 if len(self.samples) > 300 else fit(self, *given)
    )
    bandit.observe({"x": 1}, "a", 50)
    bandit.observe({"x": 1}, "b", 7)
    assert whole(bandit) == before
    assert bandit.expected_rewards({"x": 1})["b"] == pytest.approx(7)


def test_feedback_counts_once_and_an_override_joins_only_w():
    bandit = Bandit(["a", "b"], seed=0)
    decision = bandit.decide([1, 2], eligible_arms=["a"])
    for _ in range(2):
        bandit.feedback(decision, 1, override_arm="b")
    with pytest.raises(ConflictError):
        bandit.feedback(decision, 0)
    assert (decision.mode, whole(bandit)["samples"], whole(bandit, "b")["samples"]) == ("random", 0, 1)
    assert bandit.model()["arms"]["b"]["random"]["samples"] == 0
    with pytest.raises(InvalidInputError, match="have 2"):
        bandit.decide([1, 2, 3])


def test_effects_that_only_many_arms_together_can_see_do_not_crowd_out_an_arms_own():
    rng, arms, tags = np.random.default_rng(0), 60, 25
    liked = np.array([rng.choice(tags, 3, replace=False) for _ in range(arms)])
    has, given = rng.random((arms * 150, tags)) < 0.2, np.arange(arms * 150) % arms
    rewards = (
        0.5 * np.take_along_axis(has, liked[given], 1).sum(1) + 0.1 * has.sum(1) + rng.normal(size=len(has))
    )
    samples = [
        Sample(
            {f"tag={j}": 1.0 for j in [*np.flatnonzero(row), *rng.integers(100, 10**4, size=10)]},
            y,
            True,
            i + 1,
            i,
            0,
            str(k),
        )
        for i, (row, y, k) in enumerate(zip(has, rewards, given, strict=True))
    ]
    spec = parse(Spec, {"arms": list(map(str, range(arms))), "terms": "linear"})
    shared = Trainer(spec.reward, spec.fitting).shared
    shared.samples.extend(samples)
    progress = Progress(len(samples), 0, shared.refit(()))

    def error(recipe):
        trainer, names = Trainer(spec.reward, spec.fitting, recipe), list(map(str, range(20)))
        for k, name in enumerate(names):
            trainer.samples(name).extend(samples[k::arms])
        models = trainer.refit(names, LocalValidations(), progress).models
        return sum(
            (models[name].whole.coefficients.get(f"tag={j}", 0) - 0.1 - 0.5 * (j in liked[k])) ** 2
            for k, name in enumerate(names)
            for j in range(tags)
        )

    assert error(RECIPE) < 0.95 * error(replace(RECIPE, support=replace(RECIPE.support, visible=0)))
