"""An explanation that is measured from the typical user, and not from zero."""

import numpy as np
import pytest

from gmcp_bandit import Bandit
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.explaining.typical import from_typical
from gmcp_bandit.policy.policy import Request
from tests.support import NEVER_RANDOM

CITIES = ("Oslo", "Bergen", "Bodø")


def features(age, city):
    return {"age": float(age), f"city={city}": 1.0}


def fitted(effect, **options):
    rng, bandit = np.random.default_rng(0), Bandit(["a", "b"], seed=0, **options)
    users = [(int(rng.integers(18, 72)), CITIES[rng.integers(3)]) for _ in range(600)]
    for k, (age, city) in enumerate(users):
        reward = rng.normal(effect(age, city) * (k % 2 == 0), 0.3)
        bandit.observe({"age": age, "city": city}, "ab"[k % 2], reward, randomised=True)
    bandit.refit()
    return bandit, users


def moves(bandit, user, recent):
    samples = [each if isinstance(each, Sample) else Sample(each, 0, False) for each in recent]
    return from_typical(bandit._policy, Request(user), samples)


@pytest.fixture(scope="module")
def linear():
    bandit, users = fitted(lambda age, city: 0.1 * age + (city == "Oslo"), tuning=NEVER_RANDOM)
    return bandit, [features(*user) for user in users]


def test_the_young_and_the_old_move_apart_and_a_category_is_one_line(linear):
    bandit, recent = linear
    young, old = (moves(bandit, features(*user), recent)["a"] for user in ((19, "Bergen"), (70, "Oslo")))
    assert young == pytest.approx({"age": -2.55, "city": -1 / 3}, abs=0.15)
    assert old == pytest.approx({"age": 2.55, "city": 2 / 3}, abs=0.15)


def test_with_rules_the_moves_add_up_to_the_gap_from_the_mean_expectation():
    bandit, users = fitted(lambda age, city: 3 * (age > 50) * (city == "Oslo") + 2 * (age < 30))
    assert bandit.model()["terms"]
    expected = [bandit.expected_rewards({"age": age, "city": city})["a"] for age, city in users]
    recent = [features(*user) for user in users]
    for user, own in zip(recent[:10], expected, strict=False):
        assert sum(moves(bandit, user, recent)["a"].values()) == pytest.approx(own - np.mean(expected))


def test_a_wild_value_or_one_persons_own_is_not_typical(linear):
    bandit, recent = linear
    assert moves(bandit, features(70, "Oslo"), [*recent, features(1e12, "Oslo")])["a"]["age"] > 2
    assert moves(bandit, {}, [{"age": 44.0}, *[{}] * 30]) == {"a": {}, "b": {}}
    assert moves(bandit, recent[0], [recent[0]] * 30) == {"a": {}, "b": {}}
    assert moves(bandit, recent[0], recent[:19]) is None


def test_one_person_who_keeps_coming_is_not_the_typical_user(linear):
    bandit, recent = linear
    assert moves(bandit, recent[0], [Sample(recent[1], 0, False, person=7)] * 99) is None
