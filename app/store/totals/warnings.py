"""The covariates that looked mistaken lately, by hour. A name goes with the first decision that had it."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from sqlalchemy import Connection, delete, func, select

from app.store.engine.bulk import upsert_rows
from app.store.engine.codec import pack
from app.store.engine.sql import among
from app.store.log.contents import digest_of
from app.store.tables import warnings
from app.store.totals.tallies import SHARD

_HOUR = 3_600


class Key(NamedTuple):
    experiment_id: int
    code: str
    name: str


def add(connection: Connection, given: Mapping[Key, list[str]], now: float) -> None:
    """Each with the ids of its decisions."""
    rows = [
        (
            key.experiment_id,
            digest_of(pack(key[1:])),
            int(now // _HOUR),
            SHARD,
            key.code,
            key.name,
            ids[0],
            len(ids),
        )
        for key, ids in given.items()
    ]
    upsert_rows(connection, warnings, sorted(rows), "requests = warnings.requests + excluded.requests")


def commonest(
    connection: Connection, experiment_id: int, since: float, limit: int
) -> list[tuple[str, str, int]]:
    """Codes and names, with their numbers of requests."""
    requests, which = func.sum(warnings.c.requests), (warnings.c.code, warnings.c.name)
    query = select(*which, requests).where(
        warnings.c.experiment_id == experiment_id, warnings.c.hour >= int(since // _HOUR)
    )
    rows = connection.execute(query.group_by(*which).order_by(requests.desc(), *which).limit(limit))
    return [(code, name, int(count)) for code, name, count in rows]


def forget(connection: Connection, experiment_id: int, decision_ids: Collection[str]) -> None:
    first = (warnings.c.experiment_id == experiment_id, among(warnings.c.decision_id, "ids"))
    connection.execute(delete(warnings).where(*first), {"ids": decision_ids})


def drop_old(connection: Connection, experiment_id: int, before: float) -> None:
    old = warnings.c.hour < int(before // _HOUR)
    connection.execute(delete(warnings).where(warnings.c.experiment_id == experiment_id, old))
