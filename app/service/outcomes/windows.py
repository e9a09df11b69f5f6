"""The windows of logged decisions, and the settling of those that have closed."""

from app.service.context import Context
from app.service.outcomes.settler import Settler
from app.store.log import decision_log, events
from app.store.log.rows import Entry
from app.store.setup import experiments
from gmcp_bandit.metric import Metric
from gmcp_bandit.settling import Window

_AT_ONCE = 2_000


def window_of(entry: Entry, metric: Metric, now: float, is_dated: bool) -> Window | None:
    """For a reward that comes now, with a time of its own or without."""
    (decision, sample), seconds = entry, metric.settling_seconds
    closes_at, is_learned = decision.closes_at, bool(sample and sample.number)
    if seconds is not None:
        if decision.is_fallback and is_dated and (closes_at or decision.deferred):
            # In the log it opens with the notice, so the caller's own times tell what is late.
            return Window(decision.created_at + seconds)
        if closes_at is None and decision.deferred:
            return Window(now + seconds)
        if closes_at is None and decision.imported and decision.model_version is not None and is_learned:
            # An export does not say when a window closed.
            closes_at = decision.opened_at + seconds
    return None if closes_at is None else Window(min(closes_at, now) if is_learned else closes_at)


def close_windows(context: Context, experiment_id: int) -> set[int]:
    """With whatever waits in the queue. Returns the arms that grew."""
    now, grown = context.now(), set[int]()
    with context.database.read() as connection:
        is_due = experiment_id in events.with_unsettled(connection)
        is_due = is_due or bool(decision_log.due_windows(connection, experiment_id, now, 1))
    while is_due:
        with context.database.write() as connection:
            if not (locked := experiments.lock(connection, [experiment_id])):
                break
            due = decision_log.due_windows(connection, experiment_id, now, _AT_ONCE)
            ids, settler = [window.decision_id for window in due], Settler(connection, locked, now)
            # First, as that waits for the rewards that are being appended to them.
            decision_log.remove_windows(connection, ids)
            settler.catch_up(ids)
            for window in due:
                settler.close(window)
            grown.update(settler.write())
        is_due = len(due) == _AT_ONCE
    return grown
