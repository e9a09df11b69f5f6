"""Turns events into samples and totals, for every metric.

Whoever holds an experiment's lock is its one settler, and begins with the events that wait in its queue.
"""

from collections.abc import Collection, Iterable

from sqlalchemy import Connection

from app.service.outcomes.sample_writer import SampleWriter
from app.store.log import decision_log, events
from app.store.log.rows import DecisionRow, Entry, EventRow, Further, SampleRow, Shown, WindowRow
from app.store.setup import metrics
from app.store.setup.experiments import Experiment
from gmcp_bandit.evaluation.scorecard import composites
from gmcp_bandit.metric import REWARD
from gmcp_bandit.settling import Event, settle, time_of_undated

_NOTHING = Further()


class Settler:
    """For one transaction, which holds the locks of the `locked` experiments."""

    def __init__(self, connection: Connection, locked: dict[int, Experiment], now: float) -> None:
        self._connection, self._locked, self._now = connection, locked, now
        # By experiment and the metric's name.
        self.views = {id: metrics.views(connection, experiment) for id, experiment in locked.items()}
        self._composites = {
            id: composites(each.spec) for id, each in locked.items() if len(self.views[id]) > 1
        }
        # As the reward sees them.
        self.entries: dict[str, Entry] = {}
        self._further, self._rows = decision_log.further(connection, ()), events.of_all(connection, ())
        self._new: list[EventRow] = []
        self._windows: dict[tuple[str, int], WindowRow] = {}
        self._expected: list[DecisionRow] = []
        self.writer = SampleWriter(connection, locked, now)
        self._writers, self.counts = {REWARD: self.writer}, self.writer.counts

    def read(self, ids: Collection[str]) -> None:
        """Into `entries`, which hold only once `catch_up` has followed."""
        found = decision_log.entries(self._connection, set(ids).difference(self.entries), lean=True)
        measured = {id for id, views in self.views.items() if len(views) > 1}
        further = decision_log.further(
            self._connection, [id for id, entry in found.items() if entry.decision.experiment_id in measured]
        )
        answered = {(id, k) for id, own in further.items() for k, each in own.items() if each.sample}
        answered |= {(id, REWARD) for id, entry in found.items() if entry.sample}
        # A first reward without a sample may have been appended since the queue was taken.
        logged = events.of_all(self._connection, {id for id, _ in answered})
        self._rows |= {key: rows for key, rows in logged.items() if key in answered}
        self.expect(entry.decision for entry in found.values())
        self.entries |= found
        self._further |= further

    def expect(self, rows: Iterable[DecisionRow]) -> None:
        """Those that may get a sample, so that their units' accounts are read at once."""
        self._expected += (rows := list(rows))
        for writer in self._writers.values():
            writer.ledgers.expect(rows)

    def catch_up(self, ids: Collection[str] = ()) -> dict[str, Entry]:
        """Settle the queue. Returns the entries of those `ids` that are in the log."""
        queued = events.take_unsettled(self._connection, self._locked)
        self.read([*ids, *(each.decision_id for each in queued)])
        for each in queued:
            entry, row = self.entries[each.decision_id], events.row_of(each)
            self._rows[each.decision_id, REWARD] = [row]
            view, event = self._locked[each.experiment_id], row.event
            self._count(view, entry, event, each.earned_at)
            self._store(view, entry, self.given(each.decision_id), [event])
        return {id: self.entries[id] for id in ids if id in self.entries}

    def entry(self, id: str, view: Experiment) -> Entry:
        """As the view's metric sees it."""
        if view.metric == REWARD:
            return self.entries[id]
        decision, own = self.entries[id].decision, self._further[id].get(view.metric, _NOTHING)
        entry, seconds = own.entry(decision), view.spec.reward.settling_seconds
        if own == _NOTHING and seconds and decision.model_version is not None and not decision.deferred:
            # Its like get no default, so to learn from its value would be to learn from successes alone.
            # That is held in a window which nothing closes.
            return Entry(entry.decision._replace(closes_at=decision.opened_at + seconds), None)
        return entry

    def sample(self, id: str) -> SampleRow | None:
        """Any that the decision has."""
        sample = self.entries[id].sample
        if sample is None and id in self._further:
            return next((own.sample for own in self._further[id].values() if own.sample), None)
        return sample

    def given(self, id: str) -> Shown:
        """The arm that the user got, whichever metric has said so."""
        return (self.sample(id) or self.entries[id].decision).shown

    def first_value(self, id: str, view: Experiment) -> float | None:
        """What an observation came with."""
        rows, sample = self._rows[id, view.metric], self.entry(id, view).sample
        return rows[0].previous if rows else sample and sample.reward

    def window(self, id: str, view: Experiment) -> WindowRow | None:
        """Until it is closed."""
        if view.metric == REWARD:
            return decision_log.windows_of(self._connection, [id]).get(id)
        return self._further[id].get(view.metric, _NOTHING).window

    def open_window(self, id: str, view: Experiment, closes_at: float) -> None:
        """A further metric's."""
        own = self._further[id].get(view.metric, _NOTHING)
        window = WindowRow(id, view.id, closes_at, view.spec.default_reward or 0.0, view.metric)
        self._further[id][view.metric], self._windows[id, view.metric] = Further(own.sample, window), window
        self.counts.changed(view, [id])

    def events_of(self, view: Experiment, entry: Entry) -> list[Event]:
        """An observation, an imported row and an older store hold a first reward without its event."""
        decision, sample = entry
        if rows := self._rows[decision.id, view.metric]:
            first = None if rows[0].correction else rows[0].previous
        else:
            first = sample.reward if sample and not sample.defaulted else None
        listed = [row.event for row in rows]
        return listed if first is None else [Event(first, time=decision.opened_at), *listed]

    def add(
        self,
        view: Experiment,
        entry: Entry,
        given: Shown,
        event: Event,
        author: str | None = None,
        reason: str | None = None,
    ) -> None:
        """Log an event for the arm that was `given`, and settle it."""
        decided = entry.decision.shown[:2]
        if given[:2] != decided and self.given(entry.decision.id)[:2] == decided:
            self.counts.add(view.id, "overridden")
        self._log(view, entry, event, author, reason)
        self._count(view, entry, event, self._now)
        self._store(view, entry, given, self.events_of(view, entry))

    def observe(self, row: DecisionRow, values: dict[str, float]) -> None:
        """Log an observation, with its values by metric."""
        self.writer.decisions.append(row)
        self.entries[row.id] = Entry(row, None)
        for name, value in values.items():
            view = self.views[row.experiment_id][name]
            self._put(view, self._writer(view).learn(self.entry(row.id, view), row.shown, value))
            self.counts.count(view, "observations")
            self.counts.count(view, "recorded")

    def adopt(
        self,
        view: Experiment,
        entry: Entry,
        given: Shown,
        reward: float,
        listed: Iterable[tuple[Event, str | None, str | None]],
    ) -> None:
        """Take the `reward` of a file that knows better, and those of its events that are new."""
        known = {event[:3] for event in self.events_of(view, entry)}
        for event, author, reason in listed:
            if event[:3] not in known:
                self._log(view, entry, event, author, reason)
        own = self.events_of(view, entry)
        if (so_far := settle(view.spec.reward, None, own, self._now)) != reward:
            at = time_of_undated(own, self._now)
            self._log(view, entry, Event(reward, None, so_far is not None, so_far, at), None, None)
        self._store(view, entry, given, self.events_of(view, entry))

    def close(self, window: WindowRow) -> None:
        """Learn from its decision: with the reward that was held, or else the default."""
        id, views = window.decision_id, self.views[window.experiment_id].values()
        decision, view = (
            self.entries[id].decision,
            next((v for v in views if v.metric == window.metric), None),
        )
        self.counts.changed(self._locked[window.experiment_id], [id])
        # While a metric was removed it took no feedback, so a window that was open then knows too little.
        if view is None or (decision.created_at < view.since and not decision.imported):
            return
        if view.metric != REWARD:
            self._further[id][view.metric] = (
                self._further[id].get(view.metric, _NOTHING)._replace(window=window)
            )
        entry, writer = self.entry(id, view), self._writer(view)
        if entry.sample:
            self._put(view, writer.learn(entry, entry.sample.shown, entry.sample.reward))
        else:
            self._put(view, writer.learn(entry, self.given(id), window.default_reward, defaulted=True))
            self.counts.count(view, "defaulted", decision.is_own)

    def write(self) -> list[int]:
        """Returns the arms that need a refit."""
        events.add(self._connection, self._new)
        self.writer.windows += self._windows.values()
        return [arm_id for writer in self._writers.values() for arm_id in writer.write()]

    def _writer(self, view: Experiment) -> SampleWriter:
        """One serves the metrics of all experiments that have this number."""
        if view.metric not in self._writers:
            alike = {v.id: v for own in self.views.values() for v in own.values() if v.metric == view.metric}
            self._writers[view.metric] = SampleWriter(self._connection, alike, self._now, self.counts)
            self._writers[view.metric].ledgers.expect(self._expected)
        return self._writers[view.metric]

    def _log(
        self, view: Experiment, entry: Entry, event: Event, author: str | None, reason: str | None
    ) -> None:
        rows = self._rows[entry.decision.id, view.metric]
        rows.append(EventRow(entry.decision.id, view.metric, len(rows), *event, author, reason))
        self._new.append(rows[-1])
        self.counts.changed(view, [entry.decision.id])

    def _store(self, view: Experiment, entry: Entry, given: Shown, own: list[Event]) -> None:
        reward, id = settle(view.spec.reward, None, own, self._now), entry.decision.id
        assert reward is not None
        is_moved = len(self.views[view.id]) > 1 and given != self.given(id)
        self._set(view, entry, given, reward, False)
        # The decision's other samples follow an override.
        for other in self.views[view.id].values() if is_moved else ():
            if (theirs := self.entry(id, other)).sample and theirs.sample.shown != given:
                self._set(other, theirs, given, theirs.sample.reward, theirs.sample.defaulted)

    def _set(self, view: Experiment, entry: Entry, given: Shown, reward: float, defaulted: bool) -> None:
        (decision, sample), writer = entry, self._writer(view)
        if not (sample and sample.number):
            self._put(
                view, (writer.learn if decision.closes_at is None else writer.hold)(entry, given, reward)
            )
        elif (sample.shown, sample.reward, sample.defaulted) != (given, reward, defaulted):
            self._put(view, writer.correct(entry, given, reward, defaulted))

    def _put(self, view: Experiment, entry: Entry) -> None:
        """Note a changed sample, and what that does to the ratios and the goal that it is a part of."""
        id, views, is_final = entry.decision.id, self.views[view.id], entry.sample and entry.sample.number
        self.counts.changed(view, [id])
        for name, composite in self._composites.get(view.id, {}).items() if is_final else ():
            if view.metric_name in (parts := composite.parts):
                before = [self.entry(id, views[part]) for part in parts]
                after = [
                    entry if part == view.metric_name else old
                    for part, old in zip(parts, before, strict=True)
                ]
                self.counts.paired(views[name], composite, before, after)
        if view.metric == REWARD:
            self.entries[id] = entry
        else:
            own = self._further[id]
            own[view.metric] = Further(entry.sample, own.get(view.metric, _NOTHING).window)

    def _count(self, view: Experiment, entry: Entry, event: Event, arrived_at: float) -> None:
        (decision, sample), count, is_correction = entry, self.counts.count, event.replaces
        count(view, "corrected" if is_correction else "recorded")
        if not decision.is_own:
            count(view, "imported_rewards" if decision.imported else "observations", not is_correction)
            return
        if is_correction:
            count(view, "answered_by_correction", sample is None)
        elif sample:
            count(view, "further_rewards")
        if not (is_correction and sample and sample.number):
            self.counts.heard(view, decision, arrived_at)
        if decision.closes_at is None and sample is None:
            waited, window = arrived_at - decision.opened_at, view.spec.reward_window_seconds
            count(view, "overdue", bool(window and waited > window))
            count(view, "waited_seconds", waited)
