"""What is kept by unit beside the log: its account, and where its rewards went.

Whoever changes them holds the experiment's lock.
"""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, Delete, Table, bindparam, delete, exists, func, select, text, tuple_

from app.store.engine.bulk import insert_rows, upsert_rows
from app.store.engine.sql import among, json_rows, unindexed
from app.store.tables import accounts, decisions, load_accounts, matches, samples
from gmcp_bandit.training.ledger import Account

_REPLACE = ", ".join(f"{name} = excluded.{name}" for name in Account._fields)
_NEWEST = (
    "FROM load_accounts AS n WHERE n.experiment_id = :id AND n.unit = asked.unit AND n.load_id >= :oldest "
    "AND n.metric + 0 = :metric "
    "AND (n.load_id = :loading OR (SELECT state FROM loads WHERE id = n.load_id) IN ('tidying', 'done')) "
    "ORDER BY n.load_id DESC LIMIT 1"
)
_OWN = "a.experiment_id = :id AND a.unit = asked.unit AND a.metric + 0 = :metric"
# Both kinds in one round trip, and each by its key.
_READ = {
    dialect: text(
        f"WITH asked AS ({json_rows(dialect, 'units', unit='text')}) "
        f"SELECT a.unit, 0, a.load, a.at, a.comparison, a.last, a.last_drawn FROM asked CROSS JOIN {live} "
        f"UNION ALL SELECT a.unit, a.load_id, a.load, a.at, -1, 0, 0 FROM asked CROSS JOIN {imported}"
    )
    for dialect, (live, imported) in {
        "sqlite": (
            f"accounts AS a WHERE {_OWN}",
            f"load_accounts AS a WHERE {_OWN} AND a.load_id = (SELECT n.load_id {_NEWEST})",
        ),
        "postgresql": (
            f"LATERAL (SELECT * FROM accounts AS a WHERE {_OWN} LIMIT 1) AS a",
            f"LATERAL (SELECT * {_NEWEST}) AS a",
        ),
    }.items()
}
# Each is looked up by its whole key, however many rewards its unit has.
_MATCHES = {
    dialect: text(
        f"SELECT m.* FROM ({json_rows(dialect, 'keys', experiment_id='int', unit='text', digest='text')}) "
        f"AS asked CROSS JOIN {found}"
    )
    for dialect, found in {
        "sqlite": "matches AS m USING (experiment_id, unit, digest)",
        "postgresql": "LATERAL (SELECT * FROM matches WHERE (experiment_id, unit, digest) = "
        "(asked.experiment_id, asked.unit, asked.digest) LIMIT 1) AS m",
    }.items()
}
_EARLIER = decisions.alias()
_OPENINGS = select(decisions.c.id).where(
    among(decisions.c.id, "ids"),
    # A subquery with a limit stays a look into the unit's index, where NOT EXISTS may become a scan.
    select(_EARLIER.c.id)
    .where(_EARLIER.c.unit == decisions.c.unit, _EARLIER.c.created_at < decisions.c.created_at)
    .where(_EARLIER.c.experiment_id + 0 == decisions.c.experiment_id, _EARLIER.c.model_version.is_not(None))
    .limit(1)
    .scalar_subquery()
    .is_(None),
)


class Match(NamedTuple):
    experiment_id: int
    unit: str
    digest: str
    decided_at: float
    slot: int | None


def read(
    connection: Connection,
    experiment_id: int,
    units: Collection[str],
    loading: int,
    replaces: bool,
    metric: int,
) -> list[tuple[str, int, Account]]:
    """Each with its load, or 0. The load that is `loading` sees its own; if it `replaces`, no other's."""
    given = {"id": experiment_id, "loading": loading, "oldest": loading * replaces, "metric": metric}
    rows = connection.execute(
        _READ[connection.dialect.name], given | {"units": json.dumps([[u] for u in units])}
    )
    return [(unit, load_id, Account(*fields)) for unit, load_id, *fields in rows]


def write(connection: Connection, changed: Mapping[tuple[int, str, int], Account], metric: int) -> None:
    """By experiment, unit and load, or 0."""
    live = [(id, unit, *account, metric) for (id, unit, load_id), account in changed.items() if not load_id]
    imported = [(*key, account.load, account.at, metric) for key, account in changed.items() if key[2]]
    upsert_rows(connection, accounts, live, _REPLACE)
    upsert_rows(connection, load_accounts, imported, "load = excluded.load, at = excluded.at")


def count_kept(connection: Connection, experiment_id: int, metric: int) -> tuple[int, int, int]:
    """Within their quotas: the imported samples, the live ones, and of those, all but each unit's first."""
    is_live, unit = decisions.c.load_id.is_(None), decisions.c.unit
    counts = (func.count().filter(~is_live), func.count().filter(is_live))
    repeats = func.count(unit).filter(is_live) - func.count(unit.distinct()).filter(is_live)
    query = select(*counts, repeats).join_from(decisions, samples, samples.c.decision_id == decisions.c.id)
    kept = (unindexed(samples.c.metric == metric), samples.c.number.is_not(None), samples.c.surplus.is_(None))
    imported, live, repeated = connection.execute(
        query.where(decisions.c.experiment_id == experiment_id, *kept)
    ).one()
    return imported, live, repeated


def compared_since(
    connection: Connection, experiment_id: int, metric: int, comparison: int, number: int, most: int
) -> tuple[int, int] | None:
    """How many units have a later sample, in all and on the baseline's side. None beyond `most`."""
    mine = (
        accounts.c.experiment_id + 0 == experiment_id,
        accounts.c.metric + 0 == metric,
        accounts.c.comparison == comparison,
    )
    later = select(accounts.c.last_drawn).where(accounts.c.last > number, *mine).limit(most + 1).subquery()
    query = select(func.count(), func.count().filter(later.c.last_drawn > number)).select_from(later)
    units, drawn = connection.execute(query).one()
    return (units, drawn) if units <= most else None


def openings(connection: Connection, ids: Collection[str]) -> set[str]:
    """Those of these decisions before which no policy of ours, here or in an export, had met their unit."""
    return set(connection.scalars(_OPENINGS, {"ids": ids}))


def drop_unused(connection: Connection, experiment_id: int, units: Collection[str]) -> None:
    """Those of them that have no decision left."""
    for table in (accounts, load_accounts):
        used = exists().where(
            decisions.c.unit == table.c.unit, decisions.c.experiment_id + 0 == experiment_id
        )
        connection.execute(_deletion(table).where(~used), {"id": experiment_id, "units": units})


def drop_of_load(connection: Connection, experiment_id: int, units: Collection[str], load_id: int) -> None:
    query = _deletion(load_accounts).where(load_accounts.c.load_id == load_id)
    connection.execute(query, {"id": experiment_id, "units": units})


def matches_of(connection: Connection, keys: Sequence[tuple[int, str, str]]) -> list[Match]:
    """By experiment, unit and digest."""
    rows = connection.execute(_MATCHES[connection.dialect.name], {"keys": json.dumps(keys)}) if keys else ()
    return [Match(*row) for row in rows]


def add_matches(connection: Connection, new: Sequence[Match], perhaps_known: bool = False) -> None:
    if perhaps_known:
        unique = list({match[:3]: match for match in new}.values())
        upsert_rows(connection, matches, unique, "slot = matches.slot")
    else:
        insert_rows(connection, matches, new)


def drop(connection: Connection, experiment_id: int, units: Collection[str]) -> bool:
    """All that is kept of them here. False if there was nothing."""
    given = {"id": experiment_id, "units": units}
    queries = map(_deletion, (accounts, load_accounts, matches))
    return sum(connection.execute(query, given).rowcount for query in queries) > 0


def drop_matches_of_gone(connection: Connection, experiment_id: int, unit: str) -> None:
    """If it has no decision left."""
    used = exists().where(decisions.c.unit == unit, decisions.c.experiment_id + 0 == experiment_id)
    connection.execute(_deletion(matches).where(~used), {"id": experiment_id, "units": [unit]})


def drop_unused_matches(connection: Connection, experiment_id: int, units: Collection[str]) -> None:
    """Those of these units that went to a decision which is gone."""
    same = (decisions.c.unit == matches.c.unit, decisions.c.created_at == matches.c.decided_at)
    used = exists().where(*same, decisions.c.experiment_id + 0 == experiment_id)
    unused = _deletion(matches).where(matches.c.slot.is_not(None), ~used)
    connection.execute(unused, {"id": experiment_id, "units": units})


def has_old_matches(connection: Connection, experiment_id: int, before: float) -> bool:
    old = exists().where(matches.c.decided_at < before, matches.c.experiment_id == experiment_id)
    return bool(connection.scalar(select(old)))


def drop_old_matches(connection: Connection, experiment_id: int, before: float, limit: int) -> bool:
    """False if there were none."""
    old = select(*matches.primary_key).where(
        matches.c.decided_at < before, matches.c.experiment_id == experiment_id
    )
    return bool(
        connection.execute(delete(matches).where(tuple_(*matches.primary_key).in_(old.limit(limit)))).rowcount
    )


def _deletion(table: Table) -> Delete:
    return delete(table).where(table.c.experiment_id == bindparam("id"), among(table.c.unit, "units"))
