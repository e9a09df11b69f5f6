"""Scripted beginnings. Each leads to cases that random play would seldom reach, and play goes on from it."""

from collections.abc import Callable
from typing import NamedTuple

from hypothesis import strategies as st
from hypothesis.stateful import initialize

from tests.model.conftest import run
from tests.model.rules import ServiceMachine
from tests.model.rules.game import ARMS, among
from tests.model.rules.measuring import MeasuringMachine
from tests.model.rules.operating import DAY

WINDOW = {"reward_window_seconds": 100}
DEFAULT = WINDOW | {"default_reward": 0}
HOLDOUT = {"holdout": {"share": 0.6, "arm": "a"}}


class Opening(NamedTuple):
    script: Callable
    options: dict
    # Those of `Reference.met` that the script is there for.
    cases: set


OPENINGS = {}


def opening(options, *cases):
    def register(script):
        OPENINGS[script.__name__] = Opening(script, options, set(cases))
        return script

    return register


def play(stores, name, budget, metric=None):
    """A further `metric` is sent "beside" the reward, or "alone"."""
    script, options, cases = OPENINGS[name]

    class Machine(MeasuringMachine if metric else ServiceMachine):
        with_reward = metric != "alone"

        @initialize(seed=st.integers(0, 255), pace=among(100, 7, 7, 1))
        def open(self, seed, pace):
            self.begin(seed, **options)
            self.pace = pace
            script(self)
            assert cases - ({"link", "shown by its reward"} if metric else set()) <= self.model.met

    run(lambda: Machine(stores), name + (metric or ""), budget)


@opening({}, "reward_conflict", "duplicate", "override", "retried decision")
def no_window(game):
    game.visit("ann")
    game.decide_again(0)
    game.reward(0, 10)
    game.reward_again(0)
    game.reward(0, 40)
    game.decide({"eligible_arms": ["a"]})
    game.override(0, 1, "b")
    game.override(0, 10, "c", correct=True)
    game.observe("a", 1, "bob")
    game.click("cy", 10)


@opening(DEFAULT | HOLDOUT, "reward after closing", "window_closed", "unmatched")
def lagging_stream(game):
    for unit in ("cy", "ann", "bob", "ann"):
        game.visit(unit)
    game.wait(100)
    game.reward(0, 1)
    game.reward_unit_late(0, 1, "end")
    game.reward_unit_late(2, 40, "soon")
    game.wait(29 * DAY)
    game.reward_unit_late(1, 10, "last")
    game.wait(2 * DAY)
    game.reward_unit_late(3, 10, "last")


@opening(DEFAULT | HOLDOUT | {"reward_aggregation": "sum"}, "one reward corrected", "reward after correction")
def refunded_order(game):
    game.visit("ann")
    game.reward(0, 40, "new")
    game.reward_unit(0, 10, "new")
    game.correct(0, 0, "its")
    game.visit("bob")
    game.correct(0, 1, "x")
    game.reward(0, 40, "x")
    game.follow_link(0, "signup")


@opening(WINDOW | HOLDOUT, "unmatched", "link", "shown by its reward")
def shown_late(game):
    game.decide({"unit": "ann", "deferred": True})
    game.decide({"unit": "bob", "deferred": True})
    game.wait(1_000)
    game.show(1)
    game.reward_unit_late(1, 10, "made")
    game.reward_unit_late(1, 10, "soon")
    game.follow_link(0, "click")
    game.visit("bob")
    game.reward_unit(0, 10, "new")
    game.visit("bob")
    game.reward_again(0)
    game.look()
    game.erase(unit="bob")


@opening(
    DEFAULT | {"reward_aggregation": "last", "sticky_seconds": 200} | HOLDOUT, "repeat", "several rewards"
)
def returning_visitor(game):
    game.decide({"unit": "ann", "slots": 2, "deferred": True})
    game.visit("ann")
    game.wait(30)
    game.reward_unit_late(1, 10, "later")
    game.reward_unit_late(1, 40, "soon")
    game.wait(170)
    game.visit("ann")


@opening(
    DEFAULT | {"reward_aggregation": "max", "arms": [ARMS[0] | {"max_decisions": 2}, *ARMS[1:]]}, "used up"
)
def last_coupons(game):
    game.decide({"unit": "ann", "slots": 3})
    game.decide({"unit": "bob", "eligible_arms": ["a"], "deferred": True})
    game.reward_unit(1, 10, "new")
    game.erase(1)
    game.visit("ann")
    game.restart(moves=True)
    game.decide({"eligible_arms": ["a"]})
    game.reward(0, 40)
