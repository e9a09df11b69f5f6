"""The log, by unit. The + 0 keeps the database off the experiment's index, where it would read every row."""

import json
from collections.abc import Collection, Sequence
from functools import cache
from typing import Any, Literal, NamedTuple, TypeAlias

from sqlalchemy import Connection, Integer, TextClause, bindparam, column, exists, select, text

from app.store.engine.sql import among, json_rows
from app.store.log import loads
from app.store.log.loads import IS_SHOWN
from app.store.log.rows import BULKY, FALLBACK_VERSION, DecisionRow, details_of
from app.store.tables import decisions

# Those that can be given again as an answer; or those that can take a reward.
Kind: TypeAlias = Literal["answered", "shown"]

# Times are reported to the microsecond. Two requests of one unit lie further apart than the second figure.
_ROUNDING, APART_SECONDS = 1e-6, 1e-5
_KINDS = {
    "answered": "{0}.mode <> 'observed' AND {0}.model_version IS NOT NULL AND {0}.probability IS NOT NULL",
    # A row of someone else's log has no model version: nobody here was given its arm.
    "shown": "{0}.model_version IS NOT NULL AND {0}.deferred IS NOT TRUE AND "
    f"({{0}}.mode <> 'observed' OR {{0}}.model_version = {FALLBACK_VERSION})",
}
_FITS = (
    "{0}.unit = asked.unit AND {0}.experiment_id + 0 = asked.experiment AND "
    "({0}.load_id IS NULL OR (SELECT state FROM loads WHERE id = {0}.load_id) IN ('tidying', 'done'))"
)
_OF_UNIT = (among(decisions.c.unit, "units"), decisions.c.experiment_id + 0 == bindparam("id"))


class Wanted(NamedTuple):
    experiment_id: int
    # One unit's.
    digests: Sequence[str]
    until: float = 1e18
    # When the request was made, if it is known which.
    made_at: float | None = None


def latest(connection: Connection, wanted: Sequence[Wanted], kind: Kind) -> list[list[DecisionRow]]:
    """For each, the slots of the unit's latest request, in order. They lack their covariates.

    Of those that were "shown", the latest is that which was shown last.
    """
    if not wanted:
        return []
    owners = [k for k, each in enumerate(wanted) for _ in each.digests]
    asked = [
        (id, digest, until + _ROUNDING, made_at)
        for id, digests, until, made_at in wanted
        for digest in digests
    ]
    found: list[list[DecisionRow]] = [[] for _ in wanted]
    query = _latest(connection.dialect.name, kind)
    for row in connection.execute(query, {"asked": json.dumps(asked)}).all():
        found[owners[row[-1]]].append(DecisionRow._make(row[:-1]))
    return [newest_request(rows, kind) if len(rows) > 1 else rows for rows in found]


def ids(
    connection: Connection, experiment_id: int, digests: Collection[str], limit: int | None, offset: int = 0
) -> list[str]:
    """Oldest first."""
    query = select(decisions.c.id).where(*_OF_UNIT, IS_SHOWN)
    query = query.order_by(decisions.c.created_at, decisions.c.id).offset(offset).limit(limit)
    return list(connection.scalars(query, {"id": experiment_id, "units": digests}))


def is_being_imported(connection: Connection, experiment_id: int, digests: Collection[str]) -> bool:
    """Whether a load has rows of it that are not shown yet, or not cleared away."""
    hidden = [load.id for load in loads.of(connection, experiment_id) if not load.is_shown]
    held = select(exists().where(*_OF_UNIT, (decisions.c.load_id + 0).in_(hidden)))
    return bool(hidden and connection.scalar(held, {"id": experiment_id, "units": digests}))


def has_any(connection: Connection, experiment_id: int, besides_load: int) -> bool:
    """This one may read all the rows."""
    others = decisions.c.load_id.is_distinct_from(besides_load)
    mine = exists().where(decisions.c.unit.is_not(None), decisions.c.experiment_id == experiment_id, others)
    return bool(connection.scalar(select(mine)))


def slot_of(row: DecisionRow) -> int:
    return len(details_of(row.details).above)


@cache
def _latest(dialect: str, kind: Kind) -> Any:
    fits = f"{_FITS} AND {_KINDS[kind]}"
    names = (f"NULL AS {c.name}" if c.name in BULKY else f"d.{c.name}" for c in decisions.c)
    asked = json_rows(dialect, "asked", experiment="int", unit="text", until="float8", made_at="float8")
    time = "coalesce({0}.shown_at, {0}.created_at)" if kind == "shown" else "{0}.created_at"
    fits += f" AND {time} <= asked.until"
    query: TextClause = text(
        f"SELECT {', '.join(names)}, asked.k FROM ({asked}) AS asked CROSS JOIN decisions AS d "
        f"WHERE {fits.format('d')} AND d.created_at = coalesce(asked.made_at, (SELECT n.created_at "
        f"FROM decisions AS n WHERE {fits.format('n')} ORDER BY {time.format('n')} DESC LIMIT 1))"
    )
    return query.columns(*(column(c.name, c.type) for c in decisions.c), column("k", Integer))


def newest_request(rows: list[DecisionRow], kind: Kind) -> list[DecisionRow]:
    """Of several under other keys, or made at the same moment."""
    newest = max(rows, key=lambda row: row.opened_at if kind == "shown" else row.created_at).created_at
    in_order = sorted(rows, key=lambda row: (row.opened_at if kind == "shown" else 0, row.id))
    by_slot = {slot_of(row): row for row in in_order if row.created_at == newest}
    return [by_slot[slot] for slot in sorted(by_slot)]
