"""`Bandit` beside the same reference."""

import pickle

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from gmcp_bandit import Bandit
from gmcp_bandit.errors import GmcpError
from tests.model.conftest import budget, run
from tests.model.openings import DEFAULT
from tests.model.reference import Reference
from tests.model.reference.allocation import Given, Slot
from tests.model.rules.checks import agree
from tests.model.rules.deciding import SAMPLES_OF_A_UNIT, asks
from tests.model.rules.game import ARMS, among, arms, backs, present, values


class WithoutWindows(Reference):
    """Several rewards combine whenever they come."""

    def _aggregation(self, decision):
        return self.options["reward_aggregation"]


class BanditMachine(RuleBasedStateMachine):
    def __init__(self, file, aggregation):
        super().__init__()
        self.file, self.aggregation = file, aggregation
        # By the reference's ids. Each decision has a covariate of that name, by which its sample is found.
        self.decisions = {}
        self.copied, self.diverged = set(), set()

    @initialize(
        seed=st.integers(0, 255),
        share=among(None, 0.6, 0.6, 1),
        stock=among(None, 2),
        sticky=among(None, None, 1e6),
    )
    def begin(self, seed, share, stock, sticky):
        options = present(
            arms=[ARMS[0] | present(max_decisions=stock), *ARMS[1:]],
            holdout=share and {"share": share, "arm": "a"},
            sticky_seconds=sticky,
            reward_aggregation=self.aggregation,
            min_exploration=0.2,
        )
        self.bandit = Bandit(**options, **DEFAULT, seed=seed, refit_growth=1e9)
        self.model = WithoutWindows(options)
        # After each time that a reward names.
        self.model.now = 1_000
        self.decide({"unit": "ann"})

    @rule(ask=asks)
    def decide(self, ask):
        request = present(**{name: ask.get(name) for name in ("unit", "slots", "eligible_arms")})
        unit, slots = request.get("unit"), request.get("slots", 1)
        if unit and slots + sum(decision.unit == unit for decision in self.model.log) > SAMPLES_OF_A_UNIT:
            return
        name = f"request{len(self.decisions)}"
        try:
            made = self.bandit.rank({name: 1}, slots, request.get("eligible_arms"), unit=unit)
        except GmcpError as error:
            assert error.code == self.model.decide(request, error.code)
            return
        if made[0].repeat:
            name = next(d for d in reversed(self.model.log) if d.unit == unit).id.partition("/")[0]
        real = Given([Slot(f"{name}/{k}", d.arm, d.mode) for k, d in enumerate(made)], made[0].repeat)
        assert real == self.model.decide(request, real)
        # Either object stands for the decision, the first or the repeat. But a file holds a copy of it,
        # which does not hear of what the first is told afterwards.
        for slot, decision in zip(real.slots, made, strict=True):
            if slot.id not in self.diverged:
                self.decisions[slot.id] = decision

    @rule(back=backs, value=values, id=among(None, "x", "y", "z"), time=among(None, 10, 20, 20, 30))
    def reward(self, back, value, id, time):
        # The manual does not say whether a reward without a time repeats an equal one that has it.
        self._feedback(back, value + 0.5 if time and not id else value, reward_id=id, time=time)

    @rule(back=backs, value=values, id=among(None, "x", "y"))
    def correct(self, back, value, id):
        self._feedback(back, value, reward_id=id, correct=True)

    @rule(back=backs, value=values, id=among(None, "x"), arm=arms, correct=st.booleans())
    def override(self, back, value, id, arm, correct):
        self._feedback(back, value, arm, reward_id=id, correct=correct)

    @rule(pickled=st.booleans())
    def save_and_load(self, pickled):
        self.copied = set(self.decisions)
        if pickled:
            self.bandit, self.decisions = pickle.loads(pickle.dumps((self.bandit, self.decisions)))
        else:
            self.bandit.save(self.file)
            self.bandit = Bandit.load(self.file)

    def _feedback(self, back, value, arm=None, **fields):
        id, fields = self.model.log[-1 - back % len(self.model.log)].id, present(**fields)
        self.model.now += 1
        self.diverged |= {id} & self.copied
        try:
            refusal = self.bandit.feedback(self.decisions[id], value, override_arm=arm, **fields)
        except GmcpError as error:
            refusal = error.code
        body = present(decision_id=id, reward=value, arm=arm, override=bool(arm), **fields)
        answer, _ = self.model.feedback(body, (refusal or "duplicate", None))
        assert refusal == (None if answer in ("recorded", "corrected", "duplicate") else answer), body

    @invariant()
    def agrees(self):
        learned = [(*s.features, s.arm, s.reward) for s in self.bandit._schedule.newest(1_000)]
        expected = [(d.id.partition("/")[0], d.given, d.earned) for d in self.model.samples]
        assert sorted(learned) == sorted(expected)
        agree(self.bandit.lift(), self.model.lift(), "lift")


def play(file, aggregation, budget):
    run(lambda: BanditMachine(file, aggregation), aggregation, budget)


@pytest.mark.parametrize("aggregation", ["once", "sum", "max", "last"])
def test_it_agrees_with_the_reference(tmp_path, aggregation):
    play(tmp_path / "saved", aggregation, budget(games=5, steps=25))
