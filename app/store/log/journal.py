"""Which decisions have changed since each run of an incremental export.

A writer notes a change under the experiment's latest run, which it knows by holding the experiment's lock
or by checking its revision. A new run takes the one and raises the other. So whatever commits after a run
began is noted under that run or a later one, in whichever order transactions end.
"""

from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, delete, exists, select, tuple_

from app.store.engine.bulk import upsert_rows
from app.store.log import by_unit
from app.store.log.loads import IS_SHOWN
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from app.store.tables import decisions, journal

# A run is numbered by its time, so that a store which is restored from a backup uses no number twice.
_PER_SECOND = 1_000_000
_RUN_ITSELF = ""


class Noted(NamedTuple):
    experiment_id: int
    run: int
    decision_id: str


def noted(experiment: Experiment, ids: Iterable[str]) -> list[Noted]:
    run = experiment.export_run
    return [Noted(experiment.id, run, id) for id in ids] if run else []


def add(connection: Connection, rows: Collection[Noted]) -> None:
    upsert_rows(connection, journal, sorted(set(rows)), "run = excluded.run")


def add_units(connection: Connection, experiment: Experiment, units: Collection[str]) -> None:
    """All decisions with these digests."""
    if experiment.export_run and units:
        add(connection, noted(experiment, by_unit.ids(connection, experiment.id, units, limit=None)))


def begin_run(connection: Connection, locked: Experiment, now: float) -> int:
    experiments.hold_off_decisions(connection, locked.id)
    run = max(int(now * _PER_SECOND), (locked.export_run or 0) + 1)
    experiments.change(connection, locked.id, export_run=run, revision=locked.revision + 1)
    add(connection, [Noted(locked.id, run, _RUN_ITSELF)])
    return run


def has_run(connection: Connection, experiment_id: int, run: int) -> bool:
    own = journal.c.experiment_id == experiment_id, journal.c.run == run, journal.c.decision_id == _RUN_ITSELF
    return bool(connection.scalar(select(exists().where(*own))))


def since(experiment_id: int, run: int) -> Select[Any]:
    """A query for the ids."""
    own = journal.c.experiment_id == experiment_id, journal.c.run >= run, journal.c.decision_id != _RUN_ITSELF
    return select(journal.c.decision_id).where(*own)


def erased_since(connection: Connection, experiment_id: int, run: int) -> Iterator[str]:
    """Those of them that the experiment no longer has."""
    own = decisions.c.id == journal.c.decision_id, decisions.c.experiment_id + 0 == experiment_id, IS_SHOWN
    query = since(experiment_id, run).where(select(1).where(*own).scalar_subquery().is_(None)).distinct()
    with connection.scalars(query, execution_options={"yield_per": 5_000}) as ids:
        yield from ids


def drop_old(connection: Connection, experiment_id: int, before: float, limit: int) -> bool:
    """The oldest of the runs that began before that time, each its own row first. False if there are none."""
    old = select(*journal.c).where(journal.c.experiment_id == experiment_id)
    old = old.where(journal.c.run < int(min(before * _PER_SECOND, 2**62))).order_by(*journal.c).limit(limit)
    return bool(connection.execute(delete(journal).where(tuple_(*journal.c).in_(old))).rowcount)


def is_older(run: int, time: float) -> bool:
    return run < time * _PER_SECOND
