"""Games in which the experiment is concluded, and opened again, while outcomes are on their way."""

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import initialize, rule

from tests.model.conftest import budget, run
from tests.model.openings import DEFAULT, HOLDOUT
from tests.model.rules import ServiceMachine
from tests.model.rules.checks import agree
from tests.model.rules.game import among, code_of

OPTIONS = {"at once": {}, "summed in a window": DEFAULT | HOLDOUT | {"reward_aggregation": "sum"}}


class Ending(ServiceMachine):
    @rule(ship=among(None, "a", "b"))
    def conclude(self, ship):
        answer = self.send("POST", f"{self.path}/conclude", {"ship": ship})
        assert (code_of(*answer) or "changed") == self.model.conclude(ship), answer

    @rule()
    def reopen(self):
        status, options = self.send("POST", f"{self.path}/reopen")
        self.model.reopen()
        assert (status, options["holdout"]) == (200, self.model.options.get("holdout"))

    def reads(self):
        return [*super().reads(), self._results]

    def _results(self):
        found = [
            each for each in self.real.get(f"{self.path}/results")["results"] if each["why"] == "concluded"
        ]
        for result, expected in zip(found, self.model.results(), strict=True):
            agree(result["metrics"]["reward"], expected, "result")


@pytest.mark.parametrize("name", OPTIONS)
def test_it_agrees_with_the_reference(stores, name):
    class Machine(Ending):
        @initialize(seed=st.integers(0, 255), pace=among(100, 7, 1))
        def open(self, seed, pace):
            self.begin(seed, **OPTIONS[name])
            self.pace = pace
            for unit in ("ann", "bob", "cy"):
                self.visit(unit)
            self.reward(2, 10)
            self.conclude("b")
            self.visit("bob")
            self.reward(2, 40)
            self.correct(3, 1, "its")
            assert {"concluded", "shipped"} <= self.model.met

    run(lambda: Machine(stores), name, budget(games=2, steps=18, share=1 / 2))
