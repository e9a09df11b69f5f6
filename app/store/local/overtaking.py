"""Feedback whose decision a client may have yet to upload. Whoever changes it holds the experiment's lock."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, exists, select, tuple_

from app.store.engine.bulk import upsert_rows
from app.store.engine.sql import among
from app.store.tables import overtaking

_OF_SUBJECTS = overtaking.c.experiment_id == bindparam("id"), among(overtaking.c.subject, "subjects")


class Held(NamedTuple):
    experiment_id: int
    # A decision's id, or a unit's digest.
    subject: str
    # Tells a retry.
    digest: str
    earned_at: float
    # The decision that has a unit's value for now.
    went_to: str | None
    body: bytes


def add(connection: Connection, rows: Sequence[Held], replacing: bool = False) -> None:
    changes = "went_to = excluded.went_to, body = excluded.body" if replacing else "body = overtaking.body"
    upsert_rows(connection, overtaking, list({row[:3]: row for row in reversed(rows)}.values()), changes)


def find(connection: Connection, experiment_id: int, subjects: Collection[str]) -> list[Held]:
    rows = connection.execute(
        select(overtaking).where(*_OF_SUBJECTS), {"id": experiment_id, "subjects": subjects}
    )
    return list(map(Held._make, rows))


def drop(connection: Connection, experiment_id: int, subjects: Collection[str]) -> bool:
    """False if there was nothing."""
    given = {"id": experiment_id, "subjects": subjects}
    return bool(subjects and connection.execute(delete(overtaking).where(*_OF_SUBJECTS), given).rowcount)


def drop_of_decisions(
    connection: Connection, experiment_id: int, units: Collection[str], ids: Collection[str]
) -> None:
    """Those of these units that went to these decisions."""
    query = delete(overtaking).where(*_OF_SUBJECTS, among(overtaking.c.went_to, "ids"))
    connection.execute(query, {"id": experiment_id, "subjects": units, "ids": ids})


def has_old(connection: Connection, experiment_id: int, before: float) -> bool:
    old = exists().where(overtaking.c.earned_at < before, overtaking.c.experiment_id == experiment_id)
    return bool(connection.scalar(select(old)))


def drop_old(connection: Connection, experiment_id: int, before: float, limit: int) -> bool:
    """False if there were none."""
    old = select(*overtaking.primary_key).where(
        overtaking.c.earned_at < before, overtaking.c.experiment_id == experiment_id
    )
    query = delete(overtaking).where(tuple_(*overtaking.primary_key).in_(old.limit(limit)))
    return bool(connection.execute(query).rowcount)
