"""Finds the decision that a reward by unit is for, and the same one for each of its retries."""

import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.outcomes.windows import window_of
from app.service.requests import FeedbackRequest
from app.store.log import accounts, by_unit
from app.store.log.accounts import Match
from app.store.log.by_unit import APART_SECONDS, Wanted, slot_of
from app.store.log.contents import digest_of
from app.store.log.rows import DecisionRow, Entry
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.settling import id_by_time


class UnitReward(NamedTuple):
    request: FeedbackRequest
    experiment_id: int

    @property
    def id(self) -> str | None:
        reward, time = self.request.reward, self.request.seconds
        return self.request.reward_id or (None if time is None else id_by_time(reward or 0.0, time))

    def earned_at(self, now: float) -> float:
        time = self.request.time
        return now if time is None else min(max(time.timestamp(), 0.0), now)


class _Found(NamedTuple):
    digests: list[str]
    # If it came before, where it went.
    known: Match | None
    # Those of the unit's latest request, and of its request before that one.
    slots: list[DecisionRow]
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
            Wanted(reward.experiment_id, own, made_at=match.decided_at)
            if match
            else Wanted(reward.experiment_id, own, _bound(reward))
            for reward, own, match in zip(rewards, digests, known, strict=True)
        ]
        latest = by_unit.latest(connection, wanted, "shown")
        earlier = [
            Wanted(*w[:2], min((row.opened_at for row in slots), default=0) - APART_SECONDS)
            for w, slots in zip(wanted, latest, strict=True)
        ]
        found = map(_Found, digests, known, latest, by_unit.latest(connection, earlier, "shown"))
        self._found = dict(zip(map(id, rewards), found, strict=True))

    def rows(self) -> list[DecisionRow]:
        """Those whose entries `match` and `is_contested` need."""
        return [row for found in self._found.values() for row in (*found.slots, *found.before)]

    def match(
        self, reward: UnitReward, entries: Mapping[str, Entry], just_shown: Mapping[str, list[DecisionRow]]
    ) -> tuple[str | None, bool]:
        """The decision's id, if there is one; and whether this reward came before.

        `just_shown` has, by unit, the decisions that this transaction has shown.
        """
        digests, known, slots, _ = self._found[id(reward)]
        key = reward.experiment_id, digests[0], digest_of((reward.id or "").encode())
        shown = [row for unit in digests for row in just_shown.get(unit, ()) if row.experiment_id == key[0]]
        slots = slots + [row for row in shown if row.opened_at <= _bound(reward)]
        if known := known or self._new.get(key):
            return next((row.id for row in slots if (row.created_at, slot_of(row)) == known[3:]), None), True
        row = self._slot(reward, by_unit.newest_request(slots, "shown")) if slots else None
        if row and not self._is_open(entries[row.id], reward):
            row = None
        if reward.id:
            self._new[key] = Match(*key, row.created_at if row else self._now, row and slot_of(row))
        return row and row.id, False

    def is_contested(self, reward: UnitReward, row: DecisionRow, entries: Mapping[str, Entry]) -> bool:
        """Whether another arm, shown to the unit before and still without a reward, might have earned it."""
        return any(
            other.shown[:2] != row.shown[:2]
            and entries[other.id].sample is None
            and self._is_open(entries[other.id], reward)
            for other in self._found[id(reward)].before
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

    def _slot(self, reward: UnitReward, slots: list[DecisionRow]) -> DecisionRow:
        """That of the arm which it names. Else any is as likely, so that no place favours its arm."""
        if len(slots) > 1 and reward.request.arm:
            names = experiments.names_of(self._connection, {row.arm_id for row in slots})
            slots = [row for row in slots if (row.arm or names[row.arm_id]) == reward.request.arm] or slots
        return slots[zlib.crc32(slots[0].id.encode()) % len(slots)]

    def _is_open(self, entry: Entry, reward: UnitReward) -> bool:
        metric, time = self._locked[entry.decision.experiment_id].spec.reward, reward.request.seconds
        if window := window_of(entry, metric, self._now, is_dated=time is not None):
            return window.takes(time, self._now)
        waited = reward.earned_at(self._now) - entry.decision.opened_at
        return metric.window_seconds is None or waited <= metric.window_seconds


def _bound(reward: UnitReward) -> float:
    """Without a time there is none, as another process's clock may be ahead of this one's."""
    return reward.request.time.timestamp() if reward.request.time else Wanted._field_defaults["until"]
