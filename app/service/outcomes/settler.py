"""Turns events into samples and totals.

Whoever holds an experiment's lock is its one settler, and begins with the events that wait in its queue.
"""

from collections.abc import Collection, Iterable

from sqlalchemy import Connection

from app.service.context import Context
from app.service.outcomes.sample_writer import SampleWriter
from app.store.log import decision_log, events
from app.store.log.rows import Entry, EventRow, Shown, WindowRow
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.errors import UnavailableError
from gmcp_bandit.limits import text_problem
from gmcp_bandit.metric import REWARD
from gmcp_bandit.settling import Event, settle, time_of_undated


class Settler:
    """For one transaction, which holds the locks of the `locked` experiments."""

    def __init__(self, connection: Connection, locked: dict[int, Experiment], now: float) -> None:
        self._connection, self._locked, self._now = connection, locked, now
        self._metrics = {id: experiment.spec.reward for id, experiment in locked.items()}
        self._rows = events.of(connection, ())
        self._new: list[EventRow] = []
        self.entries: dict[str, Entry] = {}
        self.writer = SampleWriter(connection, locked, now)

    def read(self, ids: Collection[str]) -> None:
        """Into `entries`, which hold only once `catch_up` has followed."""
        found = decision_log.entries(self._connection, set(ids).difference(self.entries), lean=True)
        self._rows |= events.of(self._connection, [id for id, entry in found.items() if entry.sample])
        self.writer.ledgers.expect(entry.decision for entry in found.values())
        self.entries |= found

    def catch_up(self, ids: Collection[str] = ()) -> dict[str, Entry]:
        """Settle the queue. Returns the entries of those `ids` that are in the log."""
        queued = events.take_unsettled(self._connection, self._locked)
        self.read([*ids, *(each.decision_id for each in queued)])
        for each in queued:
            entry, row = self.entries[each.decision_id], events.row_of(each)
            self._rows[each.decision_id] = [row]
            given, event = entry.decision.shown, row.event
            self._count(entry, given, event, each.earned_at)
            self._store(entry, given, [event])
        return {id: self.entries[id] for id in ids if id in self.entries}

    def events_of(self, entry: Entry) -> list[Event]:
        """An observation, an imported row and an older store hold a first reward without its event."""
        decision, sample = entry
        if rows := self._rows[decision.id]:
            first = None if rows[0].correction else rows[0].previous
        else:
            first = sample.reward if sample and not sample.defaulted else None
        listed = [row.event for row in rows]
        return listed if first is None else [Event(first, time=decision.opened_at), *listed]

    def add(
        self, entry: Entry, given: Shown, event: Event, author: str | None = None, reason: str | None = None
    ) -> None:
        """Log an event for the arm that was `given`, and settle it."""
        self._log(entry, event, author, reason)
        self._count(entry, given, event, self._now)
        self._store(entry, given, self.events_of(entry))

    def adopt(
        self,
        entry: Entry,
        given: Shown,
        reward: float,
        listed: Iterable[tuple[Event, str | None, str | None]],
    ) -> None:
        """Take the `reward` of a file that knows better, and those of its events that are new."""
        known = {event[:3] for event in self.events_of(entry)}
        for event, author, reason in listed:
            if event[:3] not in known:
                self._log(entry, event, author, reason)
        own = self.events_of(entry)
        if (so_far := settle(self._metrics[entry.decision.experiment_id], None, own, self._now)) != reward:
            at = time_of_undated(own, self._now)
            self._log(entry, Event(reward, None, so_far is not None, so_far, at), None, None)
        self._store(entry, given, self.events_of(entry))

    def close(self, window: WindowRow) -> None:
        """Learn from its decision: with the reward that was held, or else the default."""
        decision, sample = entry = self.entries[window.decision_id]
        if sample:
            self.writer.learn(entry, sample.shown, sample.reward)
        else:
            self.writer.learn(entry, decision.shown, window.default_reward, defaulted=True)
            self.writer.counts.add(decision.experiment_id, "defaulted", decision.is_own)

    def write(self) -> list[int]:
        """Returns the arms that need a refit."""
        events.add(self._connection, self._new)
        return self.writer.write()

    def _log(self, entry: Entry, event: Event, author: str | None, reason: str | None) -> None:
        rows = self._rows[id := entry.decision.id]
        rows.append(EventRow(id, REWARD, len(rows), *event, author, reason))
        self._new.append(rows[-1])

    def _store(self, entry: Entry, given: Shown, own: list[Event]) -> None:
        (decision, sample), writer = entry, self.writer
        reward = settle(self._metrics[decision.experiment_id], None, own, self._now)
        assert reward is not None
        if not (sample and sample.number):
            entry = (writer.learn if decision.closes_at is None else writer.hold)(entry, given, reward)
        elif (sample.shown, sample.reward, sample.defaulted) != (given, reward, False):
            entry = writer.correct(entry, given, reward)
        self.entries[decision.id] = entry

    def _count(self, entry: Entry, given: Shown, event: Event, arrived_at: float) -> None:
        (decision, sample), counts = entry, self.writer.counts
        id, is_correction = decision.experiment_id, event.replaces
        if given[:2] != decision.shown[:2] and not entry.is_overridden:
            counts.add(id, "overridden")
        counts.add(id, "corrected" if is_correction else "recorded")
        if not decision.is_own:
            counts.add(id, "imported_rewards" if decision.imported else "observations", not is_correction)
            return
        if is_correction:
            counts.add(id, "answered_by_correction", sample is None)
        elif sample:
            counts.add(id, "further_rewards")
        if not (is_correction and sample and sample.number):
            counts.heard(decision, arrived_at)
        if decision.closes_at is None and sample is None:
            waited, window = arrived_at - decision.opened_at, self._metrics[id].window_seconds
            counts.add(id, "overdue", bool(window and waited > window))
            counts.add(id, "waited_seconds", waited)


def settle_queue(context: Context, name: str | None = None) -> None:
    """Make the totals hold every reward that was acknowledged: that experiment's, or those of all."""
    with context.database.read() as connection:
        ids = () if name and text_problem(name) else events.with_unsettled(connection, name)
    try:
        for id in ids:
            with context.database.write() as connection:
                settler = Settler(connection, experiments.lock(connection, [id]), context.now())
                settler.catch_up()
                settler.write()
    except UnavailableError as error:
        # With a full disk, an operator needs the reports more than their last few rewards.
        if not error.code.startswith("storage_"):
            raise
