"""The running totals as they stood at earlier times."""

from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, delete, func, insert, or_, select, update

from app.store.engine.codec import pack, unpack
from app.store.tables import snapshots
from app.store.totals import sums
from gmcp_bandit.evaluation.sums import Sums

# A history point that opens one of these periods is kept for 200 of them; the daily ones for good.
_PERIODS = (86_400, 3_600, 600, 60, 10, 1)
_KEPT_PERIODS = 200

_MINE = snapshots.c.experiment_id == bindparam("id")
_READ = select(snapshots.c.second, snapshots.c.body, snapshots.c.lift, snapshots.c.clock).where(_MINE)
_REWRITE = update(snapshots).where(_MINE, snapshots.c.second == bindparam("at"))


class HistoryPoint(NamedTuple):
    second: int
    totals: dict[str, Any]
    lift: Sums
    # The lift's totals hold the samples up to this number.
    clock: int = 0


def add(connection: Connection, experiment_id: int, point: HistoryPoint) -> None:
    """The experiment is locked."""
    mine, second = snapshots.c.experiment_id == experiment_id, point.second
    last = connection.scalar(select(func.max(snapshots.c.second)).where(mine)) or 0
    if second > last:
        period = next(period for period in _PERIODS if second // period != last // period)
        row = {"experiment_id": experiment_id, "second": second, "period": period, "clock": point.clock}
        connection.execute(
            insert(snapshots), row | {"body": pack(point.totals), "lift": sums.packed(point.lift)}
        )
        if period > 1:
            old = snapshots.c.second < second - _KEPT_PERIODS * snapshots.c.period
            connection.execute(delete(snapshots).where(mine, snapshots.c.period < _PERIODS[0], old))


def history(connection: Connection, experiment_id: int, since: float, points: int) -> list[HistoryPoint]:
    """About `points` history points, evenly spread from the last one before `since` to the newest."""
    mine = snapshots.c.experiment_id == experiment_id
    before = select(func.max(snapshots.c.second)).where(mine, snapshots.c.second < since).scalar_subquery()
    query = select(snapshots.c.second).where(
        mine, or_(snapshots.c.second >= since, snapshots.c.second == before)
    )
    if not (seconds := list(connection.scalars(query.order_by(snapshots.c.second)))):
        return []
    step = max(0, seconds[-1] - max(seconds[0], int(since))) // points + 1
    picked = {seconds[0], *{second // step: second for second in seconds}.values()}
    chosen = _READ.where(snapshots.c.second.in_(picked)).order_by(snapshots.c.second)
    return [_point(*row) for row in connection.execute(chosen, {"id": experiment_id})]


def before(connection: Connection, experiment_id: int, time: float) -> HistoryPoint | None:
    """The last that was surely taken before `time`."""
    query = _READ.where(snapshots.c.second <= int(time) - 1).order_by(snapshots.c.second.desc()).limit(1)
    row = connection.execute(query, {"id": experiment_id}).first()
    return _point(*row) if row else None


def seconds(connection: Connection, experiment_id: int) -> Sequence[int]:
    """Newest first."""
    query = select(snapshots.c.second).where(_MINE).order_by(snapshots.c.second.desc())
    return connection.scalars(query, {"id": experiment_id}).all()


def sums_at(connection: Connection, experiment_id: int, second: int) -> dict[str, float]:
    """Should that one have been thinned out meanwhile, those of the one before."""
    query = select(snapshots.c.body).where(_MINE, snapshots.c.second <= second)
    body = connection.scalar(query.order_by(snapshots.c.second.desc()).limit(1), {"id": experiment_id})
    return unpack(body)["sums"] if body else {}


def amend_lift(connection: Connection, experiment_id: int, changes: Mapping[int, Sums]) -> None:
    """Correct each history point for the samples, by number, that it holds.

    Else a later period would hold the taking back of a reward that it never had.
    """
    numbers, change, taken, rows = sorted(changes), Sums(), 0, []
    query = select(snapshots.c.second, snapshots.c.clock, snapshots.c.lift).where(
        _MINE, snapshots.c.clock >= numbers[0], snapshots.c.lift.is_not(None)
    )
    for second, clock, body in connection.execute(
        query.order_by(snapshots.c.clock), {"id": experiment_id}
    ).all():
        held = bisect_left(numbers, clock + 1)
        for number in numbers[taken:held]:
            change.add(changes[number])
        taken = held
        rows.append({"id": experiment_id, "at": second, "lift": sums.packed(sums.unpacked(body).add(change))})
    if rows:
        connection.execute(_REWRITE, rows)


def drop_lift(connection: Connection, experiment_id: int) -> None:
    connection.execute(update(snapshots).where(_MINE).values(lift=None), {"id": experiment_id})


def drop_open_arms(connection: Connection, experiment_id: int, names: Collection[str]) -> None:
    """Take these names out. Their decisions stay in the experiment's totals."""
    gone, rows = set(names), []
    for second, body in connection.execute(
        select(snapshots.c.second, snapshots.c.body).where(_MINE), {"id": experiment_id}
    ).all():
        if not gone.isdisjoint((totals := unpack(body))["arms"]):
            arms = {name: count for name, count in totals["arms"].items() if name not in gone}
            rows.append({"id": experiment_id, "at": second, "body": pack(totals | {"arms": arms})})
    if rows:
        connection.execute(_REWRITE, rows)


def _point(second: int, body: bytes, lift: bytes | None, clock: int) -> HistoryPoint:
    return HistoryPoint(second, unpack(body), sums.unpacked(lift), clock)
