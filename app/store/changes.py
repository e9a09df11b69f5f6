"""What was changed in an experiment, when, and in which role."""

from typing import Any, NamedTuple

from sqlalchemy import Connection, insert, select

from app.store.codec import pack, unpack
from app.store.tables import changes


class Change(NamedTuple):
    time: float
    role: str
    # Each is [what, before, after], where what is an option's name, "pinned_version" or ["arms", name].
    edits: list[list[Any]]


def add(connection: Connection, experiment_id: int, revision: int, change: Change) -> None:
    row = {"created_at": change.time, "role": change.role, "body": pack(change.edits)}
    connection.execute(insert(changes), {"experiment_id": experiment_id, "revision": revision, **row})


def newest(connection: Connection, experiment_id: int, since: float, limit: int) -> list[Change]:
    query = select(changes.c.created_at, changes.c.role, changes.c.body).where(
        changes.c.experiment_id == experiment_id, changes.c.created_at >= since
    )
    rows = connection.execute(query.order_by(changes.c.revision.desc()).limit(limit))
    return [Change(time, role, unpack(body)) for time, role, body in rows]
