"""An experiment's log as the records of an export."""

import math
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from itertools import islice

from sqlalchemy import Connection

from app.service.context import Context, find
from app.service.events.sources import sources_of
from app.service.records import ErasedDecisions, Record, Tracked, source_of
from app.service.reporting.decisions import LogReader
from app.store.engine.codec import unpack
from app.store.log import decision_log
from app.store.log.rows import DecisionRow, Entry
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from app.store.totals import usage
from app.store.tracking import keys, people

_AT_ONCE = 200


def records(context: Context, name: str) -> Generator[Record, None, None]:
    """The whole log as of one moment, in the order in which it was learned."""
    with context.database.read() as connection:
        experiment = find(connection, name)
        gone = usage.erased(connection, experiment.id, list(experiments.arm_names(connection, experiment.id)))
        entries = decision_log.in_learning_order(connection, experiment.id)
        yield from exported(connection, experiment, entries, gone)


def exported(
    connection: Connection, experiment: Experiment, entries: Iterator[Entry], gone: Counter[int]
) -> Iterator[Record]:
    """The first, and the first with a unit, also say what holds for them all. `gone` is `usage.erased`."""
    reader, options = LogReader(connection, experiment.id), experiment.spec.model_dump()
    unit_keys, erased = experiment.unit_keys.split(), _erased(connection, experiment, +gone)
    tracks = is_tracked(connection, experiment)
    while chunk := list(islice(entries, _AT_ONCE)):
        tracked = _tracked(connection, [row for row, _ in chunk]) if tracks else [None] * len(chunk)
        explained = decision_log.explanations(connection, [row.id for row, _ in chunk])
        for record, own in zip(reader.records(chunk, experiment), tracked, strict=True):
            record.options, options = options or None, {}
            record.erased_decisions, erased, record.tracked = erased, None, own
            if record.unit and unit_keys:
                record.unit_keys, unit_keys = unit_keys, []
            if kept := explained.get(record.decision_id or ""):
                record.explanation = unpack(kept)
            yield record


def is_tracked(connection: Connection, experiment: Experiment) -> bool:
    return bool(sources_of(experiment.spec)) or people.has_old(connection, experiment.id, math.inf)


def _tracked(connection: Connection, rows: Sequence[DecisionRow]) -> list[Tracked]:
    followed = keys.of_decisions(connection, [row.id for row in rows])
    merged = people.find(connection, [(row.experiment_id, [row.unit] if row.unit else []) for row in rows])
    return [
        Tracked(followed[row.id], person.home, dict(sorted(person.ids.items())))
        if person
        else Tracked(followed[row.id])
        for row, person in zip(rows, merged, strict=True)
    ]


def _erased(connection: Connection, experiment: Experiment, gone: Counter[int]) -> ErasedDecisions | None:
    names = experiments.arm_names(connection, experiment.id).items()
    by_arm = {name: gone[id] for id, name in names if gone[id] and id != experiment.shared_id}
    has_any = by_arm or gone[usage.DRAWN]
    return ErasedDecisions(source_of(experiment.uid), by_arm, gone[usage.DRAWN]) if has_any else None
