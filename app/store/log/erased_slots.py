"""Digests of the ids of slots that went with another of their request, so that erasing them is no error."""

from collections.abc import Iterable

from sqlalchemy import Connection, delete

from app.store.engine.bulk import upsert_rows
from app.store.log.contents import digest_of
from app.store.tables import erased_slots

_KEPT_SECONDS = 30 * 86_400


def add(connection: Connection, ids: Iterable[str], now: float) -> None:
    if rows := sorted((digest_of(id.encode()), float(now)) for id in ids):
        connection.execute(delete(erased_slots).where(erased_slots.c.erased_at < now - _KEPT_SECONDS))
        upsert_rows(connection, erased_slots, rows, "erased_at = excluded.erased_at")


def take(connection: Connection, id: str) -> bool:
    return bool(
        connection.execute(
            delete(erased_slots).where(erased_slots.c.digest == digest_of(id.encode()))
        ).rowcount
    )
