"""What was changed in an experiment, when, and by whom."""

from typing import Any, NamedTuple

from sqlalchemy import Connection, delete, func, insert, select

from app.store.engine.codec import pack, unpack
from app.store.tables import changes


class Author(NamedTuple):
    role: str
    # The name of the key.
    key: str | None = None


class Change(NamedTuple):
    time: float
    author: Author
    # Each is [what, before, after], where what is an option's name, "pinned_version", "erased_decisions"
    # or ["arms", name].
    edits: list[list[Any]]
    reason: str | None = None


def add(connection: Connection, experiment_id: int, change: Change, instead_of: int | None = None) -> int:
    """The experiment is locked. Returns the change's serial."""
    mine = changes.c.experiment_id == experiment_id
    if instead_of:
        connection.execute(delete(changes).where(mine, changes.c.serial == instead_of))
    serial = 1 + int(connection.scalar(select(func.max(changes.c.serial)).where(mine)) or 0)
    time, (role, key), edits, reason = change
    row = {"created_at": time, "role": role, "body": pack(edits), "author": key, "reason": reason}
    connection.execute(insert(changes), {"experiment_id": experiment_id, "serial": serial, **row})
    return serial


def newest(
    connection: Connection, experiment_id: int, since: float, limit: int, offset: int = 0
) -> list[Change]:
    query = select(changes).where(changes.c.experiment_id == experiment_id, changes.c.created_at >= since)
    rows = connection.execute(query.order_by(changes.c.serial.desc()).offset(offset).limit(limit))
    return [
        Change(row.created_at, Author(row.role, row.author), unpack(row.body), row.reason) for row in rows
    ]
