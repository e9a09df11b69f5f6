"""The service beside the reference, on both stores."""

import pytest

from tests.model.conftest import budget, long_run
from tests.model.openings import DEFAULT, OPENINGS, play
from tests.model.reference.decision import MAX_REWARDS
from tests.model.rules import ServiceMachine


@pytest.mark.parametrize("opening", OPENINGS)
def test_it_agrees_with_the_reference(stores, opening):
    play(stores, opening, budget(games=2, steps=18))


@pytest.mark.parametrize("opening", OPENINGS)
@pytest.mark.parametrize("sent", ["beside", pytest.param("alone", marks=long_run)])
def test_a_further_metric_agrees_with_the_reference(stores, opening, sent):
    play(stores, opening, budget(games=1, steps=18, share=1 / 3), sent)


@long_run
def test_a_decision_that_is_full_of_rewards_can_be_corrected(stores):
    game = ServiceMachine(stores)
    try:
        game.begin(**DEFAULT, reward_aggregation="sum")
        game.visit("ann")
        body = {"decision_id": game.model.log[0].id, "reward": 1}
        game.post([body | {"reward_id": f"r{k}"} for k in range(MAX_REWARDS)])
        game.reward(0, 1, "new")
        game.correct(0, 0, "its")
        assert {"too_many_rewards", "one reward corrected"} <= game.model.met
    finally:
        game.teardown()
