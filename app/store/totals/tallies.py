"""Running counts, written in the transaction that they count."""

import secrets
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import TypeAlias

from sqlalchemy import ColumnElement, Connection, delete, func, select

from app.store.engine.bulk import upsert_rows
from app.store.engine.sql import among
from app.store.tables import tallies

# (experiment id, arm id, name), with 0 for none.
Key: TypeAlias = tuple[int, int, str]

# Processes add to different rows, so that their commits need not take turns. Their ids would not do:
# every container has the same.
SHARD = secrets.randbelow(16)

_KEY = (tallies.c.experiment_id, tallies.c.arm_id, tallies.c.name)
_TOTALS = select(*_KEY, func.sum(tallies.c.value)).group_by(*_KEY)
_NAMED = (tallies.c.arm_id == 0, among(tallies.c.name, "names"))


def changes() -> defaultdict[Key, float]:
    return defaultdict(float)


def add(connection: Connection, amounts: Mapping[Key, float]) -> None:
    # Sorted, so that two transactions take their rows in the same order.
    rows = [(*key, SHARD, float(amount)) for key, amount in sorted(amounts.items()) if amount]
    upsert_rows(connection, tallies, rows, "value = tallies.value + excluded.value")


def put(connection: Connection, values: Mapping[Key, float]) -> None:
    """For what is no count. It has one row, and its experiment is locked."""
    rows = [(*key, 0, value) for key, value in sorted(values.items())]
    upsert_rows(connection, tallies, rows, "value = excluded.value")


def totals(connection: Connection, experiment_id: int) -> defaultdict[tuple[int, str], float]:
    """By arm id and name."""
    rows = connection.execute(_TOTALS.where(tallies.c.experiment_id == experiment_id))
    return defaultdict(float, {(arm_id, name): value for _, arm_id, name, value in rows})


def named(connection: Connection, experiment_id: int, names: Collection[str]) -> dict[str, float]:
    """Of those that belong to no arm."""
    rows = connection.execute(
        _TOTALS.where(tallies.c.experiment_id == experiment_id, *_NAMED), {"names": names}
    )
    return {name: value for _, _, name, value in rows}


def beginning(connection: Connection, experiment_id: int, start: str) -> dict[str, float]:
    """Those that belong to no arm, and whose names begin so."""
    return {
        name: value for _, _, name, value in connection.execute(_TOTALS.where(*_from(experiment_id, start)))
    }


def take(connection: Connection, experiment_id: int, start: str) -> dict[str, float]:
    """As `beginning`, and deletes them. The rows are locked as in `reset`."""
    mine, row = _from(experiment_id, start), (tallies.c.name, tallies.c.shard)
    held = connection.execute(
        select(*row, tallies.c.value).where(*mine).order_by(*row).with_for_update()
    ).all()
    found, by_shard = defaultdict[str, float](float), defaultdict[int, list[str]](list)
    for name, shard, value in held:
        found[name] += value
        by_shard[shard].append(name)
    for shard, names in by_shard.items():
        connection.execute(delete(tallies).where(*mine, *_NAMED, tallies.c.shard == shard), {"names": names})
    return found


def activity(connection: Connection, names: Collection[str]) -> dict[int, float]:
    """By experiment, a number that moves whenever one of these counts does."""
    query = select(tallies.c.experiment_id, func.sum(tallies.c.value)).where(among(tallies.c.name, "names"))
    return dict(connection.execute(query.group_by(tallies.c.experiment_id), {"names": names}).all())


def reset(connection: Connection, experiment_id: int, names: Collection[str]) -> None:
    """Of those that belong to no arm."""
    mine = (tallies.c.experiment_id == experiment_id, *_NAMED)
    # In the order in which decisions take these rows, or the two could wait for each other.
    connection.execute(
        select(tallies.c.name).where(*mine).order_by(*_KEY).with_for_update(), {"names": names}
    )
    connection.execute(delete(tallies).where(*mine), {"names": names})


def drop(connection: Connection, experiment_id: int) -> None:
    connection.execute(delete(tallies).where(tallies.c.experiment_id == experiment_id))


def _from(experiment_id: int, start: str) -> tuple[ColumnElement[bool], ...]:
    name = tallies.c.name
    return (
        tallies.c.experiment_id == experiment_id,
        tallies.c.arm_id == 0,
        name >= start,
        name < start + "\x7f",
    )
