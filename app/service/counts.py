"""The running totals that decisions and rewards add to, in the transaction that writes them."""

from sqlalchemy import Connection

from app.store import open_arms, tallies
from app.store.rows import DecisionRow, Details, Entry, details_of
from gmcp_bandit.evaluation import lift

MODES = ("random", "screened", "whole", "holdout")
OUTCOMES = ("recorded", "duplicate", "late", "conflict", "defaulted", "overridden", "overdue", "corrected")


class Counts:
    def __init__(self) -> None:
        self._tallies, self._open = tallies.changes(), open_arms.Changes()

    def add(self, experiment_id: int, name: str, amount: float = 1) -> None:
        self._tallies[experiment_id, 0, name] += amount

    def shown(self, row: DecisionRow, details: Details, arm: str) -> None:
        self._tallies[row.experiment_id, row.arm_id, row.mode] += 1
        if row.arm is not None:
            self._open.add(row.experiment_id, row.arm, open_arms.Totals(decisions=1))
        if details.shadow_arm is not None:
            self.add(row.experiment_id, lift.SHADOWED)
            self.add(row.experiment_id, lift.AGREED, details.shadow_arm == arm)

    def learned(self, entry: Entry, sign: int = 1) -> None:
        """Count a settled reward, or with a `sign` of −1 take it back."""
        decision, sample = entry
        assert sample is not None
        id, earned = decision.experiment_id, sample.reward * decision.value
        own = sign * (decision.is_own and not entry.is_overridden)
        if own:
            for name, amount in (("rewards", 1), ("reward", earned), ("squares", earned**2)):
                self._tallies[id, sample.arm_id, name] += sign * amount
            self.add(id, "zero_rewards", sign * (not sample.reward))
        if sample.arm is not None:
            self._open.add(id, sample.arm, open_arms.Totals(0, sign, own, own * earned, own * earned**2))
        # An override counts for the rule whose advice was not taken: the overriding is part of its effect.
        if decision.details and (contrast := details_of(decision.details).contrast):
            for name, amount in lift.terms(contrast, decision.mode, earned).items():
                self.add(id, name, sign * amount)

    def add_samples(self, experiment_id: int, open_arm: str, count: int) -> None:
        self._open.add(experiment_id, open_arm, open_arms.Totals(samples=count))

    def erased(self, entry: Entry) -> None:
        """The totals of rewards stand: they hold nothing of any one person."""
        decision, sample = entry
        id = decision.experiment_id
        if decision.is_own and not decision.deferred:
            self._tallies[id, decision.arm_id, "erased"] += 1
            self.add(id, "erased_unanswered", sample is None)
            if decision.arm is not None:
                self._open.add(id, decision.arm, open_arms.Totals(decisions=-1))
        if sample and sample.number is not None and sample.arm is not None:
            self._open.add(id, sample.arm, open_arms.Totals(samples=-1))

    def write(self, connection: Connection, now: float) -> None:
        self._open.write(connection, now)
        tallies.add(connection, self._tallies)
        self._tallies.clear()
