"""Finds the decision that a reward by unit is for, and the same one for each of its retries."""

import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.events.sources import sources_of
from app.service.outcomes.settler import Settler
from app.service.outcomes.windows import window_of
from app.service.requests import FeedbackRequest
from app.store.log import accounts, by_unit
from app.store.log.accounts import Match
from app.store.log.by_unit import APART_SECONDS, Wanted, slot_of
from app.store.log.contents import digest_of
from app.store.log.rows import DecisionRow
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from app.store.tracking import people
from gmcp_bandit.metric import REWARD, REWARD_NAME
from gmcp_bandit.settling import id_by_time

_NOBODY = Wanted(0, ())


class UnitReward(NamedTuple):
    request: FeedbackRequest
    experiment_id: int
    # Of a tracked event, the keys by which others may follow it.
    keys: tuple[str, ...] | None = None
    # It came before, and is matched anew since a client has uploaded more decisions.
    is_known: bool = False

    @property
    def metric_names(self) -> list[str]:
        return [REWARD_NAME] * (self.request.reward is not None) + list(self.request.metrics or ())

    def id_of(self, metric_name: str) -> str | None:
        """What tells a retry of its value for this metric."""
        request, time = self.request, self.request.seconds
        if request.reward_id or time is None:
            return request.reward_id
        return id_by_time((request.metrics or {}).get(metric_name, request.reward or 0.0), time)

    def earned_at(self, now: float) -> float:
        time = self.request.time
        return now if time is None else min(max(time.timestamp(), 0.0), now)


class _Asked(NamedTuple):
    reward: UnitReward
    view: Experiment
    # The unit's digests. If it was merged: its home, and then those of its other ids.
    own: tuple[str, ...]
    others: tuple[str, ...]
    retry: str | None


class _Found(NamedTuple):
    asked: _Asked
    # If it came before, where it went.
    known: Match | None
    # Those of the unit's latest request, of its request before that one, and of its other ids' latest.
    slots: list[DecisionRow]
    before: list[DecisionRow]
    elsewhere: list[DecisionRow]


class Matcher:
    """For one transaction. Each metric's value is matched by itself."""

    def __init__(
        self, connection: Connection, settler: Settler, rewards: Sequence[UnitReward], now: float
    ) -> None:
        self._connection, self._settler, self._now = connection, settler, now
        self._new: dict[tuple[int, str, str], Match] = {}
        asked = self._asked([reward for reward in rewards if reward.experiment_id in settler.views])
        known = self._known(asked)
        wanted = [
            Wanted(each.view.id, each.own + each.others, made_at=match.decided_at)
            if match
            else Wanted(each.view.id, each.own, _bound(each.reward))
            for each, match in zip(asked, known, strict=True)
        ]
        latest = self._latest(wanted)
        earlier = [
            Wanted(*w[:2], min(row.opened_at for row in slots) - APART_SECONDS) if slots else _NOBODY
            for w, slots in zip(wanted, latest, strict=True)
        ]
        others = [Wanted(a.view.id, a.others, _bound(a.reward)) if a.others else _NOBODY for a in asked]
        found = map(_Found, asked, known, latest, self._latest(earlier), self._latest(others))
        self._found = {(id(each.asked.reward), each.asked.view.metric): each for each in found}

    def rows(self) -> list[DecisionRow]:
        """Those whose entries `match` and `is_contested` need."""
        return [row for each in self._found.values() for row in (*each.slots, *each.before, *each.elsewhere)]

    def match(
        self, reward: UnitReward, view: Experiment, just_shown: Mapping[str, list[DecisionRow]]
    ) -> tuple[str | None, bool]:
        """The decision's id, if there is one; and whether this value came before.

        `just_shown` has, by unit, the decisions that this transaction has shown.
        """
        asked, known, slots, _, elsewhere = self._found[id(reward), view.metric]
        key = view.id, asked.own[0], asked.retry or ""
        shown = [
            row for unit in asked.own for row in just_shown.get(unit, ()) if row.experiment_id == view.id
        ]
        slots = slots + [row for row in shown if row.opened_at <= _bound(reward)]
        if known := known or self._new.get(key):
            went_to = (row.id for row in slots + elsewhere if (row.created_at, slot_of(row)) == known[3:])
            return next(went_to, None), True
        # The home's decision comes first even if it is older, since it is the one that stands.
        row = self._open_slot(reward, view, slots) or self._open_slot(reward, view, elsewhere)
        if asked.retry:
            unit, at = (row.unit or key[1], row.created_at) if row else (key[1], self._now)
            self._new[key] = Match(view.id, unit, asked.retry, at, row and slot_of(row))
        return row and row.id, False

    def is_contested(self, reward: UnitReward, view: Experiment, decision_id: str) -> bool:
        """Whether another arm, shown to the unit before and still without a reward, might have earned it."""
        row = self._settler.entries[decision_id].decision
        return any(
            other.shown[:2] != row.shown[:2]
            and self._settler.entry(other.id, view).sample is None
            and self._is_open(other.id, view, reward)
            for other in self._found[id(reward), view.metric].before
        )

    def write(self) -> None:
        accounts.add_matches(self._connection, list(self._new.values()))

    def _asked(self, rewards: Sequence[UnitReward]) -> list[_Asked]:
        views = self._settler.views
        merging = {id for id, own in views.items() if sources_of(own[REWARD_NAME].spec)}
        units = {(id, request.unit or "") for request, id, *_ in rewards}
        ids = {
            (id, unit): (tuple(views[id][REWARD_NAME].digests(unit)), tuple[str, ...]()) for id, unit in units
        }
        listed = [unit for unit in units if unit[0] in merging]
        found = people.find(self._connection, [(unit[0], ids[unit][0]) for unit in listed])
        for unit, person in zip(listed, found, strict=True):
            if person:
                ids[unit] = (person.home,), tuple({*person.ids, *ids[unit][0]} - {person.home})
        return [
            _Asked(reward, view, *ids[view.id, reward.request.unit or ""], _retry_digest(reward, view))
            for reward in rewards
            for name in reward.metric_names
            if (view := views[reward.experiment_id].get(name))
        ]

    def _latest(self, wanted: Sequence[Wanted]) -> list[list[DecisionRow]]:
        """The values of one reward mostly want the same."""
        distinct = [each for each in dict.fromkeys(wanted) if each.digests]
        found = dict(zip(distinct, by_unit.latest(self._connection, distinct, "shown"), strict=True))
        return [found.get(each, []) for each in wanted]

    def _known(self, asked: Sequence[_Asked]) -> list[Match | None]:
        keys = [
            [(each.view.id, unit, each.retry) for unit in each.own + each.others] if each.retry else []
            for each in asked
        ]
        found = accounts.matches_of(self._connection, [key for own in keys for key in own])
        stored = {match[:3]: match for match in found}
        return [next((stored[key] for key in own if key in stored), None) for own in keys]

    def _open_slot(self, reward: UnitReward, view: Experiment, rows: list[DecisionRow]) -> DecisionRow | None:
        """That of the arm which it names. Else an open one by lot, so that no place favours its arm."""
        if not rows:
            return None
        slots = by_unit.newest_request(rows, "shown") if len(rows) > 1 else rows
        if len(slots) > 1 and reward.request.arm:
            names = experiments.names_of(self._connection, {row.arm_id for row in slots})
            slots = [row for row in slots if (row.arm or names[row.arm_id]) == reward.request.arm] or slots
        slots = [row for row in slots if self._is_open(row.id, view, reward)]
        return slots[zlib.crc32(slots[0].id.encode()) % len(slots)] if slots else None

    def _is_open(self, decision_id: str, view: Experiment, reward: UnitReward) -> bool:
        entry, metric, time = self._settler.entry(decision_id, view), view.spec.reward, reward.request.seconds
        if window := window_of(entry, metric, self._now, is_dated=time is not None):
            return window.takes(time, self._now)
        waited = reward.earned_at(self._now) - entry.decision.opened_at
        return metric.window_seconds is None or waited <= metric.window_seconds


def retry_digest(reward_id: str, view: Experiment) -> str:
    """Each metric has ids of its own. No id holds a NUL."""
    return digest_of((reward_id if view.metric == REWARD else f"{view.metric}\0{reward_id}").encode())


def _retry_digest(reward: UnitReward, view: Experiment) -> str | None:
    return None if reward.is_known else (id := reward.id_of(view.metric_name)) and retry_digest(id, view)


def _bound(reward: UnitReward) -> float:
    """Without a time there is none, as another process's clock may be ahead of this one's."""
    return reward.request.time.timestamp() if reward.request.time else Wanted._field_defaults["until"]
