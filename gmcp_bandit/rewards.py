"""What a `Bandit`'s decision has earned. Pickled decisions name this module and its classes."""

from dataclasses import dataclass, field

from gmcp_bandit.settling import Event

RewardEvent = Event


@dataclass
class Outcome:
    """With the number of its sample: 0 if that was surplus."""

    arm: str = ""
    reward: float | None = None
    number: int = 0
    events: list[Event] = field(default_factory=list)

    def dated_events(self) -> list[Event]:
        """Those that an earlier release saved have only their order."""
        count = len(self.events)
        return [e if e.time >= 0 else e._replace(time=k - count) for k, e in enumerate(self.events)]
