"""The names of the events that were seen lately, and how often."""

from collections.abc import Mapping

from sqlalchemy import Connection, delete, or_, select

from app.store.engine.bulk import upsert_rows
from app.store.tables import event_names

MOST_NAMES, _KEPT_DAYS = 200, 7
_ADD = "events = event_names.events + excluded.events, day = excluded.day"


def add(connection: Connection, experiment_id: int, counts: Mapping[str, int], now: float) -> None:
    """The experiment is locked. The names of the latest days stay, and of those the commonest."""
    rows = [(experiment_id, name, count, _day(now)) for name, count in counts.items()]
    upsert_rows(connection, event_names, rows, _ADD)
    prune(connection, experiment_id, now)


def prune(connection: Connection, experiment_id: int, now: float) -> None:
    mine, c = event_names.c.experiment_id == experiment_id, event_names.c
    kept = select(c.name).where(mine).order_by(c.day.desc(), c.events.desc(), c.name).limit(MOST_NAMES)
    is_old = c.day < _day(now) - _KEPT_DAYS
    connection.execute(delete(event_names).where(mine, or_(is_old, c.name.not_in(kept))))


def of(connection: Connection, experiment_id: int) -> dict[str, int]:
    """The commonest first."""
    query = select(event_names.c.name, event_names.c.events).where(
        event_names.c.experiment_id == experiment_id
    )
    return dict(connection.execute(query.order_by(event_names.c.events.desc(), event_names.c.name)).all())


def _day(now: float) -> int:
    return int(now // 86_400)
