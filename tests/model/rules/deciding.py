"""Asking for decisions, asking again, and showing them."""

from hypothesis import strategies as st
from hypothesis.stateful import rule

from tests.model.reference.allocation import Given, Slot
from tests.model.rules.game import Game, among, backs, code_of, present, seldom, units

# The reference knows no quota, which begins beyond this.
SAMPLES_OF_A_UNIT = 10

asks = st.fixed_dictionaries(
    {
        "unit": among("ann", "ann", "ann", "bob", "cy", None),
        "slots": among(None, None, None, None, 2, 3),
        "eligible_arms": among(None, None, None, None, ["a"], ["b", "c"]),
        "deferred": seldom,
        "own_id": st.booleans(),
    }
)


class Deciding(Game):
    @rule(ask=asks)
    def decide(self, ask):
        self._decide([self._request(**ask)])

    @rule(unit=units)
    def visit(self, unit):
        self._decide([self._request(unit)])

    @rule(batch=st.lists(asks, min_size=2, max_size=3), twice=seldom)
    def decide_in_a_batch(self, batch, twice=False):
        requests = [self._request(**ask) for ask in batch]
        self._decide(requests + requests[:twice])

    @rule(back=backs, altered=seldom)
    def decide_again(self, back, altered=False):
        erased = {decision.id for decision in self.model.log if decision.erased_at}
        if named := [r for r in self.requests if "decision_id" in r and r["decision_id"] not in erased]:
            request = named[-1 - back % len(named)]
            self._decide([request | {"covariates": {self.fresh("trait"): 1}} if altered else request])

    @rule(back=backs)
    def show(self, back):
        hidden = [decision for decision in self.model.log if decision.request.get("deferred")]
        if hidden:
            id = hidden[-1 - back % len(hidden)].id
            status, body = self.send("POST", f"/decisions/{id}/shown")
            assert (code_of(status, body) or body["status"]) == self.model.show(id)

    def _request(self, unit=None, own_id=True, **fields):
        id = self.fresh("decision") if own_id else None
        return present(decision_id=id, unit=unit, covariates={self.fresh("trait"): 1}, **fields)

    def _decide(self, requests):
        for unit in {request.get("unit") for request in requests} - {None}:
            asked = sum(request.get("slots", 1) for request in requests if request.get("unit") == unit)
            if asked + sum(decision.unit == unit for decision in self.model.log) > SAMPLES_OF_A_UNIT:
                return
        answers = self.post_all("/decide", [request | {"experiment": self.name} for request in requests])
        for request, (status, body) in zip(requests, answers, strict=True):
            slots = [] if "error" in body else body.get("slots", [body])
            real = code_of(status, body) or Given(
                [Slot(slot["decision_id"], slot["arm"], slot["mode"]) for slot in slots],
                body.get("repeat", False),
            )
            expected = self.model.decide(request, real)
            assert real == expected, request
            self.links |= {slot["decision_id"]: slot["links"] for slot in slots if "links" in slot}
        self.requests += requests
