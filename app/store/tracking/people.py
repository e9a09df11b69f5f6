"""The ids that were merged into one unit. Whoever changes them holds the experiment's lock."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

from sqlalchemy import Connection, TextClause, bindparam, delete, exists, func, select, text

from app.store.engine.bulk import upsert_rows
from app.store.engine.sql import among, json_rows, lateral
from app.store.setup.experiments import Experiment
from app.store.tables import aliases, decisions

_REPLACE = "home = excluded.home, is_user = excluded.is_user, active_at = excluded.active_at"
_OLD = select(aliases.c.home).where(
    aliases.c.active_at < bindparam("before"), aliases.c.experiment_id == bindparam("id")
)
_LAST_DECIDED = (
    select(decisions.c.unit, func.max(decisions.c.created_at))
    .where(among(decisions.c.unit, "units"), decisions.c.experiment_id + 0 == bindparam("id"))
    .group_by(decisions.c.unit)
)


class Person(NamedTuple):
    experiment_id: int
    # The digest under which new decisions are logged, and which draws the side of the holdout.
    home: str
    # For the digest of each id, whether it was ever sent as a user's.
    ids: Mapping[str, bool]


def find(connection: Connection, units: Sequence[tuple[int, Sequence[str]]]) -> list[Person | None]:
    """For each experiment's id and unit's digests. None if it was never merged."""
    owners = [k for k, (_, digests) in enumerate(units) for _ in digests]
    asked = json.dumps([(id, digest) for id, digests in units for digest in digests])
    rows = connection.execute(_members(connection.dialect.name), {"asked": asked}).all() if units else []
    found: list[Person | None] = [None] * len(units)
    members = defaultdict[int, dict[str, bool]](dict)
    for place, home, unit, is_user in rows:
        k = owners[place]
        members[k][unit] = bool(is_user)
        found[k] = found[k] or Person(units[k][0], home, members[k])
    return found


def digests(connection: Connection, experiment: Experiment, unit: str) -> list[str]:
    """All that the unit may be logged under, with the ids that it was merged with."""
    own = experiment.digests(unit)
    [person] = find(connection, [(experiment.id, own)])
    return list(dict.fromkeys([*own, *(person.ids if person else ())]))


def has_any(connection: Connection, experiment_id: int) -> bool:
    return bool(connection.scalar(select(exists().where(aliases.c.experiment_id == experiment_id))))


def write(connection: Connection, people: Iterable[Person], now: float) -> None:
    rows = [(id, unit, home, is_user, now) for id, home, ids in people for unit, is_user in ids.items()]
    upsert_rows(connection, aliases, rows, _REPLACE)


def restore(connection: Connection, people: Sequence[Person], now: float) -> None:
    """From an export. One who has an id that was merged here stays as they are here."""
    found, taken = find(connection, [(each.experiment_id, list(each.ids)) for each in people]), set[str]()
    new = []
    for person, known in zip(people, found, strict=True):
        if not known and person.home in person.ids and taken.isdisjoint(person.ids):
            taken.update(person.ids)
            new.append(person)
    write(connection, new, now)


def drop(connection: Connection, experiment_id: int, units: Collection[str]) -> bool:
    """False if there was nothing."""
    query = delete(aliases).where(aliases.c.experiment_id == experiment_id, among(aliases.c.unit, "units"))
    return bool(connection.execute(query, {"units": units}).rowcount)


def has_old(connection: Connection, experiment_id: int, before: float) -> bool:
    return connection.scalar(_OLD.limit(1), {"id": experiment_id, "before": before}) is not None


def drop_old(connection: Connection, experiment_id: int, before: float, limit: int) -> bool:
    """Those that have had neither a merge nor a decision since. False once none is left to look at."""
    homes = set(connection.scalars(_OLD.limit(limit), {"id": experiment_id, "before": before}))
    people = list(filter(None, find(connection, [(experiment_id, [home]) for home in homes])))
    units = [unit for person in people for unit in person.ids]
    decided = dict(connection.execute(_LAST_DECIDED, {"id": experiment_id, "units": units}).all())
    idle = list[str]()
    for person in people:
        if (last := max(decided.get(unit, -1.0) for unit in person.ids)) < before:
            idle += person.ids
        else:
            write(connection, [person], last)
    drop(connection, experiment_id, idle)
    return bool(people)


@cache
def _members(dialect: str) -> TextClause:
    asked = json_rows(dialect, "asked", experiment="int", unit="text")
    own = lateral(dialect, "aliases", "a", "a.experiment_id = asked.experiment AND a.unit = asked.unit")
    rest = lateral(dialect, "aliases", "m", "m.home = a.home AND m.experiment_id + 0 = asked.experiment")
    return text(f"SELECT asked.k, m.home, m.unit, m.is_user FROM ({asked}) AS asked {own} {rest}")
