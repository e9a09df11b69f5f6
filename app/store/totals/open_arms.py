"""Running counts of the arms that were never registered."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection, delete, func, select

from app.store.engine.bulk import upsert_rows
from app.store.engine.sql import among
from app.store.tables import open_arms
from app.store.totals.tallies import SHARD

IDLE_DAYS = 30


class Totals(NamedTuple):
    decisions: float = 0.0
    samples: float = 0.0
    # How many of its own decisions have a reward.
    rewards: float = 0.0
    # What a stock would count: also the decisions that are not shown, were imported, or were erased.
    given: float = 0.0


_ADD = ", ".join(f"{name} = open_arms.{name} + excluded.{name}" for name in Totals._fields)
_SUMS = [func.sum(open_arms.c[name]) for name in Totals._fields]


class Increments:
    def __init__(self) -> None:
        self._sums = defaultdict[tuple[int, str], list[float]](lambda: list(Totals()))

    def add(self, experiment_id: int, arm: str, amounts: Totals) -> None:
        sums = self._sums[experiment_id, arm]
        for k, amount in enumerate(amounts):
            sums[k] += amount

    def write(self, connection: Connection, now: float) -> None:
        rows = [(*key, SHARD, *sums, float(now)) for key, sums in sorted(self._sums.items())]
        upsert_rows(connection, open_arms, rows, f"{_ADD}, seen_at = excluded.seen_at")
        self._sums.clear()


def busiest(connection: Connection, experiment_id: int, limit: int) -> dict[str, Totals]:
    """It reads every arm's row."""
    query = select(open_arms.c.name, *_SUMS).where(open_arms.c.experiment_id == experiment_id)
    query = query.group_by(open_arms.c.name).having(_SUMS[0] + _SUMS[1] > 0)
    query = query.order_by(_SUMS[0].desc(), _SUMS[1].desc(), open_arms.c.name)
    return {name: Totals(*sums) for name, *sums in connection.execute(query.limit(limit))}


def named(connection: Connection, experiment_id: int, names: Collection[str]) -> dict[str, Totals]:
    query = select(open_arms.c.name, *_SUMS).where(
        open_arms.c.experiment_id == experiment_id, among(open_arms.c.name, "names")
    )
    rows = connection.execute(query.group_by(open_arms.c.name), {"names": names})
    return {name: Totals(*sums) for name, *sums in rows}


def idle(connection: Connection, experiment_id: int, since: float) -> list[str]:
    query = select(open_arms.c.name).where(open_arms.c.experiment_id == experiment_id)
    return list(
        connection.scalars(query.group_by(open_arms.c.name).having(func.max(open_arms.c.seen_at) < since))
    )


def unused(connection: Connection, experiment_id: int, names: Collection[str]) -> list[str]:
    """Those of these arms whose decisions and samples were all erased."""
    return [name for name, t in named(connection, experiment_id, names).items() if max(t[:2]) < 0.5]


def drop(connection: Connection, experiment_id: int, names: Collection[str]) -> None:
    mine = open_arms.c.experiment_id == experiment_id
    connection.execute(delete(open_arms).where(mine, among(open_arms.c.name, "names")), {"names": names})
