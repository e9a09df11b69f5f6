"""The running totals as they stood at earlier times."""

import math
from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Table, bindparam, delete, func, insert, select, update

from app.store.engine.bulk import insert_rows
from app.store.engine.codec import pack, unpack
from app.store.tables import metric_points, snapshots
from app.store.totals import sums
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.metric import REWARD

# A history point that opens one of these periods is kept for 200 of them; the daily ones for good.
_PERIODS = (86_400, 3_600, 600, 60, 10, 1)
_KEPT_PERIODS = 200
_POINTS = 90

_MINE = snapshots.c.experiment_id == bindparam("id")
_READ = select(
    snapshots.c.second, snapshots.c.body, snapshots.c.lift, snapshots.c.clock, snapshots.c.ended
).where(_MINE)
_REWRITE = update(snapshots).where(_MINE, snapshots.c.second == bindparam("at"))


class HistoryPoint(NamedTuple):
    second: int
    totals: dict[str, Any]
    lift: Sums
    # The lift's totals hold the samples up to this number.
    clock: int = 0
    # If it was taken in an earlier comparison: that one's number, and its totals. `lift` is then empty.
    ended: tuple[int, Sums] | None = None


def add(
    connection: Connection,
    experiment_id: int,
    point: HistoryPoint,
    further: Mapping[int, HistoryPoint] | None = None,
) -> None:
    """The experiment is locked. Of the `further` metrics' points, the lift and the clock are kept."""
    mine, second = snapshots.c.experiment_id == experiment_id, point.second
    last = connection.scalar(select(func.max(snapshots.c.second)).where(mine)) or 0
    if second > last:
        period = next(period for period in _PERIODS if second // period != last // period)
        row = {"experiment_id": experiment_id, "second": second, "period": period, "clock": point.clock}
        connection.execute(
            insert(snapshots), row | {"body": pack(point.totals), "lift": sums.packed(point.lift)}
        )
        rows = [
            (experiment_id, second, k, own.clock, sums.packed(own.lift)) for k, own in (further or {}).items()
        ]
        insert_rows(connection, metric_points, rows)
        if period > 1:
            old = snapshots.c.second < second - _KEPT_PERIODS * snapshots.c.period
            connection.execute(delete(snapshots).where(mine, snapshots.c.period < _PERIODS[0], old))


def history(
    connection: Connection, experiment_id: int, since: float, until: float = math.inf
) -> list[HistoryPoint]:
    """Some history points, evenly spread from the last one before `since` to the newest."""
    chosen = _READ.where(snapshots.c.second.in_(_spread(connection, experiment_id, since, until)))
    rows = connection.execute(chosen.order_by(snapshots.c.second), {"id": experiment_id})
    return [_point(*row) for row in rows]


def keep(connection: Connection, experiment_id: int, since: float) -> None:
    """Those that `history` now gives are never thinned out."""
    chosen = snapshots.c.second.in_(_spread(connection, experiment_id, since, math.inf))
    connection.execute(
        update(snapshots).where(_MINE, chosen).values(period=_PERIODS[0]), {"id": experiment_id}
    )


def _spread(connection: Connection, experiment_id: int, since: float, until: float) -> set[int]:
    every = [second for second in reversed(seconds(connection, experiment_id)) if second <= until]
    if not (taken := every[max(bisect_left(every, since) - 1, 0) :]):
        return set()
    step = max(0, taken[-1] - max(taken[0], int(since))) // _POINTS + 1
    return {taken[0], *{second // step: second for second in taken}.values()}


def before(connection: Connection, experiment_id: int, time: float) -> HistoryPoint | None:
    """The last that was surely taken before `time`."""
    query = _READ.where(snapshots.c.second <= int(time) - 1).order_by(snapshots.c.second.desc()).limit(1)
    row = connection.execute(query, {"id": experiment_id}).first()
    return _point(*row) if row else None


def of_metrics(connection: Connection, experiment_id: int, point: HistoryPoint) -> dict[int, HistoryPoint]:
    """By metric, the same point for each that was compared then."""
    own = metric_points.c
    query = select(own.metric, own.lift, own.clock).where(
        own.experiment_id == experiment_id, own.second == point.second
    )
    further = {
        k: point._replace(lift=sums.unpacked(lift), clock=clock)
        for k, lift, clock in connection.execute(query)
    }
    return {REWARD: point} | further


def seconds(connection: Connection, experiment_id: int) -> Sequence[int]:
    """Newest first."""
    query = select(snapshots.c.second).where(_MINE).order_by(snapshots.c.second.desc())
    return connection.scalars(query, {"id": experiment_id}).all()


def sums_at(connection: Connection, experiment_id: int, second: int) -> dict[str, float]:
    """Should that one have been thinned out meanwhile, those of the one before."""
    query = select(snapshots.c.body).where(_MINE, snapshots.c.second <= second)
    body = connection.scalar(query.order_by(snapshots.c.second.desc()).limit(1), {"id": experiment_id})
    return unpack(body)["sums"] if body else {}


def amend_lift(
    connection: Connection, experiment_id: int, changes: Mapping[int, Sums], metric: int, numbered_by: int
) -> None:
    """Correct each of the metric's history points for the samples, by number, that it holds.

    Else a later period would hold the taking back of a reward that it never had. A ratio has no samples, and
    goes by the numbers of a part.
    """
    numbers, change, taken, rows = sorted(changes), Sums(), 0, []
    table, mine = _holder(experiment_id, numbered_by)
    clocks = dict(
        connection.execute(
            select(table.c.second, table.c.clock).where(mine, table.c.clock >= numbers[0])
        ).all()
    )
    if not clocks:
        return
    table, mine = _holder(experiment_id, metric)
    query = select(table.c.second, table.c.lift).where(
        mine, table.c.second >= min(clocks), table.c.lift.is_not(None)
    )
    for second, body in connection.execute(query.order_by(table.c.second)).all():
        held = max(taken, bisect_left(numbers, clocks.get(second, 0) + 1))
        for number in numbers[taken:held]:
            change.add(changes[number])
        taken = held
        rows.append({"at": second, "lift": sums.packed(sums.unpacked(body).add(change))})
    if rows:
        connection.execute(update(table).where(mine, table.c.second == bindparam("at")), rows)


def drop_lift(connection: Connection, experiment_id: int, metric: int) -> None:
    """A further metric's."""
    table, mine = _holder(experiment_id, metric)
    connection.execute(delete(table).where(mine))


def end_comparison(connection: Connection, experiment_id: int, comparison: int) -> None:
    """The reward's totals stay as they are. The others serve only to measure periods, and go."""
    connection.execute(delete(metric_points).where(metric_points.c.experiment_id == experiment_id))
    table, mine = _holder(experiment_id, REWARD)
    connection.execute(update(table).where(mine).values(ended=comparison))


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


def _point(second: int, body: bytes, lift: bytes | None, clock: int, ended: int | None) -> HistoryPoint:
    if ended is None:
        return HistoryPoint(second, unpack(body), sums.unpacked(lift), clock)
    return HistoryPoint(second, unpack(body), Sums(), clock, (ended, sums.unpacked(lift)))


def _holder(experiment_id: int, metric: int) -> tuple[Table, ColumnElement[bool]]:
    if metric == REWARD:
        return snapshots, (snapshots.c.experiment_id == experiment_id) & snapshots.c.ended.is_(None)
    return metric_points, (metric_points.c.experiment_id == experiment_id) & (
        metric_points.c.metric == metric
    )
