"""The guardrails' prices, which are published as versions, among the models."""

from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, exists, func, select

from app.store.engine.bulk import insert_rows
from app.store.tables import prices, versions

_MINE = prices.c.experiment_id == bindparam("id")
_AT = (
    select(prices.c.version, prices.c.body)
    .where(_MINE, prices.c.version <= bindparam("at"))
    .order_by(prices.c.version.desc())
    .limit(1)
)


class Stored(NamedTuple):
    version: int
    body: bytes


def publish(
    connection: Connection, experiment_id: int, version: int, learned: int, now: float, body: bytes
) -> None:
    insert_rows(connection, prices, [(experiment_id, version, body)])
    insert_rows(connection, versions, [(experiment_id, version, learned, now)])


def at(connection: Connection, experiment_id: int, version: int) -> Stored | None:
    """Those that the version has, which it or an earlier one brought."""
    row = connection.execute(_AT, {"id": experiment_id, "at": version}).first()
    return Stored(*row) if row else None


def drop_unused(connection: Connection, experiment_id: int) -> None:
    """Those that no kept version has."""
    later = prices.alias()
    replaced_by = (
        select(func.min(later.c.version))
        .where(later.c.experiment_id == experiment_id, later.c.version > prices.c.version)
        .correlate(prices)
        .scalar_subquery()
    )
    used = exists().where(
        versions.c.experiment_id == experiment_id,
        versions.c.version >= prices.c.version,
        replaced_by.is_(None) | (versions.c.version < replaced_by),
    )
    connection.execute(delete(prices).where(prices.c.experiment_id == experiment_id, ~used))
