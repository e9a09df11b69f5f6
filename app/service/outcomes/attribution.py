"""Finds the decision that a reward by unit is for, and the same one for each of its retries."""

import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.requests import FeedbackRequest
from app.store.log import accounts, by_unit
from app.store.log.accounts import Match
from app.store.log.by_unit import APART_SECONDS, Wanted, slot_of
from app.store.log.contents import digest_of
from app.store.log.rows import DecisionRow, Entry
from app.store.setup import experiments
from app.store.setup.experiments import Experiment


class UnitReward(NamedTuple):
    request: FeedbackRequest
    experiment_id: int

    @property
    def id(self) -> str | None:
        """Without one of its own, a reward is the same if its time and its amount are."""
        reward_id, time = self.request.reward_id, self.request.time
        return reward_id or (time and f"{time.timestamp():.6f} {self.request.reward!r}") or None

    def earned_at(self, now: float) -> float:
        time = self.request.time
        return now if time is None else min(max(time.timestamp(), 0.0), now)


class _Found(NamedTuple):
    unit: str
    # If it came before, where it went.
    known: Match | None
    decision: DecisionRow | None
    # The unit's request before that one.
    before: list[DecisionRow]


class Matcher:
    """For one transaction, which holds the locks of the `locked` experiments."""

    def __init__(
        self,
        connection: Connection,
        locked: Mapping[int, Experiment],
        rewards: Sequence[UnitReward],
        now: float,
    ) -> None:
        self._connection, self._locked, self._now = connection, locked, now
        self._new: dict[tuple[int, str, str], Match] = {}
        rewards = [reward for reward in rewards if reward.experiment_id in locked]
        digests = [locked[id].digests(request.unit or "") for request, id in rewards]
        known = self._known(rewards, digests)
        wanted = [
            Wanted(reward.experiment_id, own, match.decided_at if match else _bound(reward))
            for reward, own, match in zip(rewards, digests, known, strict=True)
        ]
        rows = list(map(self._slot, rewards, known, by_unit.latest(connection, wanted, "shown")))
        earlier = [
            w._replace(until=row.created_at - APART_SECONDS if row else 0)
            for w, row in zip(wanted, rows, strict=True)
        ]
        found = map(
            _Found, (own[0] for own in digests), known, rows, by_unit.latest(connection, earlier, "shown")
        )
        self._found = dict(zip(map(id, rewards), found, strict=True))

    def rows(self) -> list[DecisionRow]:
        """Those whose entries `match` and `is_contested` need."""
        return [row for found in self._found.values() for row in (found.decision, *found.before) if row]

    def match(self, reward: UnitReward, entries: Mapping[str, Entry]) -> tuple[str | None, bool]:
        """The decision's id, if there is one; and whether this reward came before."""
        unit, known, row, _ = self._found[id(reward)]
        key = reward.experiment_id, unit, digest_of((reward.id or "").encode())
        if known:
            return row and row.id, True
        is_retry = key in self._new
        if row and not self._is_open(entries[row.id], reward):
            row = None
        if reward.id and not is_retry:
            self._new[key] = Match(*key, row.created_at if row else self._now, row and slot_of(row))
        return row and row.id, is_retry

    def is_contested(self, reward: UnitReward, entries: Mapping[str, Entry]) -> bool:
        """Whether another arm, shown to the unit before and still without a reward, might have earned it."""
        _, _, row, before = self._found[id(reward)]
        return any(
            row
            and other.shown[:2] != row.shown[:2]
            and entries[other.id].sample is None
            and self._is_open(entries[other.id], reward)
            for other in before
        )

    def write(self) -> None:
        accounts.add_matches(self._connection, list(self._new.values()))

    def _known(self, rewards: Sequence[UnitReward], digests: Sequence[list[str]]) -> list[Match | None]:
        keys = [
            [(reward.experiment_id, unit, digest_of(reward.id.encode())) for unit in own] if reward.id else []
            for reward, own in zip(rewards, digests, strict=True)
        ]
        found = accounts.matches_of(self._connection, [key for own in keys for key in own])
        stored = {match[:3]: match for match in found}
        return [next((stored[key] for key in own if key in stored), None) for own in keys]

    def _slot(self, reward: UnitReward, known: Match | None, slots: list[DecisionRow]) -> DecisionRow | None:
        """That of the arm which it names. Else any is as likely, so that no place favours its arm."""
        if known:
            return next((row for row in slots if (row.created_at, slot_of(row)) == known[3:]), None)
        if len(slots) > 1 and reward.request.arm:
            names = experiments.names_of(self._connection, {row.arm_id for row in slots})
            slots = [row for row in slots if (row.arm or names[row.arm_id]) == reward.request.arm] or slots
        return slots[zlib.crc32(slots[0].id.encode()) % len(slots)] if slots else None

    def _is_open(self, entry: Entry, reward: UnitReward) -> bool:
        decision, sample = entry
        if decision.closes_at is not None:
            return self._now < decision.closes_at and not (sample and sample.number)
        window = self._locked[decision.experiment_id].spec.reward_window_seconds
        return window is None or reward.earned_at(self._now) - decision.created_at <= window


def _bound(reward: UnitReward) -> float:
    """Without a time there is none, as another process's clock may be ahead of this one's."""
    return reward.request.time.timestamp() if reward.request.time else Wanted._field_defaults["until"]
