"""Time, and what an operator does: options, erasures, moves and restarts."""

from hypothesis import strategies as st
from hypothesis.stateful import rule

from tests.model.rules.game import Game, among, arms, backs, code_of, units

DAY = 86_400

changes = among(
    *({"reward_window_seconds": seconds} for seconds in (50, 100, 1_000, None)),
    *({"default_reward": reward} for reward in (0, -1, None)),
    *({"reward_aggregation": name} for name in ("once", "sum", "max", "last")),
    *({"holdout": {"share": share, "arm": "a"}} for share in (0.3, 0.6, 1)),
    {"holdout": {"share": 0.6, "arm": "c"}},
    {"holdout": None},
)
arm_changes = among(
    {"paused": True}, {"paused": False}, *({"max_decisions": stock} for stock in (1, 3, 6, None))
)


class Operating(Game):
    @rule(seconds=among(1, 30, 30, 60, 100, 100, 1_000, 29 * DAY, 31 * DAY), worker=st.booleans())
    def wait(self, seconds, worker=True):
        self.pass_time(seconds)
        if worker:
            self.close_windows()

    @rule(change=changes)
    def change(self, change):
        answer = self.send("PATCH", self.path, change)
        assert (code_of(*answer) or "changed") == self.model.change(change), answer

    @rule(name=arms, change=arm_changes)
    def change_arm(self, name, change):
        changed = [arm | change if arm["name"] == name else arm for arm in self.model.options["arms"]]
        if not all(arm.get("paused") for arm in changed):
            answer = self.send("PATCH", f"{self.path}/arms/{name}", change)
            assert (code_of(*answer) or "changed") == self.model.change({"arms": changed}), answer

    @rule(back=backs, unit=st.none() | st.none() | units)
    def erase(self, back=0, unit=None):
        # Whether the totals keep a default that was due would otherwise depend on the worker's pace.
        self.pass_time(1)
        self.close_windows()
        if unit:
            answer = self.real.call("DELETE", f"{self.path}/units/{unit}")
            assert code_of(*answer) is None
            self.model.erase_unit(unit)
        elif (decision := self.pick(back)) and not (decision.erased_at and len(decision.slots) > 1):
            answer = self.real.call("DELETE", f"/decisions/{decision.id}")
            assert (code_of(*answer) or "erased") == self.model.erase(decision.id)

    @rule(killed=among(None, "before its file", "after its file"))
    def export_changes(self, killed=None):
        self.real.export_changes(self.name, killed)

    @rule(moves=st.booleans())
    def restart(self, moves=False):
        """On the same store, or on another that is filled from an export."""
        if not (moves and self.model.kept):
            return self.real.restart(self.name)
        records = self.real.export(self.name)
        assert self.send("DELETE", self.path)[0] == 204
        self.real, self.spare = self.spare, self.real
        self.real.load(self.name, records)
        self.model.move()
        # An export has neither the links' secret nor what tells a retried request, or an unmatched reward.
        self.links, self.requests = {}, []
        self.bodies = [body for body in self.bodies if "unit" not in body]
        return None
