"""One metric's part of an import: its hidden samples, windows and events, and what showing them adds."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from sqlalchemy import Connection

from app.service.counts import Counts
from app.service.importing.rows import Staged, event_of, seconds
from app.service.outcomes.attribution import retry_digest
from app.service.outcomes.ledgers import Ledgers, Pending
from app.store.learning import fits
from app.store.learning.fits import Growth
from app.store.log import accounts, decision_log, events
from app.store.log.rows import DecisionRow, EventRow, SampleCounts, SampleRow, WindowRow
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.metric import REWARD

_AT_ONCE = 8_000


class StagedSamples:
    """Each call gets the metric's view as it is now, in a transaction that holds the experiment's lock."""

    def __init__(self, pending: Pending) -> None:
        self._pending = pending
        self._growth, self._open_arms = defaultdict[int, SampleCounts](SampleCounts), Counter[str]()
        # A file follows the reward's order. Samples with an order of their own are numbered once all came.
        self._waiting, self._orders = list[str](), array("q")

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    def write(self, connection: Connection, view: Experiment, rows: Sequence[Staged]) -> None:
        held, learned, windows, logged, matches = [], [], [], [], []
        for record, row, given, values in rows:
            if (own := values.get(view.metric_name)) is None:
                continue
            if own.window_closes:
                closes_at = seconds(own.window_closes)
                windows.append(WindowRow(row.id, view.id, closes_at, own.default or 0.0, view.metric))
            for serial, event in enumerate(own.events or ()):
                logged.append(EventRow(row.id, view.metric, serial, *event_of(event), event.by, event.reason))
                if row.unit and event.reward_id:
                    key = view.id, row.unit, retry_digest(event.reward_id, view)
                    matches.append(accounts.Match(*key, row.created_at, len(record.above or ())))
            if own.value is None:
                continue
            end = None if view.metric == REWARD else own.window_closes or own.window_end
            sample = SampleRow(
                row.id,
                given.arm_id,
                None,
                own.value,
                False,
                bool(own.defaulted),
                given.arm,
                given.features,
                metric=view.metric,
                closes_at=seconds(end) if end else None,
            )
            if own.window_closes or own.unlearned:
                held.append(sample)
            elif own.order is None:
                learned.append((row, sample))
            else:
                held.append(sample)
                self._waiting.append(row.id)
                self._orders.append(own.order)
        decision_log.add(connection, (), held + self._numbered(connection, view, learned), windows)
        events.add(connection, logged)
        accounts.add_matches(connection, matches, perhaps_known=True)

    def number_some(self, connection: Connection, view: Experiment) -> None:
        """Of those that wait, after the last `write`."""
        if self._orders:
            latest_first = np.argsort(self._orders, kind="stable")[::-1]
            self._waiting, self._orders = [self._waiting[k] for k in latest_first], array("q")
        ids = self._waiting[-_AT_ONCE:][::-1]
        del self._waiting[-_AT_ONCE:]
        entries = decision_log.entries(connection, ids, lean=True, hidden_too=True, metric=view.metric)
        learned = [(row, sample) for row, sample in map(entries.__getitem__, ids) if sample]
        decision_log.remove_samples(connection, ids, view.metric)
        decision_log.add(connection, (), self._numbered(connection, view, learned))

    def count_all(self, connection: Connection, view: Experiment, counts: Counts, now: float) -> None:
        """In the transaction that shows the rows."""
        growth = self._growth
        fits.grow(connection, [Growth.of(view, *each, now) for each in growth.items()], view.metric)
        # Live samples may have taken the workers' cursors past these.
        fits.want(connection, list(growth), now, from_scratch=True, metric=view.metric)
        total = growth.get(view.shared_id, SampleCounts())
        experiments.count(
            connection,
            view,
            hidden=view.hidden - total.whole,
            surplus=view.surplus + total.surplus,
            repeats=view.repeats + self._pending.repeats,
        )
        for arm, samples in self._open_arms.items():
            counts.add_samples(view, arm, samples)

    def _numbered(
        self, connection: Connection, view: Experiment, learned: Sequence[tuple[DecisionRow, SampleRow]]
    ) -> list[SampleRow]:
        ledgers, samples = Ledgers(connection, {view.id: view}, self._pending), []
        ledgers.expect(row for row, _ in learned)
        for number, (row, held) in enumerate(learned, view.clock + 1):
            random = row.mode == "random" and (held.arm_id, held.arm) == (row.arm_id, row.arm)
            surplus = ledgers.is_surplus(row, number) or None
            samples.append(sample := held._replace(number=number, random=random, surplus=surplus))
            for arm_id in {sample.arm_id, view.shared_id}:
                self._growth[arm_id].add(sample)
            if sample.arm is not None:
                self._open_arms[sample.arm] += 1
        ledgers.write()
        count = len(samples)
        experiments.count(connection, view, clock=view.clock + count, hidden=view.hidden + count)
        self._pending = ledgers.pending_after(view.id, count)
        return samples
