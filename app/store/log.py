"""The decision log: decisions, their samples, and the windows still open."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, Literal, NamedTuple

from sqlalchemy import Connection, Executable, bindparam, delete, insert, select

from app.store.database import insert_rows
from app.store.sql import among
from app.store.tables import decisions, imports, samples, windows

# "observed" marks a sample whose arm was chosen elsewhere.
Mode = Literal["random", "screened", "whole", "observed"]


class DecisionRow(NamedTuple):
    id: str
    experiment_id: int
    arm_id: int
    mode: Mode
    probability: float | None
    weight: float
    value: float
    model_version: int | None
    imported: bool
    created_at: float
    closes_at: float | None
    eligible: bytes | None
    covariates: bytes


class SampleRow(NamedTuple):
    decision_id: str
    arm_id: int
    number: int | None
    reward: float
    random: bool
    defaulted: bool


class WindowRow(NamedTuple):
    decision_id: str
    experiment_id: int
    closes_at: float
    default_reward: float


class Entry(NamedTuple):
    """A decision in full, with its sample if it has one."""

    decision: DecisionRow
    sample: SampleRow | None


class DecisionState(NamedTuple):
    """What feedback must know of a decision. The last three are its sample's, if it has one."""

    id: str
    experiment_id: int
    arm_id: int
    mode: str
    weight: float
    value: float
    imported: bool
    created_at: float
    closes_at: float | None
    given_arm_id: int | None = None
    reward: float | None = None
    defaulted: bool | None = None


_JOINED = decisions.outerjoin(samples, samples.c.decision_id == decisions.c.id)
_ENTRIES = select(decisions, samples).select_from(_JOINED)
_ENTRIES_BY_ID = _ENTRIES.where(among(decisions.c.id, "ids"))
_STANDINGS = (
    select(
        *(decisions.c[name] for name in DecisionState._fields[:-3]),
        samples.c.arm_id,
        samples.c.reward,
        samples.c.defaulted,
    )
    .select_from(_JOINED)
    .where(among(decisions.c.id, "ids"))
)
_OF_ARM = (samples.c.arm_id == bindparam("arm"), samples.c.number <= bindparam("last"))
_NEW_SAMPLES = (
    select(
        samples.c.number,
        samples.c.reward,
        samples.c.random,
        select(decisions.c.covariates).where(decisions.c.id == samples.c.decision_id).scalar_subquery(),
    )
    .where(*_OF_ARM, samples.c.number > bindparam("after"))
    .order_by(samples.c.number)
    .limit(bindparam("limit"))
)
_DUE = (
    select(windows)
    .where(windows.c.experiment_id == bindparam("id"), windows.c.closes_at <= bindparam("now"))
    .order_by(windows.c.closes_at)
    .limit(bindparam("limit"))
)


def add(
    connection: Connection,
    new_decisions: Sequence[DecisionRow] = (),
    new_samples: Sequence[SampleRow] = (),
    new_windows: Sequence[WindowRow] = (),
) -> None:
    # In one order, so that two groups that share ids queue rather than deadlock.
    insert_rows(connection, decisions, sorted(new_decisions, key=lambda row: row.id))
    insert_rows(connection, samples, new_samples)
    insert_rows(connection, windows, new_windows)


def entries(connection: Connection, ids: Collection[str]) -> dict[str, Entry]:
    return {row[0]: _entry(row) for row in connection.execute(_ENTRIES_BY_ID, {"ids": ids})} if ids else {}


def states(connection: Connection, ids: Collection[str]) -> dict[str, DecisionState]:
    rows = connection.execute(_STANDINGS, {"ids": ids}).all() if ids else ()
    return {row[0]: DecisionState._make(row) for row in rows}


def samples_after(connection: Connection, arm_id: int, after: int, last: int, limit: int) -> Sequence[Any]:
    """Rows of (number, reward, random, covariates), in the order in which they are learned."""
    return connection.execute(
        _NEW_SAMPLES, {"arm": arm_id, "after": after, "last": last, "limit": limit}
    ).all()


def number_before_newest(connection: Connection, arm_id: int, last: int, count: int) -> int:
    """The cursor after which an arm has just `count` samples up to `last`."""
    query = select(samples.c.number).where(*_OF_ARM).order_by(samples.c.number.desc()).offset(count).limit(1)
    return connection.scalar(query, {"arm": arm_id, "last": last}) or 0


def due_windows(connection: Connection, experiment_id: int, now: float, limit: int) -> list[WindowRow]:
    return [
        WindowRow(*row) for row in connection.execute(_DUE, {"id": experiment_id, "now": now, "limit": limit})
    ]


def close_windows(connection: Connection, ids: Collection[str]) -> None:
    """Remove the windows, and the samples that waited in them so that they can be added numbered."""
    for table in (windows, samples):
        connection.execute(delete(table).where(among(table.c.decision_id, "ids")), {"ids": ids})


def oldest_ids(connection: Connection, experiment_id: int, before: float, limit: int) -> list[str]:
    query = select(decisions.c.id).where(
        decisions.c.experiment_id == experiment_id, decisions.c.created_at < before
    )
    return list(connection.scalars(query.order_by(decisions.c.created_at).limit(limit)))


def erase(connection: Connection, ids: Collection[str]) -> None:
    close_windows(connection, ids)
    connection.execute(delete(decisions).where(among(decisions.c.id, "ids")), {"ids": ids})


def in_learning_order(connection: Connection, experiment_id: int) -> Iterator[Entry]:
    """The whole log: the numbered samples as they were learned, then the rest by time."""
    query = _ENTRIES.where(decisions.c.experiment_id == experiment_id)
    return map(
        _entry, _stream(connection, query.order_by(samples.c.number.nulls_last(), decisions.c.created_at))
    )


def newest_outcomes(connection: Connection, experiment_id: int, limit: int) -> Iterator[Sequence[Any]]:
    """(arm id, reward times value, probability, eligible) for the policy's own learned decisions."""
    query = (
        select(
            decisions.c.arm_id,
            samples.c.reward * decisions.c.value,
            decisions.c.probability,
            decisions.c.eligible,
        )
        .select_from(_JOINED)
        .where(
            decisions.c.experiment_id == experiment_id, ~decisions.c.imported, decisions.c.mode != "observed"
        )
        .where(samples.c.number.is_not(None), samples.c.arm_id == decisions.c.arm_id)
    )
    return _stream(connection, query.order_by(decisions.c.created_at.desc()).limit(limit))


def note_import(connection: Connection, experiment_id: int, digests: Collection[str]) -> bool:
    """Note a file by its digests; false if one of them was noted before."""
    query = select(imports.c.digest).where(
        imports.c.experiment_id == experiment_id, imports.c.digest.in_(digests)
    )
    if connection.scalar(query.limit(1)):
        return False
    connection.execute(
        insert(imports), [{"experiment_id": experiment_id, "digest": digest} for digest in digests]
    )
    return True


def _stream(connection: Connection, query: Executable) -> Iterator[Sequence[Any]]:
    if connection.dialect.name == "postgresql":
        # The reader sets the pace, and may be a pager.
        connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
    with connection.execute(query, execution_options={"yield_per": 500}) as rows:
        yield from rows


def _entry(row: Sequence[Any]) -> Entry:
    split = len(DecisionRow._fields)
    return Entry(DecisionRow._make(row[:split]), None if row[split] is None else SampleRow._make(row[split:]))
