"""Deciding in a client. However late it is uploaded, the reference has the decision from when it was made."""

from hypothesis import strategies as st
from hypothesis.stateful import rule

from gmcp_client.policy import NotLocalError
from gmcp_client.policy.policy import Policy
from tests.model.reference.allocation import Given, Slot
from tests.model.rules.deciding import SAMPLES_OF_A_UNIT, Deciding, asks
from tests.model.rules.game import among, seldom, values


class Uploading(Deciding):
    @rule(ask=asks, pause=among(0, 30, 200), value=st.none() | values, overtakes=st.booleans(), twice=seldom)
    def decide_locally(self, ask, pause=0, value=None, overtakes=False, twice=False):
        """Its reward comes after the `pause`, and its upload after another."""
        request, snapshot = (
            self._request(**ask | {"own_id": True}),
            self.send("GET", f"{self.path}/snapshot")[1],
        )
        taken = sum(decision.unit == request.get("unit", "") for decision in self.model.log)
        if taken + request.get("slots", 1) > SAMPLES_OF_A_UNIT:
            return
        try:
            choices = Policy(snapshot).decide(request, self.real.rng.random)
        except NotLocalError:
            self._decide([request])
            return
        id, feedback = request["decision_id"], []
        made = Given([Slot(f"{id}.{k}" if k else id, c["arm"], c["mode"]) for k, c in enumerate(choices)])
        assert self.model.decide(request, made) == made
        logged = request | {
            "time": self.model.now,
            "model_version": snapshot["model_version"],
            "choices": choices,
        }
        self.pass_time(pause)
        if value is not None and not request.get("deferred"):
            body = {"decision_id": id, "reward": value}
            if overtakes:
                assert self.send("POST", "/feedback", body | {"experiment": self.name})[1] == {
                    "status": "waiting"
                }
            else:
                feedback.append(body | {"time": self.model.now})
            self.model.feedback(body)
            self.model.met.add("overtaken" if overtakes else "uploaded reward")
        self.pass_time(pause)
        upload = {"basis": snapshot["basis"], "decisions": [logged] * (1 + twice), "feedback": feedback}
        assert self.send("POST", f"{self.path}/decisions", upload)[1]["duplicate"] == twice
