"""What a `Bandit`'s decision has earned. Pickled decisions name this module and its classes."""

from dataclasses import dataclass, field

from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.settling import Event

RewardEvent = Event


@dataclass
class Outcome:
    """With the number of its sample: 0 if that was surplus."""

    arm: str = ""
    reward: float | None = None
    number: int = 0
    events: list[Event] = field(default_factory=list)
    # The reward's holds those of the other metrics, by name.
    further: "dict[str, Outcome] | None" = None

    @property
    def given(self) -> str:
        """The arm that the user got, once any feedback has said."""
        if self.arm or not self.further:
            return self.arm
        return next((other.arm for other in self.further.values() if other.arm), "")

    def of(self, metric: str) -> "Outcome":
        if metric == REWARD_NAME:
            return self
        self.further = self.further or {}
        return self.further.get(metric) or self.further.setdefault(metric, Outcome())

    def dated_events(self) -> list[Event]:
        """Those that an earlier release saved have only their order."""
        if not (count := len(self.events)):
            return []
        return [e if e.time >= 0 else e._replace(time=k - count) for k, e in enumerate(self.events)]
