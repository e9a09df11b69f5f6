"""The stored keys, of which only digests are kept; and the secret of the reward links."""

from typing import Literal, NamedTuple, TypeAlias

from msgspec import Struct
from sqlalchemy import Connection, delete, insert, select, update

from app.store.engine.codec import pack, unpack_as
from app.store.tables import api_keys, deployment

Role: TypeAlias = Literal["decide", "serve", "read", "admin"]


class Grant(Struct, frozen=True):
    """What a key may do. Stored by field name."""

    role: Role
    experiments: list[str] | None = None
    rate: float | None = None


class StoredKey(NamedTuple):
    name: str
    digest: bytes
    created_at: float
    grant: Grant


def every(connection: Connection) -> list[StoredKey]:
    rows = connection.execute(select(api_keys).order_by(api_keys.c.created_at))
    return [StoredKey(name, digest, at, unpack_as(Grant, body)) for name, digest, at, body in rows]


def add(connection: Connection, key: StoredKey) -> None:
    row = {"name": key.name, "digest": key.digest, "created_at": key.created_at, "body": pack(key.grant)}
    connection.execute(insert(api_keys), row)
    connection.execute(update(deployment).values(is_closed=True))


def is_closed(connection: Connection) -> bool:
    """Whether the store has ever had a key."""
    return bool(connection.scalars(select(deployment.c.is_closed)).one())


def remove(connection: Connection, name: str) -> None:
    connection.execute(delete(api_keys).where(api_keys.c.name == name))


def link_secret(connection: Connection) -> bytes:
    return bytes(connection.scalars(select(deployment.c.link_secret)).one())
