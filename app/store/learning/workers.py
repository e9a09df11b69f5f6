"""Which workers are alive, and which of them looks after what."""

import hashlib
from functools import lru_cache

from sqlalchemy import Connection, delete, insert, select

from app.store.tables import deployment, workers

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


def claim(connection: Connection, name: str, arm_id: int | None, now: float) -> bool:
    """Note whose heavy work `name` is doing, unless another does it. Twice at once is only a waste."""
    others = (workers.c.name != name, workers.c.seen_at > now - SILENCE_SECONDS, workers.c.arm_id == arm_id)
    if arm_id is not None and connection.scalar(select(workers.c.name).where(*others).limit(1)):
        return False
    connection.execute(workers.update().where(workers.c.name == name).values(arm_id=arm_id))
    return True


def deployment_uid(connection: Connection) -> str:
    return str(connection.scalar(select(deployment.c.uid)))


@lru_cache(maxsize=100_000)
def owner(names: tuple[str, ...], id: int) -> str | None:
    """By rendezvous hashing: when one of N workers comes or goes, 1/N of the ids move, to it or from it."""
    return max(
        names, key=lambda name: hashlib.blake2b(f"{name}:{id}".encode(), digest_size=8).digest(), default=None
    )
