"""The comparisons that have ended."""

from typing import Any, Literal, TypeAlias

from msgspec import Struct
from sqlalchemy import Connection, func, insert, select

from app.store.engine.codec import pack, unpack_as
from app.store.setup.specs import Stored
from app.store.tables import results
from gmcp_bandit.options import Spec

Why: TypeAlias = Literal["concluded", "old_rule_changed", "holdout_added", "holdout_removed"]


class Ended(Struct, frozen=True):
    """Stored by field name."""

    comparison: int
    started_at: float
    ended_at: float
    why: Why
    ship: str | None
    # The name of the key that ended it, and its reason.
    by: str | None
    reason: str | None
    # As they were at its end: the options as JSON, each metric's number, and the guardrails' reports.
    options: str
    metrics: dict[str, int]
    guardrails: list[dict[str, Any]]

    @property
    def spec(self) -> Spec:
        return Stored("", self.options).parsed


def add(connection: Connection, experiment_id: int, ended: Ended) -> None:
    row = {"experiment_id": experiment_id, "comparison": ended.comparison, "body": pack(ended)}
    connection.execute(insert(results), row)


def count(connection: Connection, experiment_id: int) -> int:
    return connection.scalar(select(func.count()).where(results.c.experiment_id == experiment_id)) or 0


def listed(connection: Connection, experiment_id: int, offset: int, limit: int) -> list[Ended]:
    """Oldest first."""
    query = select(results.c.body).where(results.c.experiment_id == experiment_id)
    bodies = connection.scalars(query.order_by(results.c.comparison).offset(offset).limit(limit))
    return [unpack_as(Ended, body) for body in bodies]


def get(connection: Connection, experiment_id: int, comparison: int) -> Ended | None:
    own = results.c.experiment_id == experiment_id, results.c.comparison == comparison
    body = connection.scalar(select(results.c.body).where(*own))
    return unpack_as(Ended, body) if body else None


def last(connection: Connection, experiment_id: int) -> Ended | None:
    return next(
        iter(listed(connection, experiment_id, max(count(connection, experiment_id) - 1, 0), 1)), None
    )
