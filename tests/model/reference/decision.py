"""One decision: what it answers to an event, and what its events add up to."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

MAX_REWARDS, MAX_CORRECTIONS = 1_000, 2_000
AMENDABLE_SECONDS = 30 * 86_400


@dataclass(frozen=True)
class Event:
    value: float
    arm: str
    id: object = None
    corrects: bool = False
    # When it was earned, if the caller says so.
    time: float | None = None
    # That, or else when it arrived.
    date: float | None = None


@dataclass(eq=False)
class Decision:
    id: str
    arm: str
    mode: str
    request: dict
    made_at: float
    shown_at: float | None = None
    window: float | None = None
    default: float | None = None
    holdout: dict | None = None
    # The number of the old rule that it is compared with, if it is.
    rule: int | None = None
    slots: list = field(default_factory=list, repr=False)
    events: list = field(default_factory=list)
    earned: float | None = None
    defaulted_to: float | None = None
    imported: bool = False
    # It came settled from an export, which does not say what its window was.
    lost_window: bool = False
    erased_at: float | None = None
    # When its unit's last decision went. Should the unit come back, it is a stranger.
    forgotten_at: float | None = None

    @property
    def unit(self):
        return self.request.get("unit")

    @property
    def given(self):
        """The arm that the user got."""
        return self.events[-1].arm if self.events else self.arm

    @property
    def rewards(self):
        return [event for event in self.events if not event.corrects]

    @property
    def ends_at(self):
        return math.inf if None in (self.shown_at, self.window) else self.shown_at + self.window

    def is_closed(self, now):
        return self.default is not None and self.ends_at <= min(now, self.erased_at or now)

    def is_open(self, time, now):
        """To a reward that was earned at that time, if it says."""
        if time is None:
            return self.default is None or not self.is_settled(now)
        return not self.is_closed(time) and not self.is_closed(now - AMENDABLE_SECONDS)

    def is_settled(self, now):
        return self.lost_window or (bool(self.events) if self.default is None else self.is_closed(now))

    def reward(self, now):
        if self.events or self.lost_window:
            return self.earned
        return self.default if self.is_closed(now) else None

    def show(self, now, options):
        """Its window opens, under the options of that moment."""
        if self.shown_at is None:
            self.shown_at = now
            self.window, self.default = options.get("reward_window_seconds"), options.get("default_reward")

    def answers(self, event, aggregation, now):
        """The status, or the code of each refusal that applies. It changes nothing."""
        if event.corrects:
            return [self._answer_correction(event, aggregation, now)]
        rewards = self.rewards
        # A correction that came first and named nothing may have been the reward itself.
        firsts = [first for first in self.events[:1] if first.id is None and self.defaulted_to is None]
        equal = [earlier for earlier in rewards + firsts if _is_retry(event, earlier, aggregation)]
        if any(event.arm in (earlier.arm, self.given) for earlier in equal):
            return ["duplicate"]
        is_second = rewards or len(_parts([*self.events, self._dated(event, now)])) > 1
        refusals = {
            "window_closed": not self.is_open(event.time, now),
            "reward_conflict": (aggregation == "once" and is_second)
            or (event.id is not None and any(earlier.id == event.id for earlier in rewards))
            or (self.events and event.arm != self.given),
            "too_many_rewards": len(rewards) >= MAX_REWARDS,
        }
        codes = [code for code, applies in refusals.items() if applies]
        # After a correction the product may take two more for retries: an equal reward for a third arm, and
        # a late one that equals the default. Nothing is stored either way.
        is_doubtful = len(self.events) > len(rewards) and (equal or event.value == self.defaulted_to)
        return [*codes, "duplicate"] if codes and is_doubtful else codes or ["recorded"]

    def _answer_correction(self, event, aggregation, now):
        if self.reward(now) is None:
            return "recorded"
        namesakes = [earlier for earlier in self.events if event.id is not None and earlier.id == event.id]
        if parts := [part for part in _parts(self.events) if event.id in part.ids]:
            present = parts[0].value
        elif namesakes and namesakes[0].value != event.value and event.arm == self.given:
            return "reward_conflict"
        elif namesakes:
            present = event.value
        else:
            # One whose reward may be yet to come is news, even if the total is that already.
            may_be_early = event.id is not None and (aggregation != "once" or not self.events)
            present = None if may_be_early else self.reward(now)
        if (event.value, event.arm) == (present, self.given):
            return "duplicate"
        return "too_many_rewards" if len(self.events) - len(self.rewards) >= MAX_CORRECTIONS else "corrected"

    def take(self, event, aggregation, now):
        if not self.events:
            self.defaulted_to = self.reward(now)
        self.events.append(self._dated(event, now))
        self.earned = combined(self.events, aggregation)

    def _dated(self, event, now):
        arrival = max([now, *(earlier.date + 2e-6 for earlier in self.events)])
        return replace(event, date=arrival if event.time is None else event.time)


def _is_retry(event, earlier, aggregation):
    if event.value != earlier.value:
        return False
    if aggregation == "once":
        return event.id == earlier.id or None in (event.id, earlier.id)
    return event.id == earlier.id


class Part(NamedTuple):
    date: float
    value: float
    # Those of the rewards that it stands for.
    ids: set


def _parts(events):
    """The rewards that still count, as corrected."""
    parts = [Part(event.date, event.value, {event.id} - {None}) for event in events if not event.corrects]
    for correction in sorted((event for event in events if event.corrects), key=lambda event: event.date):
        if any(correction.id in part.ids for part in parts):
            parts = [p._replace(value=correction.value) if correction.id in p.ids else p for p in parts]
        else:
            replaced = {id for part in parts if part.date <= correction.date for id in part.ids}
            later = [part for part in parts if part.date > correction.date]
            parts = [Part(correction.date, correction.value, replaced), *later]
    return parts


def combined(events, aggregation):
    parts = _parts(events)
    values = [part.value for part in parts]
    # Under "once" there are several only if an earlier aggregation took them.
    return {"last": max(part[:2] for part in parts)[1], "max": max(values)}.get(aggregation, sum(values))
