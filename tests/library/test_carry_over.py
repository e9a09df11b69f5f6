"""The lift where an arm changes its unit's later covariates, rewards and visits."""

import pickle

import numpy as np
import pytest

from benchmarks import carry_over
from gmcp_bandit import Bandit

REMINDER, FEWER_VISITS, NO_EFFECT, GAIN, _ = carry_over.CASES.values()


@pytest.mark.parametrize("shop", [REMINDER, NO_EFFECT, GAIN])
def test_the_interval_holds_the_truth_at_every_look(shop):
    for bandit, truth in carry_over.looks(shop._replace(customers=300), 0):
        low, high = bandit.lift()["interval"]
        assert low < truth < high
    assert high - low < 3 and bandit.lift()["caveat"] is None


def test_larger_orders_from_fewer_visits_are_no_gain():
    *_, (bandit, truth) = carry_over.looks(FEWER_VISITS._replace(customers=400), 0)
    assert truth > 1
    assert bandit.lift().items() >= {"verdict": "unproven", "returns": "less", "waiting_helps": False}.items()


def trained():
    bandit = Bandit(["old", "new"], seed=0, refit_growth=1e9, holdout={"share": 0.5, "arm": "old"})
    for k, x in enumerate(np.linspace(-30, 30, 200).tolist()):
        bandit.observe({"x": x}, ("old", "new")[k % 2], x + k % 3 / 10)
    bandit.refit()
    return bandit


def test_a_first_visits_prediction_narrows_the_interval_across_a_save_and_a_correction():
    bandit, rng = trained(), np.random.default_rng(0)
    users = rng.normal(0, 10, 600).tolist()
    decisions = [bandit.decide({"x": x}, unit=k) for k, x in enumerate(users)]
    bandit = pickle.loads(pickle.dumps(bandit))
    for decision, x in zip(decisions, users, strict=True):
        bandit.feedback(decision, x + rng.normal())
    before = bandit.lift()
    assert -0.5 < before["interval"][0] < 0 < before["interval"][1] < 0.5
    for reward in (1e12, decisions[0]._outcome.reward):
        bandit.feedback(decisions[0], reward, correct=True)
    assert bandit.lift() == before


def test_a_later_visit_is_not_taken_for_the_first_when_its_reward_comes_sooner():
    bandit, rng = trained(), np.random.default_rng(0)
    for unit in range(300):
        first = bandit.decide({"x": 0}, unit=unit)
        for decision in (bandit.decide({"x": -20 * (first.mode != "holdout")}, unit=unit), first):
            bandit.feedback(decision, rng.normal())
    assert abs(bandit.lift()["difference"]) < 0.3
