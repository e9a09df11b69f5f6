"""What a decision's events add up to, and which new ones it takes. `Bandit` and the service share it.

Each event has its own time, and `settle` goes by that alone, so the order of their arrival does not matter.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from gmcp_bandit.errors import ConflictError, GmcpError, InvalidInputError, quoted
from gmcp_bandit.limits import AMENDABLE_DAYS, MAX_CORRECTIONS_PER_DECISION, MAX_REWARDS_PER_DECISION
from gmcp_bandit.metric import Metric, check_reward

# Times this far apart stay so in an export, which has microseconds.
_TICK = 2e-6
# Neither a reward's id nor its place.
_WHOLE = ""


class Event(NamedTuple):
    """A reward or a correction. A saved `Bandit` holds the fields in this order."""

    reward: float
    reward_id: str | None = None
    correction: bool = False
    # For the record: the decision's reward before this came.
    previous: float | None = None
    time: float = -math.inf

    @property
    def replaces(self) -> bool:
        """A correction that came before anything else has replaced nothing."""
        return self.correction and self.previous is not None


class Window(NamedTuple):
    """Only a decision that has one takes several rewards, and a default."""

    closes_at: float = math.inf
    default: float | None = None

    def takes(self, time: float | None, now: float) -> bool:
        """A reward that was earned at that `time`, if it says."""
        if time is None:
            return now < self.closes_at
        return min(time, now) < self.closes_at and now < self.closes_at + AMENDABLE_DAYS * 86_400


def settle(metric: Metric, window: Window | None, events: Collection[Event], now: float) -> float | None:
    """The decision's reward so far: what its events add up to, or else the default once that is due."""
    if not events:
        return window.default if window and now >= window.closes_at else None
    standing = _standing(events) if len(events) > 1 else events
    if metric.aggregation == "last":
        return max(standing, key=_by_time).reward
    rewards = [event.reward for event in standing]
    # Under "once", several can only be left from an earlier aggregation. Clicks cannot be added.
    takes_most = metric.aggregation == "max" or (metric.aggregation, metric.family) == ("once", "logistic")
    return max(rewards) if takes_most else math.fsum(rewards)


def admit(
    metric: Metric,
    window: Window | None,
    events: Sequence[Event],
    new: Event,
    time: float | None,
    now: float,
    for_same_arm: bool = True,
) -> Event | None:
    """`new` as it is to be logged, or None if it is a retry. Without a `time`, it is the latest of all."""
    current, several = (
        settle(metric, window, events, now),
        window is not None and metric.aggregation != "once",
    )
    at = time_of_undated(events, now) if time is None else min(max(time, 0.0), now)
    corrects = new.correction
    new = Event(new.reward, new.reward_id, corrects, current if events or corrects else None, at)
    if corrects and for_same_arm and _repeats_correction(new, events, several):
        return None
    # A correction may have named another arm since the first attempt.
    may_repeat = not corrects and (for_same_arm or any(event.correction for event in events))
    if may_repeat and _repeats_reward(new, events, several):
        return None
    _check_room(new, events)
    if (
        events
        and not corrects
        and not (for_same_arm and (several or _is_corrected_already(new, events, window)))
    ):
        raise ConflictError(
            "reward_conflict",
            "reward: this decision already has other feedback, which stands; send one reward per decision, "
            'replace it with "correct": true, or set reward_aggregation',
        )
    if events:
        total = settle(metric, window, [*events, new], now)
        check_reward(metric.family, total, "reward, added to the earlier ones")
    if window and not corrects and not window.takes(time, now):
        raise ConflictError(
            "window_closed",
            "decision_id: its reward window has closed and its reward stands; send feedback sooner, "
            'raise reward_window_seconds, or replace the reward with "correct": true',
        )
    return new


def about_metric(name: str, error: GmcpError) -> GmcpError:
    """A refusal of a further metric's value, in that metric's terms."""
    message = error.message.replace("reward_window_seconds", "its window_seconds").replace(
        "reward_aggregation", "its aggregation"
    )
    return type(error)(error.code, f"metrics: {quoted(name)}: {message}")


def id_by_time(reward: float, time: float) -> str:
    """Without an id of its own, a reward is the same if its time and its amount are."""
    return f"{time:.6f} {reward!r}"


def time_of_undated(events: Collection[Event], now: float) -> float:
    """After all the others, even if they came in the same moment or by a clock that is ahead."""
    return max([now, *(event.time + _TICK for event in events)])


def _by_time(event: Event) -> tuple[float, float, str]:
    return event.time, event.reward, event.reward_id or ""


def _standing(events: Collection[Event]) -> list[Event]:
    """The rewards as corrected.

    A correction replaces the reward with its id, or what has taken that one's place. Any other is of the
    whole, and takes the place of all that are older.
    """
    standing = {e.reward_id or place: e for place, e in enumerate(events) if not e.correction}
    ids = set(standing)
    for correction in sorted((event for event in events if event.correction), key=_by_time):
        if correction.reward_id in ids:
            key = correction.reward_id if correction.reward_id in standing else _WHOLE
            standing[key] = standing[key]._replace(reward=correction.reward)
        else:
            standing = {k: e for k, e in standing.items() if e.time > correction.time} | {_WHOLE: correction}
    return list(standing.values())


def _is_corrected_already(new: Event, events: Sequence[Event], window: Window | None) -> bool:
    """Whether this is the decision's one reward, which its correction has overtaken."""
    # Without a window, what the first one replaced was no default, but an observation's own reward.
    if window is None and events[0].previous is not None:
        return False
    return all(event.correction for event in events) and len(_standing([*events, new])) == 1


def _repeats_reward(new: Event, events: Sequence[Event], several: bool) -> bool:
    """Without an id, an equal reward is the same reward."""
    # A correction that found nothing to replace, and names nothing, may be the reward itself.
    sent = [e for e in events if not e.correction or (e.previous is None and e.reward_id is None)]
    if _repeats_id(new, sent):
        return True
    if several:
        return new.reward_id is None and any(e.reward_id is None and e.reward == new.reward for e in sent)
    if sent:
        return any(new.reward == e.reward and None in (new.reward_id, e.reward_id) for e in sent)
    # An older log holds a corrected reward only as the correction's `previous`.
    return bool(events) and new.reward == events[0].previous


def _repeats_correction(new: Event, events: Sequence[Event], several: bool) -> bool:
    if new.reward_id is not None:
        if any(event.reward_id == new.reward_id and not event.correction for event in events):
            return _standing([*events, new]) == _standing(events)
        if _repeats_id(new, [event for event in events if event.correction]):
            return True
        # The reward that it names may be yet to come.
        if several or not events:
            return False
    return new.reward == new.previous


def _repeats_id(new: Event, events: Sequence[Event]) -> bool:
    first = next((e for e in events if e.reward_id == new.reward_id), None) if new.reward_id else None
    if first and first.reward != new.reward:
        raise ConflictError(
            "reward_conflict",
            f"reward_id: {quoted(new.reward_id)} came with another reward; "
            'send a new id, or replace the reward with "correct": true',
        )
    return first is not None


def _check_room(new: Event, events: Sequence[Event]) -> None:
    """Corrections have room of their own, so that a full decision can still be corrected."""
    count = sum(event.correction == new.correction for event in events)
    if new.correction and count >= MAX_CORRECTIONS_PER_DECISION:
        message = f"correct: a decision takes {MAX_CORRECTIONS_PER_DECISION:,} at most; its reward stands"
        raise InvalidInputError("too_many_rewards", message)
    if not new.correction and count >= MAX_REWARDS_PER_DECISION:
        message = f"reward: a decision takes {MAX_REWARDS_PER_DECISION:,} at most; send their total"
        raise InvalidInputError("too_many_rewards", message)
