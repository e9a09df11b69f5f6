"""New decisions into the log, with their windows and their counts."""

from collections.abc import Iterable, Sequence

from sqlalchemy import Connection

from app.service.counts import Counts
from app.service.decisions.answers import Filled
from app.service.experiments.catalog import Served
from app.store.log import decision_log
from app.store.log.rows import WindowRow


def write_slots(
    connection: Connection, requests: Iterable[tuple[Served, Sequence[Filled]]], counts: Counts
) -> None:
    rows, windows = [], []
    for served, slots in requests:
        counts.changed(served.experiment, (slot.row.id for slot in slots))
        for row, details, arm in slots:
            rows.append(row)
            counts.made(served.experiment, row, details)
            if row.deferred:
                continue
            counts.shown(served.experiment, row, details, arm)
            if row.closes_at is not None:
                default = served.policy.spec.default_reward or 0.0
                windows.append(WindowRow(row.id, row.experiment_id, row.closes_at, default))
            for number, metric in served.arms.windowed.items():
                closes_at = row.created_at + (metric.window_seconds or 0.0)
                windows.append(WindowRow(row.id, row.experiment_id, closes_at, metric.default or 0.0, number))
    decision_log.add(connection, rows, new_windows=windows)
