import pickle
from itertools import permutations

import numpy as np
import pytest

from gmcp_bandit import Bandit
from gmcp_bandit.errors import ConflictError, InvalidInputError
from gmcp_bandit.metric import Metric
from gmcp_bandit.settling import Event, Window, admit, settle

WINDOW = Window(100, 0.0)
DAY = 86_400


def reward(amount, id, time):
    return Event(amount, id, False, None, time)


def correction(amount, id, time):
    return Event(amount, id, True, None, time)


ORDERS = [reward(40, "first", 1), reward(10, "second", 2)]


@pytest.mark.parametrize(
    "aggregation, events, expected",
    [
        ("sum", [*ORDERS, correction(0, "first", 3)], 10),
        ("sum", [*ORDERS, correction(0, "first", 3), correction(20, "first", 4)], 30),
        ("sum", [*ORDERS, correction(5, None, 3), reward(1, "third", 4)], 6),
        ("sum", [*ORDERS, correction(5, "of all", 3)], 5),
        ("sum", [ORDERS[0], correction(0, None, 2), reward(10, "later", 3), correction(5, "first", 4)], 15),
        ("sum", [reward(1e17, "a", 1), reward(1, "b", 2), reward(-1e17, "c", 3)], 1),
        ("max", [*ORDERS, correction(0, "first", 3)], 10),
        ("last", [*ORDERS, correction(0, "first", 3)], 10),
        ("last", [*ORDERS, reward(7, "at the same time", 2)], 10),
        ("once", [ORDERS[0], correction(5, None, 2), correction(7, "first", 3)], 7),
    ],
)
def test_the_order_of_the_events_does_not_matter(aggregation, events, expected):
    metric = Metric(aggregation=aggregation)
    assert {settle(metric, WINDOW, order, 50) for order in permutations(events)} == {expected}


def test_the_default_is_due_when_the_window_closes():
    assert [settle(Metric(), WINDOW, [], now) for now in (99, 100)] == [None, 0]
    assert settle(Metric(), None, [], 1e9) is None


@pytest.mark.parametrize(
    "time, now, is_taken",
    [
        (None, 99, True),
        (None, 100, False),
        (99, 100 + 29 * DAY, True),
        (99, 100 + 30 * DAY, False),
        (100, 101, False),
    ],
)
def test_a_closed_window_takes_what_was_earned_in_it_for_thirty_days(time, now, is_taken):
    assert WINDOW.takes(time, now) == is_taken


@pytest.mark.parametrize("aggregation", ["once", "sum"])
def test_a_refund_that_overtakes_its_order_is_kept_though_it_equals_the_default(aggregation):
    metric = Metric(aggregation=aggregation)
    refund = admit(metric, WINDOW, [], Event(0, "order", True), None, 200)
    order = admit(metric, WINDOW, [refund], Event(40, "order"), 50, 201)
    assert settle(metric, WINDOW, [refund, order], 202) == 0


def summing(aggregation="sum"):
    bandit = Bandit(["a"], seed=0, reward_window_seconds=60, default_reward=0, reward_aggregation=aggregation)
    return bandit, bandit.decide({"x": 1})


def learned(bandit):
    bandit.refit()
    return bandit.expected_rewards({"x": 1})["a"]


def test_a_bandits_full_decision_can_be_corrected():
    bandit, decision = summing()
    for k in range(1_000):
        bandit.feedback(decision, 1, reward_id=f"r{k}")
    with pytest.raises(InvalidInputError, match="1,000 at most"):
        bandit.feedback(decision, 1, reward_id="one more")
    bandit.feedback(decision, 0, reward_id="r7", correct=True)
    assert learned(bandit) == pytest.approx(999)


def test_a_bandit_takes_the_last_reward_by_its_time():
    bandit, decision = summing("last")
    for reward, time in ((5, 1_000), (5, 3_000), (9, 2_000)):
        bandit.feedback(decision, reward, time=time)
    assert learned(bandit) == pytest.approx(5)


def test_events_that_were_pickled_without_a_time_keep_their_order():
    bandit, decision = summing()
    bandit.feedback(decision, 9)
    bandit.feedback(decision, 2, correct=True)
    bandit.feedback(decision, 1)
    decision._outcome.events[:] = [Event(*event[:4]) for event in decision._outcome.events]
    bandit.feedback(pickle.loads(pickle.dumps(decision)), 4)
    assert learned(bandit) == pytest.approx(7)


@pytest.mark.parametrize("tuning", ["auto", {"t0": 1e9, "h": 1, "lambda1": 0.01, "lambda2": 0.01}])
@pytest.mark.parametrize("count", [1, 60])
def test_a_correction_to_another_arm_is_as_if_that_had_been_named_at_once(tuning, count):
    models = []
    for is_late in (False, True):
        bandit, rng = Bandit(["a", "b"], tuning=tuning, seed=0, burn_in=100), np.random.default_rng(0)
        users = rng.normal(size=(count, 3))
        decisions = [bandit.decide(user, unit=k) for k, user in enumerate(users)]
        for k, (decision, user) in enumerate(zip(decisions, users, strict=True)):
            other = "b" if decision.arm == "a" else "a"
            bandit.feedback(decision, user[0], override_arm=other if k % 7 == 0 and not is_late else None)
        bandit.refit()
        for decision, user in zip(decisions[::7], users[::7], strict=True) if is_late else ():
            other = "b" if decision.arm == "a" else "a"
            with pytest.raises(ConflictError):
                bandit.feedback(decision, user[0], override_arm=other)
            bandit.feedback(decision, user[0], override_arm=other, correct=True)
            bandit.probabilities(user)
        bandit.refit()
        models.append(bandit.model()["arms"])
    for arm in "ab":
        for fit in ("whole", "random"):
            assert models[0][arm][fit]["samples"] == models[1][arm][fit]["samples"]
            assert models[0][arm][fit]["coefficients"] == pytest.approx(models[1][arm][fit]["coefficients"])
