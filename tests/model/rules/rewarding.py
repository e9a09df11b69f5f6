"""Rewards by id, by unit and by link; corrections, overrides and observations."""

from hypothesis import strategies as st
from hypothesis.stateful import rule

from tests.model.deployment import TICK, iso
from tests.model.rules.deciding import SAMPLES_OF_A_UNIT, Deciding
from tests.model.rules.game import LINKS, among, arms, backs, code_of, present, seldom, units, values

# "its" is the first id among the decision's rewards, and "new" one that was never used.
ids = among(None, None, "new", "new", "its", "x")
some_arms = among(None, None, None, None, "a", "b")
moments = among("before", "shown", "soon", "soon", "later", "last", "end", "made")

by_id = st.fixed_dictionaries({"back": backs, "value": values, "id": ids})
by_unit = st.fixed_dictionaries(
    {"back": backs, "value": values, "id": ids, "arm": some_arms, "moment": st.none() | moments}
)
corrections = st.fixed_dictionaries(
    {"back": backs, "value": values, "id": among(None, None, "its", "its", "x"), "correct": st.just(True)}
)


class Rewarding(Deciding):
    @rule(unit=units, value=values)
    def click(self, unit, value):
        """The commonest case of all, which takes a way of its own: a new decision's first reward."""
        self.visit(unit)
        self.reward(0, value)

    @rule(back=backs, value=values, id=ids, arm=some_arms)
    def reward(self, back, value, id=None, arm=None):
        self.post([self._by_id(back, value, id, arm=arm)])

    @rule(back=backs, value=values, id=ids, arm=arms, correct=seldom)
    def override(self, back, value, arm, id=None, correct=False):
        self.post([self._by_id(back, value, id, arm=arm, override=True, correct=correct)])

    @rule(back=backs, value=values, id=among(None, None, "its", "its", "x"))
    def correct(self, back, value, id=None):
        self.post([self._by_id(back, value, id, correct=True)])

    @rule(back=backs, value=values, id=ids, arm=some_arms)
    def reward_unit(self, back, value, id=None, arm=None):
        self.post([self._by_unit(back, value, id, arm)])

    @rule(back=backs, value=values, id=ids, moment=moments)
    def reward_unit_late(self, back, value, moment, id=None):
        self.post([self._by_unit(back, value, id, moment=moment)])

    @rule(batch=st.lists(by_id | by_unit | corrections, min_size=2, max_size=4), twice=seldom)
    def reward_in_a_batch(self, batch, twice=False):
        bodies = [(self._by_unit if "moment" in item else self._by_id)(**item) for item in batch]
        self.post(bodies + bodies[:twice])

    @rule(back=backs, altered=seldom)
    def reward_again(self, back, altered=False):
        if self.bodies:
            body = self.bodies[-1 - back % len(self.bodies)]
            if "observation_id" not in body or self.model.find(body["observation_id"]):
                self.post([body | {"reward": body["reward"] + altered}])

    @rule(back=backs, link=among(*LINKS))
    def follow_link(self, back, link):
        if (decision := self.pick(back)) and decision.id in self.links:
            status, body = self.send("POST", self.links[decision.id][link])
            real = code_of(status, body) or body["status"]
            assert real == self.model.follow(decision.id, link, real)

    @rule(arm=arms, value=values, unit=st.none() | units)
    def observe(self, arm, value, unit=None):
        if unit is None or sum(decision.unit == unit for decision in self.model.log) < SAMPLES_OF_A_UNIT:
            id, covariates = self.fresh("observation"), {self.fresh("trait"): 1}
            self.post([present(observation_id=id, arm=arm, reward=value, covariates=covariates, unit=unit)])

    def _id(self, decision, id):
        if id == "its":
            return next((reward.id for reward in decision.rewards if isinstance(reward.id, str)), None)
        return self.fresh("reward") if id == "new" else id

    def _by_id(self, back, value, id, **fields):
        if decision := self.pick(back):
            return present(decision_id=decision.id, reward=value, reward_id=self._id(decision, id), **fields)
        return {"decision_id": "nobody's", "reward": value}

    def _by_unit(self, back, value, id, arm=None, moment=None):
        """For the unit of that decision, at a moment of its life."""
        if not (decision := self.pick(back)):
            return {"unit": "ann", "reward": value}
        start, window = decision.shown_at or decision.made_at, decision.window or 100
        times = {
            "made": decision.made_at,
            "before": start - TICK / 2,
            "shown": start,
            "soon": start + TICK / 2,
            "later": start + 20 + TICK / 2,
            "last": start + window - TICK / 2,
            "end": start + window,
        }
        time = moment and min(times[moment], self.model.now + TICK / 2)
        id = self._id(decision, id)
        return present(unit=decision.unit or "ann", reward=value, reward_id=id, arm=arm, time=time)

    def post(self, bodies):
        answers = self.post_all("/feedback", [self._on_the_wire(body) for body in bodies])
        for body, (status, answer) in zip(bodies, answers, strict=True):
            real = code_of(status, answer) or answer["status"], answer.get("decision_id")
            expected = self.model.feedback(body, real)
            assert real == expected, (body, answer)
        self.bodies += bodies

    def _on_the_wire(self, body):
        experiment = None if "decision_id" in body else self.name
        return body | present(experiment=experiment, time=iso(body["time"]) if "time" in body else None)
