"""`Bandit` beside the same reference."""

import pickle
from dataclasses import replace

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

# Which metrics a feedback has a value for.
sent = among(["reward"], ["cost"], ["reward", "cost"])
TAKEN = ("recorded", "corrected", "duplicate")


class WithoutWindows(Reference):
    """Several rewards combine whenever they come."""

    def _aggregation(self, decision):
        return self.options["reward_aggregation"]


class BanditMachine(RuleBasedStateMachine):
    """A further metric has a reference of its own, in which it is the reward and no arm has a value."""

    def __init__(self, file, aggregation, of_cost):
        super().__init__()
        self.file, self.aggregation, self.of_cost = file, aggregation, of_cost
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
        self.model = WithoutWindows(options)
        self.models, metrics = {"reward": self.model}, {}
        if self.of_cost:
            plain = [arm | {"value": 1} for arm in options["arms"]]
            self.models["cost"] = WithoutWindows(
                options | {"arms": plain, "reward_aggregation": self.of_cost}
            )
            cost = {"aggregation": self.of_cost, "window_seconds": 60, "default": 0}
            metrics = {"cost": cost, "share": {"ratio": ["cost", "reward"]}}
        self.bandit = Bandit(**options, **DEFAULT, metrics=metrics, seed=seed, refit_growth=1e9)
        # After each time that a reward names.
        for model in self.models.values():
            model.now = 1_000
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
        assert all(real == model.decide(request, real) for model in self.models.values())
        # Either object stands for the decision, the first or the repeat. But a file holds a copy of it,
        # which does not hear of what the first is told afterwards.
        for slot, decision in zip(real.slots, made, strict=True):
            if slot.id not in self.diverged:
                self.decisions[slot.id] = decision

    @rule(
        names=sent, back=backs, value=values, id=among(None, "x", "y", "z"), time=among(None, 10, 20, 20, 30)
    )
    def reward(self, names, back, value, id, time):
        # The manual does not say whether a reward without a time repeats an equal one that has it.
        self._feedback(names, back, value + 0.5 if time and not id else value, reward_id=id, time=time)

    @rule(names=sent, back=backs, value=values, id=among(None, "x", "y"))
    def correct(self, names, back, value, id):
        self._feedback(names, back, value, reward_id=id, correct=True)

    @rule(names=sent, back=backs, value=values, id=among(None, "x"), arm=arms, correct=st.booleans())
    def override(self, names, back, value, id, arm, correct):
        self._feedback(names, back, value, arm, reward_id=id, correct=correct)

    @rule(pickled=st.booleans())
    def save_and_load(self, pickled):
        self.copied = set(self.decisions)
        if pickled:
            self.bandit, self.decisions = pickle.loads(pickle.dumps((self.bandit, self.decisions)))
        else:
            self.bandit.save(self.file)
            self.bandit = Bandit.load(self.file)

    def _feedback(self, names, back, value, arm=None, **fields):
        id, fields = self.model.log[-1 - back % len(self.model.log)].id, present(**fields)
        self.diverged |= {id} & self.copied
        amounts = {name: value + (name == "cost") for name in (names if self.of_cost else ["reward"])}
        others = {name: amount for name, amount in amounts.items() if name != "reward"}
        try:
            refusal = self.bandit.feedback(
                self.decisions[id], amounts.get("reward"), metrics=others, override_arm=arm, **fields
            )
        except GmcpError as error:
            refusal = error.code
        twins = {name: model.find(id) for name, model in self.models.items()}
        given = next((twin.given for twin in twins.values() if twin.events), None)
        arm = arm or (given if self.of_cost else None)
        body, answers = present(decision_id=id, arm=arm, override=bool(arm), **fields), []
        for name, model in self.models.items():
            model.now += 1
            if name in amounts:
                is_first = not (twins[name].events or fields.get("correct"))
                contradicts = is_first and given not in (None, twins[name].arm, arm)
                own = model._answers(twins[name], body | {"reward": amounts[name]})
                answers.append(["arm_conflict"] if contradicts else own)
        if refusal:
            assert any(refusal in own for own in answers), body
            return
        taken = []
        for name, amount in amounts.items():
            answer, _ = self.models[name].feedback(body | {"reward": amount}, ("duplicate", None))
            assert answer in TAKEN and ["arm_conflict"] not in answers, body
            taken += [name] * (answer != "duplicate")
        for name in taken:
            for twin in twins.values():
                twin.events[-1:] = [replace(event, arm=twins[name].given) for event in twin.events[-1:]]

    @invariant()
    def agrees(self):
        card = self.bandit.scorecard()["metrics"]
        assert card["reward"] == self.bandit.lift()
        for name, model in self.models.items():
            learned = [
                (*s.features, s.arm, s.reward) for s in self.bandit._tracks[name].schedule.newest(1_000)
            ]
            expected = [(d.id.partition("/")[0], d.given, d.earned) for d in model.samples]
            assert sorted(learned) == sorted(expected)
            agree(card[name], model.lift(), name)
        if self.of_cost and "decisions" in self.model.lift():
            twins = zip(self.models["cost"].log, self.model.log, strict=True)
            both = [(c, r) for c, r in twins if c.events and r.events and r.rule == self.model.old_rule]
            held = [(c, r) for c, r in both if r.mode == ("holdout" if r.holdout else "random")]
            below = sum(self.model._worth(reward) for _, reward in held)
            counted = sum(cost.earned for cost, _ in held) / below if below else None
            expected = {"decisions": len(both), "baseline_decisions": len(held), "baseline_counted": counted}
            agree(card["share"], expected, "share")


def play(file, aggregation, budget, of_cost=None):
    run(lambda: BanditMachine(file, aggregation, of_cost), aggregation, budget)


@pytest.mark.parametrize("aggregation", ["once", "sum", "max", "last"])
def test_it_agrees_with_the_reference(tmp_path, aggregation):
    play(tmp_path / "saved", aggregation, budget(games=5, steps=25))


@pytest.mark.parametrize(("aggregation", "of_cost"), [("once", "sum"), ("last", "once")])
def test_it_agrees_on_a_further_metric_and_a_ratio(tmp_path, aggregation, of_cost):
    play(tmp_path / "saved", aggregation, budget(games=6, steps=30), of_cost)
