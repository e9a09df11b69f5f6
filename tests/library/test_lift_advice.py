"""What the lift says while it has no verdict."""

import pytest

from gmcp_bandit import Bandit

WINDOW = {"reward_window_seconds": 60}


@pytest.mark.parametrize(
    ("options", "helps", "advice"),
    [
        ({}, False, "set a holdout"),
        ({"min_exploration": 0.1}, True, "raise min_exploration"),
        ({"holdout": {"share": 0}, "min_exploration": 0.1}, False, "above 0"),
        ({"holdout": {"share": 0.1}}, True, "raise holdout.share"),
        ({"holdout": {"share": 0.9}}, True, "lower holdout.share"),
        ({"holdout": {"share": 1}}, False, "below 1"),
    ],
)
def test_it_asks_to_wait_only_where_that_helps(options, helps, advice):
    lift = Bandit(["a", "b"], **options).lift()
    assert (lift["waiting_helps"], "wait" in lift["reason"]) == (helps, helps) and advice in lift["reason"]


@pytest.mark.parametrize("options", [{}, WINDOW, WINDOW | {"default_reward": 0}])
@pytest.mark.parametrize("reported", [("holdout",), ("holdout", "random", "screened", "whole")])
def test_it_advises_the_options_that_are_not_set(options, reported):
    bandit = Bandit(["a", "b"], seed=0, refit_growth=1e9, holdout={"share": 0.5, "arm": "a"}, **options)
    for decision in [bandit.decide({}) for _ in range(600)]:
        if decision.mode in reported:
            bandit.feedback(decision, 1)
    for option in ("reward_window_seconds", "default_reward"):
        assert (option in bandit.lift()["reason"]) == (option not in options)
