"""Short stretches of an experiment's log, by its index on time. Each reads a bounded number of rows."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any

from sqlalchemy import Connection, bindparam, select

from app.store.log import SMALL_COVARIATES
from app.store.tables import decisions, samples

_TIME, _MINE = decisions.c.created_at, decisions.c.experiment_id == bindparam("id")
_IS_OWN = ~decisions.c.imported & (decisions.c.mode != "observed")
_BEFORE = select(_TIME, _IS_OWN).where(_MINE, bindparam("before") > _TIME).order_by(_TIME.desc())
_IS_HEARD = select(~samples.c.defaulted).where(samples.c.decision_id == decisions.c.id).scalar_subquery()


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


def unanswered(connection: Connection, experiment_id: int, before: float, limit: int) -> int:
    """How many of the policy's last decisions before then, in a row, have had no reward sent."""
    rows = connection.execute(
        _BEFORE.add_columns(_IS_HEARD).limit(limit), {"id": experiment_id, "before": before}
    )
    return len(list(takewhile(lambda heard: not heard, [heard for _, is_own, heard in rows if is_own])))
