"""Which workers are alive, and which of them looks after what."""

from collections.abc import Sequence

from sqlalchemy import Connection, delete, insert, select

from app.store.tables import workers

SILENCE_SECONDS = 6.0


def beat(connection: Connection, name: str, now: float, alone: bool = False) -> None:
    """Say that `name` is alive; if it is `alone`, that no other can be."""
    gone = workers.c.seen_at < now - 10 * SILENCE_SECONDS
    if alone or connection.scalar(select(workers.c.name).where(gone).limit(1)):
        connection.execute(delete(workers) if alone else delete(workers).where(gone))
    if not connection.execute(workers.update().where(workers.c.name == name).values(seen_at=now)).rowcount:
        connection.execute(insert(workers).values(name=name, seen_at=now))


def leave(connection: Connection, name: str) -> None:
    connection.execute(delete(workers).where(workers.c.name == name))


def alive(connection: Connection, now: float) -> tuple[str, ...]:
    return tuple(
        sorted(connection.scalars(select(workers.c.name).where(workers.c.seen_at > now - SILENCE_SECONDS)))
    )


def owner(names: Sequence[str], id: int) -> str | None:
    """Ids are dealt out in turn, so that even three arms are shared evenly."""
    return names[id % len(names)] if names else None
