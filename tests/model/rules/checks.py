"""What is read and compared between steps.

A read settles what is pending, and so can hide a fault. So a game has a pace at which it looks, and each
kind of read takes its turn at being the first.
"""

import itertools
import sys

import pytest
from hypothesis.stateful import invariant

from tests.model.rules.game import Game, code_of


def agree(real, expected, what):
    assert {name: real[name] for name in expected} == pytest.approx(expected), what


class Checks(Game):
    def __init__(self, stores):
        super().__init__(stores)
        self.pace, self._steps, self._looks = 1, itertools.count(1), 0

    @invariant()
    def look_in_turn(self):
        if next(self._steps) % self.pace == 0:
            self.look()

    def teardown(self):
        try:
            if self.model and sys.exception() is None:
                self.look()
                self.real.export_changes(self.name)
        finally:
            self.real.call("DELETE", self.path)

    def look(self):
        self.close_windows()
        reads = self.reads()
        self._looks += 1
        first = (self._looks + len(self.bodies)) % len(reads)
        for read in reads[first:] + reads[:first]:
            read()
        self._erased()
        # Seldom, since it makes the service reload, and so could hide what that would not.
        if self._looks % 3 == 1:
            self.real.export_changes(self.name)

    def reads(self):
        return [self._decisions, self._stats, self._export, self._arms, self._lift]

    def _decisions(self):
        for decision in reversed(self.model.log):
            status, body = self.real.call("GET", f"/decisions/{decision.id}")
            if decision.erased_at:
                assert code_of(status, body) == "unknown_decision"
            else:
                agree(body, self.model.logged(decision), decision)

    def _stats(self):
        stats = self.real.get(f"{self.path}/stats")
        agree(stats, self.model.stats(), "stats")
        agree(stats["feedback"], self.model.feedback_counts(), "feedback")
        agree(stats["lift"], self.model.lift(), "lift")

    def _arms(self):
        arms = self.real.get(f"{self.path}/arms")["arms"]
        for name in self.model.arms:
            agree(arms[name], self.model.arm(name), f"arm {name}")

    def _lift(self):
        agree(self.real.get(f"{self.path}/lift"), self.model.lift(), "lift")

    def _export(self):
        records = self.real.export(self.name)
        expected = {decision.id: decision.reward(self.model.now) for decision in self.model.kept}
        assert {record.decision_id: record.reward for record in records} == expected
        self.digests |= {record.decision_id: record.unit for record in records if record.unit}

    def _erased(self):
        if traces := self._traces(self.model.log) - self._traces(self.model.kept):
            ids = {decision.id for decision in self.model.log}
            for table, rows in self.real.dump().items():
                # A tombstone needs the id.
                sought = traces - ids if table == "journal" else traces
                assert not [trace for trace in sought if trace in rows], f"left in {table}"

    def _traces(self, decisions):
        traces = set()
        for decision in decisions:
            ids = [event.id for event in decision.events if self.name in (event.id or "")]
            traces |= {decision.id, *decision.request["covariates"], *ids}
            # A reward that comes after the erasure brings its unit anew.
            if decision.id in self.digests and all(unit != decision.unit for unit, _ in self.model.went):
                traces.add(self.digests[decision.id])
        return traces
