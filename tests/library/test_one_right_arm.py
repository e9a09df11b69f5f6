"""Tasks in which just one arm is right for each user, and those that only look so."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.special import expit

from app.lab.simulation.players import Gmcp
from app.lab.simulation.trials import generators, play
from benchmarks import exact
from benchmarks.ablation import bandit_with
from gmcp_bandit import Bandit
from gmcp_bandit.data.samples import Sample, SampleSet
from gmcp_bandit.metric import Metric
from gmcp_bandit.recipe import RECIPE
from gmcp_bandit.training.auto.cross_validation import Basis, cross_validate
from gmcp_bandit.training.rules.implied import implied

Without = bandit_with(replace(RECIPE, rules=replace(RECIPE.rules, implied=False)))


def made_up(outcomes, family="logistic", most_samples=100, **shown):
    samples = SampleSet(100)
    samples.extend(
        [Sample({"n": 1.0 + n}, y, False, 1 + n, arm=arm, **shown) for n, (arm, y) in enumerate(outcomes)]
    )
    if not (found := implied(samples.data(), Metric(family), 4, most_samples)):
        return None
    data = found.data
    assert [data.users.row(i)["n"] - 1 for i in range(len(data))] == found.sources.tolist()
    rows = list(zip(found.sources, data.arm_names(data.arms), data.rewards, strict=True))
    return sorted(rows[found.real :])


def test_a_success_tells_of_all_other_arms_and_a_failure_only_of_a_second():
    assert made_up([("a", 1), ("b", 0)]) == [(0, "b", 0), (1, "a", 1)]
    three = [("a", 1), ("b", 0), ("c", 1)]
    assert made_up(three) == [(0, "b", 0), (0, "c", 0), (2, "a", 0), (2, "b", 0)]
    assert made_up(three, most_samples=6) == [(2, "a", 0), (2, "b", 0)]


def test_nothing_is_implied_by_clicks_amounts_slots_features_or_many_arms():
    both = [("a", 1), ("b", 1)]
    assert made_up([("a", 1), ("b", 0), ("b", 0)]) is None
    assert made_up(both, "linear") is made_up(both, slot=1) is made_up(both, arm_features={"x": 2.0}) is None
    assert made_up([("a", 1)]) is made_up([(arm, 1) for arm in "abcde"]) is None


def test_exact_logic_is_learned_with_far_fewer_errors():
    def errors(make, seed):
        stream = exact.logic(generators(seed)[0])
        stream = replace(stream, covariates=stream.covariates[:600], means=stream.means[:600])
        return play(stream, Gmcp(stream, generators(seed)[1], make=make)).regret.sum()

    assert sum(errors(Bandit, seed) for seed in range(3)) < 0.75 * sum(errors(Without, s) for s in range(3))


def test_errors_that_count_as_a_cost_are_learned_from_as_successes_are():
    def errors(make, seed):
        stream, total = exact.logic(generators(seed)[0]), 0
        bandit = make(stream.arms, "logistic", seed=seed, lower_is_better=True)
        for covariates, hits in zip(stream.covariates[:600], stream.means, strict=False):
            decision = bandit.decide(covariates)
            bandit.feedback(decision, error := 1 - hits[int(decision.arm)])
            total += error
        return total

    assert sum(errors(Bandit, seed) for seed in range(3)) < 0.75 * sum(errors(Without, s) for s in range(3))


def test_a_rare_harm_beside_the_reward_costs_no_second_search(monkeypatch):
    searched, cost = [], {"family": "logistic", "lower_is_better": True}
    monkeypatch.setattr(
        "gmcp_bandit.training.rules.proposal.implied", lambda data, *_: searched.append(data.rewards.mean())
    )
    bandit = Bandit(["a", "b"], "logistic", metrics={"harm": cost})
    for t, x in enumerate(np.random.default_rng(0).standard_normal(200)):
        bandit.observe({"x": x}, "ab"[t % 2], t % 5 > 0, metrics={"harm": t % 9 == 0})
    bandit.refit()
    assert bandit.model(metric="harm")["arms"] and min(searched) > 0.7


def test_a_policy_is_seldom_taken_for_a_rule_where_several_arms_can_be_right():
    """An old rule gave most of the young the first arm. Age changes no outcome."""
    with_rules = 0
    for levels, seed in product([(1, 1), (2, 1), (2, -1), (1, 1, 0.5), (1, -1, -1, -2)], range(8)):
        rng, bandit = np.random.default_rng(seed), Bandit(list("abcd")[: len(levels)], "logistic", seed=0)
        for age, lab in rng.normal((55, 0), (15, 1), (200 * 2 ** (seed % 3), 2)).round(1).tolist():
            k = rng.integers(len(levels)) if rng.random() < 0.1 else int(age > 70)
            bandit.observe({"age": age, "lab": lab}, "abcd"[k], rng.random() < expit(levels[k] + lab / 2))
        bandit.refit()
        with_rules += bool(bandit.model()["terms"])
    assert with_rules <= 4


def test_a_made_up_sample_does_not_make_one_persons_value_a_threshold():
    rng, bandit = np.random.default_rng(0), Bandit(list("abcdef"), "logistic", seed=0)
    pays = rng.normal(50_000, 9_000, 300).round(2).tolist()
    for pay in pays:
        decision = bandit.decide({"pay": pay})
        bandit.feedback(decision, decision.arm == "ab"[abs(pay - 50_000) < 6_000])
    thresholds = [f["threshold"] for term in bandit.model()["terms"].values() for f in term["factors"]]
    assert thresholds and not set(thresholds) & set(pays)


@pytest.mark.parametrize("lower_is_better", [False, True])
def test_an_arm_that_seldom_fails_tries_both_light_penalties(lower_is_better):
    rng, samples = np.random.default_rng(0), SampleSet(400)
    rows = rng.standard_normal((400, 10))
    rewards, metric = (rng.random(400) < 0.9) != lower_is_better, Metric("logistic", lower_is_better)
    samples.extend([Sample(x, float(rewards[n]), False, 1 + n, arm="a") for n, x in enumerate(rows)])

    def light_errors(sure):
        recipe, fitting = replace(RECIPE.penalties, sure=sure), Bandit(["a"])._spec.fitting
        return set(cross_validate(samples.data(), metric, fitting, Basis(400), recipe).errors[-2:])

    assert (len(light_errors(RECIPE.penalties.sure)), len(light_errors(1))) == (2, 1)
