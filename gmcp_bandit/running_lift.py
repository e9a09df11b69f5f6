"""The lift's totals of a `Bandit`, in memory. The service keeps the same ones in its store."""

from dataclasses import dataclass, field

from gmcp_bandit.evaluation import lift
from gmcp_bandit.evaluation.sums import ONE, Sums, fixed
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.policy import Choice
from gmcp_bandit.rewards import Outcome
from gmcp_bandit.training.ledger import Ledger


@dataclass
class RunningLift:
    ledger: Ledger
    totals: Sums = field(default_factory=Sums)
    # The time of each unit's first decision, until the lift has met the unit.
    openings: dict[str, float] = field(default_factory=dict)

    def made(self, spec: Spec, choice: Choice, unit: str | None, time: float) -> None:
        if choice.shadow_arm is not None:
            self.totals.add({lift.SHADOWED: ONE, lift.AGREED: ONE * (choice.shadow_arm == choice.arm)})
        if unit and spec.holdout and not self.ledger.was_compared(unit):
            self.openings.setdefault(unit, time)
        if choice.contrast:
            self.totals.add({name: fixed(n) for name, n in lift.made(choice.contrast, unit).items()})

    def settled(
        self, spec: Spec, choice: Choice, unit: str | None, time: float, before: Outcome, reward: float
    ) -> None:
        """The `reward` takes the place of the one `before`, if there was one."""
        if not (contrast := choice.contrast):
            return
        arrival, surplus = None, not before.number
        if before.reward is not None:
            old = lift.settled(contrast, choice.mode, before.reward, choice.value, unit, surplus)
            self.totals.add(old, -1)
        elif unit and before.number:
            arrival = lift.Arrival(self.ledger, before.number, self.openings.pop(unit, None) == time, spec)
        self.totals.add(lift.settled(contrast, choice.mode, reward, choice.value, unit, surplus, arrival))
