"""What was erased on request, so that no import brings it back. Only hashes are kept, which name nobody."""

from collections.abc import Collection, Iterable
from typing import Literal, TypeAlias

from sqlalchemy import Connection, bindparam, exists, select

from app.store.engine.bulk import upsert_rows
from app.store.engine.sql import among
from app.store.log.contents import digest_of
from app.store.tables import tombstones

# A decision's id, or a unit's digest.
Kind: TypeAlias = Literal["decision", "unit"]

_MINE = tombstones.c.experiment_id == bindparam("id")
_FIND = select(tombstones.c.digest, tombstones.c.erased_at).where(
    _MINE, among(tombstones.c.digest, "digests")
)


def add(connection: Connection, experiment_id: int, kind: Kind, names: Iterable[str], now: float) -> None:
    rows = sorted((experiment_id, _digest(kind, name), float(now)) for name in names)
    upsert_rows(connection, tombstones, rows, "erased_at = excluded.erased_at")


def has_any(connection: Connection, experiment_id: int) -> bool:
    return bool(connection.scalar(select(exists().where(_MINE)), {"id": experiment_id}))


def find(connection: Connection, experiment_id: int, kind: Kind, names: Collection[str]) -> dict[str, float]:
    """When each was last erased, for those that were."""
    asked = {_digest(kind, name): name for name in names}
    rows = connection.execute(_FIND, {"id": experiment_id, "digests": asked}) if asked else ()
    return {asked[digest]: erased_at for digest, erased_at in rows}


def _digest(kind: Kind, name: str) -> str:
    return digest_of(f"{kind} {name}".encode())
