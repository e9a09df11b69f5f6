"""Running totals, written in the transaction that they count, and their history."""

import secrets
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

from sqlalchemy import Connection, delete, func, insert, or_, select

from app.store.bulk import upsert_rows
from app.store.codec import pack, unpack
from app.store.sql import among
from app.store.tables import snapshots, tallies

# (experiment id, arm id, name), with 0 for none.
Key: TypeAlias = tuple[int, int, str]

# Processes add to different rows, so that their commits need not take turns. Their ids would not do:
# every container has the same.
SHARD = secrets.randbelow(16)
# A snapshot that opens one of these periods is kept for 200 of them; the daily ones for good.
_PERIODS = (86_400, 3_600, 600, 60, 10, 1)
_KEPT_PERIODS = 200

_KEY = (tallies.c.experiment_id, tallies.c.arm_id, tallies.c.name)
_TOTALS = select(*_KEY, func.sum(tallies.c.value)).group_by(*_KEY)


class Snapshot(NamedTuple):
    second: int
    totals: dict[str, Any]


def changes() -> defaultdict[Key, float]:
    return defaultdict(float)


def add(connection: Connection, amounts: Mapping[Key, float]) -> None:
    # Sorted, so that two transactions take their rows in the same order.
    rows = [(*key, SHARD, float(amount)) for key, amount in sorted(amounts.items()) if amount]
    upsert_rows(connection, tallies, rows, "value = tallies.value + excluded.value")


def totals(connection: Connection, experiment_id: int) -> defaultdict[tuple[int, str], float]:
    """By arm id and name."""
    rows = connection.execute(_TOTALS.where(tallies.c.experiment_id == experiment_id))
    return defaultdict(float, {(arm_id, name): value for _, arm_id, name, value in rows})


def activity(connection: Connection, names: Collection[str]) -> dict[int, float]:
    """By experiment, a number that moves whenever one of these counts does."""
    query = select(tallies.c.experiment_id, func.sum(tallies.c.value)).where(among(tallies.c.name, "names"))
    return dict(connection.execute(query.group_by(tallies.c.experiment_id), {"names": names}).all())


def drop(connection: Connection, experiment_id: int) -> None:
    connection.execute(delete(tallies).where(tallies.c.experiment_id == experiment_id))


def add_snapshot(connection: Connection, experiment_id: int, snapshot: Snapshot) -> None:
    mine, second = snapshots.c.experiment_id == experiment_id, snapshot.second
    last = connection.scalar(select(func.max(snapshots.c.second)).where(mine)) or 0
    if second > last:
        period = next(period for period in _PERIODS if second // period != last // period)
        row = {
            "experiment_id": experiment_id,
            "second": second,
            "period": period,
            "body": pack(snapshot.totals),
        }
        connection.execute(insert(snapshots), row)
        if period > 1:
            old = snapshots.c.second < second - _KEPT_PERIODS * snapshots.c.period
            connection.execute(delete(snapshots).where(mine, snapshots.c.period < _PERIODS[0], old))


def history(connection: Connection, experiment_id: int, since: float, points: int) -> list[Snapshot]:
    """About `points` snapshots, evenly spread from the last one before `since` to the newest."""
    mine = snapshots.c.experiment_id == experiment_id
    before = select(func.max(snapshots.c.second)).where(mine, snapshots.c.second < since).scalar_subquery()
    query = select(snapshots.c.second).where(
        mine, or_(snapshots.c.second >= since, snapshots.c.second == before)
    )
    if not (seconds := list(connection.scalars(query.order_by(snapshots.c.second)))):
        return []
    step = max(0, seconds[-1] - max(seconds[0], int(since))) // points + 1
    picked = {seconds[0], *{second // step: second for second in seconds}.values()}
    rows = connection.execute(
        select(snapshots.c.second, snapshots.c.body).where(mine, snapshots.c.second.in_(picked))
    )
    return [Snapshot(second, unpack(body)) for second, body in sorted(map(tuple, rows))]


def snapshot_before(connection: Connection, experiment_id: int, time: float) -> Snapshot | None:
    """The last that was surely taken before `time`."""
    query = select(snapshots.c.second, snapshots.c.body).where(
        snapshots.c.experiment_id == experiment_id, snapshots.c.second <= int(time) - 1
    )
    row = connection.execute(query.order_by(snapshots.c.second.desc()).limit(1)).first()
    return Snapshot(row[0], unpack(row[1])) if row else None
