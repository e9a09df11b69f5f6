"""Games in which some decisions are made by a client, and uploaded late."""

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import initialize

from tests.model.conftest import budget, run
from tests.model.openings import DEFAULT, HOLDOUT
from tests.model.rules import ServiceMachine
from tests.model.rules.game import among
from tests.model.rules.uploading import Uploading

OPTIONS = {"at once": {}, "summed in a window": DEFAULT | HOLDOUT | {"reward_aggregation": "sum"}}


@pytest.mark.parametrize("name", OPTIONS)
def test_it_agrees_with_the_reference(stores, name):
    class Machine(ServiceMachine, Uploading):
        @initialize(seed=st.integers(0, 255), pace=among(100, 7, 1))
        def open(self, seed, pace):
            self.begin(seed, reward_links={}, **OPTIONS[name])
            self.pace = pace
            self.decide_locally({"unit": "ann", "slots": 2}, 30, 10, overtakes=True)
            self.decide_locally({"unit": "bob"}, 200, 1, overtakes=True)
            self.decide_locally({"unit": "ann"}, 30, 40, twice=True)
            assert {"overtaken", "uploaded reward"} <= self.model.met

    run(lambda: Machine(stores), name, budget(games=2, steps=18, share=1 / 3))
