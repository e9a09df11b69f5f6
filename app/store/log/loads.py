"""Imports. Each is written in short transactions while it is hidden, and shown whole by one more.

| State     | Its rows are | Next                                                                  |
|-----------|--------------|-----------------------------------------------------------------------|
| loading   | hidden       | tidying; or abandoned, if it fails or falls silent                    |
| tidying   | shown        | done, once the loads that it replaced are gone and their ids are free |
| done      | shown        | replaced                                                              |
| abandoned | hidden       | removed                                                               |
| replaced  | hidden       | removed, and its samples taken off the counts                         |
"""

from collections.abc import Collection
from typing import Literal, NamedTuple

from msgspec import Struct
from sqlalchemy import Connection, delete, exists, func, insert, or_, select, update

from app.store.engine.codec import pack, unpack_as
from app.store.engine.sql import among
from app.store.tables import decisions, event_keys, events, load_hashes, loads, samples, windows

State = Literal["loading", "tidying", "done", "abandoned", "replaced"]

IS_SHOWN = or_(
    decisions.c.load_id.is_(None),
    exists().where(
        loads.c.id == decisions.c.load_id, or_(loads.c.state == "tidying", loads.c.state == "done")
    ),
)


class Source(Struct, frozen=True):
    """What a load was made from. Stored by field name."""

    # Of the file's bytes, and of its records.
    digests: list[str]
    # The file's number of rows, and a sum of their hashes that no saving in another format changes.
    rows: int = 0
    fingerprint: int | None = None
    # The flags that gave its columns their roles.
    flags: list[str] | None = None
    # The covariates whose types it declared.
    declared: list[str] = []
    # The loads of the files that it is a later version of.
    continues: list[int] = []
    # Of an export: the names by which its source is known, and what that had taken. See `Taken`.
    sources: list[str] = []
    taken: dict[int, int] = {}


class Load(NamedTuple):
    id: int
    experiment_id: int
    state: State
    progress: int
    touched_at: float
    body: bytes

    @property
    def source(self) -> Source:
        return unpack_as(Source, self.body)

    @property
    def is_shown(self) -> bool:
        return self.state in ("tidying", "done")


def of(connection: Connection, experiment_id: int) -> list[Load]:
    query = select(loads).where(loads.c.experiment_id == experiment_id).order_by(loads.c.id)
    return [Load(*row) for row in connection.execute(query)]


def unfinished(connection: Connection) -> list[Load]:
    return [Load(*row) for row in connection.execute(select(loads).where(loads.c.state != "done"))]


def begin(
    connection: Connection, experiment_id: int, source: Source, row_hashes: bytes | None, now: float
) -> int:
    row = {"experiment_id": experiment_id, "state": "loading", "touched_at": now, "body": pack(source)}
    id = int(connection.execute(insert(loads).values(row).returning(loads.c.id)).scalar_one())
    if row_hashes:
        connection.execute(insert(load_hashes), {"load_id": id, "body": row_hashes})
    return id


def row_hashes(connection: Connection, id: int) -> bytes | None:
    body: bytes | None = connection.scalar(select(load_hashes.c.body).where(load_hashes.c.load_id == id))
    return body


def move(connection: Connection, id: int, before: State, **values: object) -> bool:
    """Change a load if it is still in the state `before`."""
    return bool(
        connection.execute(
            update(loads).where(loads.c.id == id, loads.c.state == before).values(values)
        ).rowcount
    )


def remove(connection: Connection, id: int) -> None:
    connection.execute(delete(loads).where(loads.c.id == id))


def some_ids(connection: Connection, id: int, limit: int) -> list[str]:
    return list(connection.scalars(select(decisions.c.id).where(decisions.c.load_id == id).limit(limit)))


def waiting_id(load_id: int, id: str) -> str:
    """The id of a row whose own is still held by one that its load replaces."""
    return f"\x1f{load_id}\x1f{id}"


def awaits_id(connection: Connection, experiment_id: int, id: str) -> bool:
    """Whether a load holds a row that is to take the place of this one."""
    waiting = [waiting_id(load.id, id) for load in of(connection, experiment_id) if load.state != "done"]
    return bool(waiting and connection.scalar(select(exists().where(decisions.c.id.in_(waiting)))))


def give_ids_back(connection: Connection, load_id: int, limit: int) -> bool:
    """False if no row waited for its id."""
    prefix = waiting_id(load_id, "")
    waiting = (decisions.c.id > prefix, decisions.c.id < prefix[:-1] + " ", decisions.c.load_id == load_id)
    ids: Collection[str] = list(connection.scalars(select(decisions.c.id).where(*waiting).limit(limit)))
    parts = (table.c.decision_id for table in (samples, windows, events, event_keys))
    for column in (decisions.c.id, *parts) if ids else ():
        renamed = {column.name: func.substr(column, len(prefix) + 1)}
        connection.execute(update(column.table).where(among(column, "ids")).values(renamed), {"ids": ids})
    return bool(ids)
