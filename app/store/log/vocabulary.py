"""The forms in which each covariate has come."""

from collections.abc import Collection, Iterable

from sqlalchemy import Connection, delete, select

from app.store.engine.bulk import upsert_rows
from app.store.engine.codec import pack
from app.store.engine.sql import among
from app.store.log.contents import digest_of
from app.store.tables import vocabulary


def known(connection: Connection, experiment_id: int) -> list[tuple[str, str]]:
    query = select(vocabulary.c.name, vocabulary.c.form).where(vocabulary.c.experiment_id == experiment_id)
    return [(name, form) for name, form in connection.execute(query)]


def add(
    connection: Connection, experiment_id: int, forms: Iterable[tuple[str, str]], decision_id: str
) -> None:
    rows = sorted({(experiment_id, digest_of(pack(form)), *form, decision_id) for form in forms})
    upsert_rows(connection, vocabulary, rows, "form = excluded.form")


def forget(connection: Connection, experiment_id: int, decision_ids: Collection[str]) -> bool:
    """A name can be personal. The next request that has it brings it back. False if there was none."""
    first = (vocabulary.c.experiment_id == experiment_id, among(vocabulary.c.decision_id, "ids"))
    return bool(connection.execute(delete(vocabulary).where(*first), {"ids": decision_ids}).rowcount)
