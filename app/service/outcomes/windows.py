"""The windows of logged decisions; and the settling that no feedback asks for: of those, and of the queue."""

from app.service.context import Context
from app.service.outcomes.settler import Settler
from app.store.log import decision_log, events
from app.store.log.rows import Entry
from app.store.setup import experiments
from gmcp_bandit.errors import UnavailableError
from gmcp_bandit.limits import text_problem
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
            settler = Settler(connection, locked, now)
            # First, as that waits for the rewards that are being appended to them.
            for metric in {window.metric for window in due}:
                decision_log.remove_windows(
                    connection, [w.decision_id for w in due if w.metric == metric], metric
                )
            settler.catch_up([window.decision_id for window in due])
            for window in due:
                settler.close(window)
            grown.update(settler.write())
        is_due = len(due) == _AT_ONCE
    return grown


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
