"""Settles the decisions whose reward window has closed."""

from app.service.context import Context
from app.service.outcomes.sample_writer import SampleWriter
from app.store.log import decision_log
from app.store.setup import experiments

_AT_ONCE = 2_000


def close_windows(context: Context, experiment_id: int) -> set[int]:
    """Learn from each, with its rewards or else the default; return the arms that grew."""
    now, grown = context.now(), set[int]()
    while True:
        with context.database.read() as connection:
            if not decision_log.due_windows(connection, experiment_id, now, 1):
                return grown
        with context.database.write() as connection:
            if not (locked := experiments.lock(connection, [experiment_id])):
                return grown
            due = decision_log.due_windows(connection, experiment_id, now, _AT_ONCE)
            entries = decision_log.entries(connection, [window.decision_id for window in due], lean=True)
            decision_log.remove_windows(connection, list(entries))
            writer = SampleWriter(connection, locked, now)
            writer.ledgers.expect(entry.decision for entry in entries.values())
            for window in due:
                decision, sample = entry = entries[window.decision_id]
                if sample is None:
                    writer.learn(entry, decision.shown, window.default_reward, defaulted=True)
                    writer.counts.add(experiment_id, "defaulted", decision.is_own)
                else:
                    writer.learn(entry, sample.shown, sample.reward)
            grown.update(writer.write())
