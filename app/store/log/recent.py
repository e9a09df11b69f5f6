"""Short stretches of an experiment's log, by its index on time. Each reads a bounded number of rows."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, bindparam, func, select

from app.store.log.decision_log import SMALL_COVARIATES
from app.store.log.loads import IS_SHOWN
from app.store.tables import decisions

_TIME, _MINE = decisions.c.created_at, decisions.c.experiment_id == bindparam("id")
_IS_OWN = ~decisions.c.imported & (decisions.c.mode != "observed")
_BEFORE = (
    select(_TIME, _IS_OWN.label("is_own")).where(_MINE, bindparam("before") > _TIME).order_by(_TIME.desc())
)


def time_back(connection: Connection, experiment_id: int, rows: int) -> float | None:
    """Of the decision that has so many after it."""
    query = select(_TIME).where(_MINE).order_by(_TIME.desc()).offset(rows).limit(1)
    time: float | None = connection.scalar(query, {"id": experiment_id})
    return time


def time_on(connection: Connection, experiment_id: int, rows: int, since: float) -> float | None:
    """Of the decision that has so many before it, from `since` on."""
    query = select(_TIME).where(_MINE, since <= _TIME).order_by(_TIME).offset(rows).limit(1)
    time: float | None = connection.scalar(query, {"id": experiment_id})
    return time


def covariates_before(
    connection: Connection, experiment_id: int, before: float, limit: int
) -> Sequence[Sequence[Any]]:
    """Newest first: the time, whether it is the policy's own, the unit, the details, and small covariates."""
    query = _BEFORE.add_columns(decisions.c.unit, decisions.c.details, SMALL_COVARIATES).limit(limit)
    return connection.execute(query, {"id": experiment_id, "before": before}).all()


def newest(connection: Connection, experiment_id: int, limit: int) -> dict[str, bool]:
    """Of all kinds, newest first. By id, whether it is the policy's own."""
    query = select(decisions.c.id, _IS_OWN).where(_MINE, IS_SHOWN).order_by(_TIME.desc()).limit(limit)
    return dict(connection.execute(query, {"id": experiment_id}).all())


def count_between(connection: Connection, experiment_id: int, after: float, before: float, limit: int) -> int:
    """The policy's own decisions, among the newest `limit` of all kinds."""
    rows = _BEFORE.where(_TIME.between(after, before)).limit(limit).subquery()
    query = select(func.count()).select_from(rows).where(rows.c.is_own)
    return connection.scalar(query, {"id": experiment_id, "before": before}) or 0
