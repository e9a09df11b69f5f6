"""Games in which a further metric has the reward's options and feedback, and must answer as the reward would.

It is sent beside the reward, or in its place.
"""

from copy import copy

from hypothesis import strategies as st
from hypothesis.stateful import rule

from tests.model.rules.checks import Checks, agree
from tests.model.rules.game import code_of
from tests.model.rules.operating import Operating, changes
from tests.model.rules.rewarding import Rewarding

OPTIONS = {
    "reward_window_seconds": "window_seconds",
    "default_reward": "default",
    "reward_aggregation": "aggregation",
}
OTHER = {"other": {"window_seconds": 40, "default": 7}}
# It never binds, and so changes no choice.
GUARDRAILS = [{"metric": "echo", "at_most": 1e12}]


class MeasuringMachine(Rewarding, Operating, Checks):
    with_reward, others, has_new_window = True, OTHER, False

    def begin(self, seed=0, **options):
        super().begin(seed, guardrails=GUARDRAILS, metrics=self._metrics(options), **options)
        self.model.has_metrics = True

    @rule()
    def add_or_remove_another(self):
        self.others = {} if self.others else OTHER
        assert self.send("PATCH", self.path, {"metrics": self._metrics(self.model.options)})[0] == 200

    @rule(change=changes)
    def change(self, change):
        options, is_of_window = (
            self.model.options,
            bool(change.keys() & OPTIONS.keys() - {"reward_aggregation"}),
        )
        # Unlike the reward, a metric learns nothing from the decisions from before its default, and its
        # windows outlast a move.
        gains_default = options.get("default_reward") is None and change.get("default_reward") is not None
        if gains_default or (is_of_window and "moved" in self.model.met):
            return
        answer = self.send("PATCH", self.path, change | {"metrics": self._metrics(options | change)})
        assert (code_of(*answer) or "changed") == self.model.change(change), answer
        self.has_new_window |= is_of_window

    def follow_link(self, back, link):
        """A link is for the reward alone."""

    @rule(moves=st.booleans())
    def restart(self, moves=False):
        super().restart(moves and not self.has_new_window)

    def _metrics(self, options):
        echo = {own: options[name] for name, own in OPTIONS.items() if name in options}
        return {"echo": echo, "share": {"ratio": ["echo", "reward"]}} | self.others

    def _on_the_wire(self, body):
        body = super()._on_the_wire(body) | {"metrics": {"echo": body["reward"]}}
        return body if self.with_reward else {name: body[name] for name in body.keys() - {"reward"}}

    def reads(self):
        return [
            self._values,
            self._scorecard,
            self._metrics_stats,
            self._guardrails,
            *(super().reads() if self.with_reward else ()),
        ]

    @property
    def _echo(self):
        echo = copy(self.model)
        echo.is_valued = False
        return echo

    def _values(self):
        for decision in self.model.kept:
            found, expected = self.real.get(f"/decisions/{decision.id}"), self.model.logged(decision)
            assert found["metrics"]["echo"] == expected["reward"], decision
            agree(found, {name: expected[name] for name in ("override_arm", "deferred")}, decision)

    def _scorecard(self):
        found, expected = self.real.get(f"{self.path}/scorecard")["metrics"], self._echo.lift()
        agree(found["echo"], expected, "scorecard")
        if self.with_reward:
            agree(found["share"], {name: expected[name] for name in expected.keys() & {"decisions"}}, "ratio")

    def _guardrails(self):
        [found] = self.real.get(f"{self.path}/guardrails")["guardrails"]
        agree(found, self._echo.guardrail(), "guardrail")

    def _metrics_stats(self):
        stats, arms = (
            self.real.get(f"{self.path}/stats"),
            self.real.get(f"{self.path}/arms?metric=echo")["arms"],
        )
        assert stats["metrics"]["echo"]["samples"] == len(self.model.samples)
        for name in self.model.arms:
            agree(arms[name], self._echo.arm(name), f"arm {name}")
