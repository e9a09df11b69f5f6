"""When each client last asked for a snapshot, and what it said of itself."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, delete, select

from app.store.engine.bulk import upsert_rows
from app.store.tables import clients, experiments


class Sighting(NamedTuple):
    experiment_id: int
    id: str
    # 0 once it has said that it is closing.
    seen_at: float
    # The age of the oldest decision that it has yet to upload.
    behind_seconds: float
    dropped: int


def write(connection: Connection, sightings: Sequence[Sighting]) -> None:
    """Their experiments cannot be deleted meanwhile."""
    changes = ", ".join(f"{name} = excluded.{name}" for name in Sighting._fields[2:])
    upsert_rows(connection, clients, sorted(sightings), changes)


def since(connection: Connection, time: float) -> list[tuple[str, Sighting]]:
    """Each with its experiment's name."""
    query = (
        select(experiments.c.name, clients).join_from(clients, experiments).where(clients.c.seen_at > time)
    )
    return [(name, Sighting(*rest)) for name, *rest in connection.execute(query)]


def drop_old(connection: Connection, experiment_ids: Collection[int], before: float) -> None:
    connection.execute(
        delete(clients).where(clients.c.experiment_id.in_(experiment_ids), clients.c.seen_at < before)
    )
