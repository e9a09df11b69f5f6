"""The decision log: decisions, their samples, and the windows still open."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import (
    Connection,
    Executable,
    Select,
    bindparam,
    case,
    delete,
    exists,
    func,
    null,
    select,
    true,
    union,
    update,
)

from app.store.engine.bulk import insert_rows
from app.store.engine.codec import canonical, pack, unpack
from app.store.engine.sql import Frequent, among, unindexed
from app.store.log import accounts, contents
from app.store.log.loads import IS_SHOWN
from app.store.log.rows import BULKY, DecisionRow, Entry, Further, SampleRow, WindowRow, details_of
from app.store.tables import arms, decisions, event_keys, events, experiments, samples, windows
from gmcp_bandit.metric import REWARD

# Many rows are read at once, and any may hold 16 MiB. So large covariates are read apart, a few at a time.
SMALL_BYTES = 16 << 10
SMALL_COVARIATES = case((func.length(decisions.c.covariates) <= SMALL_BYTES, decisions.c.covariates))
_COVARIATES = select(decisions.c.id, decisions.c.covariates).where(among(decisions.c.id, "ids"))
_JOINED = decisions.outerjoin(
    samples,
    (samples.c.decision_id == decisions.c.id) & unindexed(samples.c.metric == bindparam("metric", REWARD)),
)


def _entries_without(*left_out: str) -> Select[*tuple[Any, ...]]:
    instead = {"covariates": SMALL_COVARIATES} | {name: null().label(name) for name in left_out}
    return select(*(instead.get(c.name, c) for c in decisions.c), samples).select_from(_JOINED)


_ENTRIES, _LEAN = _entries_without("explanation"), _entries_without(*BULKY)
_EXPLAINED = select(decisions.c.id, decisions.c.explanation).where(
    among(decisions.c.id, "ids"), decisions.c.explanation.is_not(None)
)
_BY_ID = {
    (lean, hidden_too): Frequent(
        query.where(among(decisions.c.id, "ids"), true() if hidden_too else IS_SHOWN)
    )
    for lean, query in ((False, _ENTRIES), (True, _LEAN))
    for hidden_too in (False, True)
}
_DUE = (
    select(windows)
    .join(decisions, decisions.c.id == windows.c.decision_id)
    .where(IS_SHOWN, windows.c.experiment_id == bindparam("id"), windows.c.closes_at <= bindparam("now"))
    .order_by(windows.c.closes_at)
    .limit(bindparam("limit"))
)
_WINDOWS = select(windows).where(unindexed(windows.c.metric == REWARD), among(windows.c.decision_id, "ids"))
_FURTHER = [
    Frequent(select(table).where(among(table.c.decision_id, "ids"), unindexed(table.c.metric != REWARD)))
    for table in (samples, windows)
]
_AS_LEARNED = samples.c.number.nulls_last(), decisions.c.created_at, decisions.c.id
_SHOW = update(decisions).where(decisions.c.id == bindparam("key"))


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


def entries(
    connection: Connection,
    ids: Collection[str],
    lean: bool = False,
    hidden_too: bool = False,
    metric: int = REWARD,
) -> dict[str, Entry]:
    """An unfinished import's are hidden. None has large covariates; `lean` ones lack all, and `eligible`."""
    rows = _BY_ID[lean, hidden_too].rows(connection, ids=ids, metric=metric) if ids else ()
    return {entry.decision.id: entry for entry in _entries(rows, metric)}


def further(connection: Connection, ids: Collection[str]) -> defaultdict[str, dict[int, Further]]:
    """By decision and metric."""
    found = defaultdict[str, dict[int, Further]](dict)
    if ids:
        for sample in map(SampleRow._make, _FURTHER[0].rows(connection, ids=ids)):
            found[sample.decision_id][sample.metric] = Further(sample)
        for window in map(WindowRow._make, _FURTHER[1].rows(connection, ids=ids)):
            own = found[window.decision_id]
            own[window.metric] = Further(own.get(window.metric, Further()).sample, window)
    return found


def large_covariates(connection: Connection, ids: Collection[str]) -> dict[str, bytes]:
    return dict(connection.execute(_COVARIATES, {"ids": ids}).all()) if ids else {}


def explanations(connection: Connection, ids: Collection[str]) -> dict[str, bytes]:
    """Of those that have kept one."""
    return dict(connection.execute(_EXPLAINED, {"ids": ids}).all()) if ids else {}


def covariates_of(connection: Connection, row: DecisionRow) -> Any:
    """Wherever they are kept."""
    if digest := details_of(row.details).covariates:
        return contents.Reader(row.experiment_id).values(connection, [digest]).get(digest)
    return unpack(row.covariates or large_covariates(connection, [row.id]).get(row.id, pack(None)))


def has_covariates(connection: Connection, row: DecisionRow, covariates: Any) -> bool:
    """Large ones are not read to be compared with small ones. The same number takes from 1 to 9 bytes."""
    are_large = row.covariates is None or details_of(row.details).covariates is not None
    if are_large and 9 * len(canonical(covariates)) < SMALL_BYTES:
        return False
    return bool(covariates_of(connection, row) == covariates)


def same_request(connection: Connection, row: DecisionRow) -> list[str]:
    """The ids of all slots of the request that this decision is one of. They share their time."""
    if row.model_version is None:
        return [row.id]
    other = decisions.alias()
    query = select(other.c.id, other.c.details).join(decisions, decisions.c.id == row.id)
    for name in ("experiment_id", "created_at", "candidates", "covariates", "unit"):
        query = query.where(other.c[name].is_not_distinct_from(decisions.c[name]))
    found = connection.execute(
        query.where(other.c.experiment_id == row.experiment_id, other.c.created_at == row.created_at)
    ).all()
    return [id for id, _ in found] if any(details_of(details).above for _, details in found) else [row.id]


def windows_of(connection: Connection, ids: Collection[str]) -> dict[str, WindowRow]:
    return {row[0]: WindowRow(*row) for row in connection.execute(_WINDOWS, {"ids": ids})} if ids else {}


def due_windows(connection: Connection, experiment_id: int, now: float, limit: int) -> list[WindowRow]:
    return [
        WindowRow(*row) for row in connection.execute(_DUE, {"id": experiment_id, "now": now, "limit": limit})
    ]


def with_due_windows(connection: Connection, now: float) -> set[int]:
    """The experiments that have any."""
    due = exists().where(windows.c.experiment_id == experiments.c.id, windows.c.closes_at <= now)
    return set(connection.scalars(select(experiments.c.id).where(due)))


def open_windows(connection: Connection, rows: Sequence[DecisionRow]) -> None:
    """Store when each one's closes, and whether and when it was shown."""
    if rows:
        connection.execute(
            _SHOW,
            [
                {"key": d.id, "deferred": d.deferred, "closes_at": d.closes_at, "shown_at": d.shown_at}
                for d in rows
            ],
        )


def remove_windows(connection: Connection, ids: Collection[str], metric: int = REWARD) -> None:
    if ids:
        own = among(windows.c.decision_id, "ids"), unindexed(windows.c.metric == metric)
        connection.execute(delete(windows).where(*own), {"ids": ids})


def remove_samples(connection: Connection, ids: Collection[str], metric: int = REWARD) -> None:
    if ids:
        own = among(samples.c.decision_id, "ids"), unindexed(samples.c.metric == metric)
        connection.execute(delete(samples).where(*own), {"ids": ids})


def oldest_ids(connection: Connection, experiment_id: int, before: float, limit: int) -> list[str]:
    query = select(decisions.c.id).where(
        decisions.c.experiment_id == experiment_id, decisions.c.created_at < before
    )
    # Of a deleted experiment, all.
    query = query if before == math.inf else query.where(IS_SHOWN)
    return list(connection.scalars(query.order_by(decisions.c.created_at).limit(limit)))


def erase(connection: Connection, ids: Collection[str]) -> None:
    """With the accounts of the units that this leaves without a decision."""
    # First, as that waits for the rewards that are being appended to them.
    erased = delete(decisions).where(among(decisions.c.id, "ids"))
    owners = connection.execute(
        erased.returning(decisions.c.experiment_id, decisions.c.unit), {"ids": ids}
    ).all()
    for table in (windows, samples, events, event_keys):
        connection.execute(delete(table).where(among(table.c.decision_id, "ids")), {"ids": ids})
    for id in {id for id, unit in owners if unit}:
        accounts.drop_unused(connection, id, {unit for owner, unit in owners if unit and owner == id})


def in_learning_order(
    connection: Connection, experiment_id: int, only: Sequence[Select[Any]] = ()
) -> Iterator[Entry]:
    """The numbered samples as they were learned, then the rest by time. All, or those whose ids are given."""
    query = _ENTRIES.where(IS_SHOWN).order_by(*_AS_LEARNED)
    if not only:
        return _stream(connection, query.where(decisions.c.experiment_id == experiment_id), REWARD)
    listed = union(*only).subquery()
    query = query.join(listed, listed.c[0] == decisions.c.id)
    return _stream(connection, query.where(unindexed(decisions.c.experiment_id == experiment_id)), REWARD)


def ids_among(ids: Collection[str]) -> Select[Any]:
    return select(decisions.c.id).where(decisions.c.id.in_(ids))


def ids_of_loads(load_ids: Collection[int]) -> Select[Any]:
    return select(decisions.c.id).where(decisions.c.load_id.in_(load_ids))


def earliest(connection: Connection, experiment_id: int, with_unit: bool) -> str | None:
    """The first in the order of learning, by the indexes alone."""
    fit = IS_SHOWN, unindexed(decisions.c.unit.is_not(None)) if with_unit else true()
    of_arm = (
        select(samples.c.decision_id)
        .where(samples.c.arm_id == arms.c.id, samples.c.number.is_not(None))
        .where(unindexed(samples.c.metric == REWARD))
        .where(select(1).where(decisions.c.id == samples.c.decision_id, *fit).scalar_subquery().is_not(None))
    )
    first = of_arm.order_by(samples.c.number).limit(1).scalar_subquery()
    ids = list(filter(None, connection.scalars(select(first).where(arms.c.experiment_id == experiment_id))))
    if learned := [(own.number or 0, row.id) for row, own in entries(connection, ids, True).values() if own]:
        return str(min(learned)[1])
    oldest = select(decisions.c.id).where(decisions.c.experiment_id == experiment_id, *fit)
    found: str | None = connection.scalar(oldest.order_by(*_AS_LEARNED[1:]).limit(1))
    return found


def newest_outcomes(
    connection: Connection, experiment_id: int, limit: int, metric: int = REWARD
) -> Iterator[Entry]:
    """The policy's own decisions that were learned from, without their covariates."""
    query = (
        _entries_without("covariates")
        .where(
            decisions.c.experiment_id == experiment_id, ~decisions.c.imported, decisions.c.mode != "observed"
        )
        .where(samples.c.number.is_not(None))
    )
    return _stream(connection, query.order_by(decisions.c.created_at.desc()).limit(limit), metric)


def newest(
    connection: Connection,
    experiment_id: int,
    limit: int,
    since: float,
    metric: int = REWARD,
    until: float | None = None,
) -> Iterator[Entry]:
    """Whatever their kind, newest first."""
    query = _ENTRIES.where(
        decisions.c.experiment_id == experiment_id, decisions.c.created_at >= since, IS_SHOWN
    )
    query = query if until is None else query.where(decisions.c.created_at <= until)
    return _stream(connection, query.order_by(decisions.c.created_at.desc()).limit(limit), metric)


def _stream(connection: Connection, query: Executable, metric: int) -> Iterator[Entry]:
    if connection.dialect.name == "postgresql":
        # The reader sets the pace, and may be a pager.
        connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
    with connection.execute(query, {"metric": metric}, execution_options={"yield_per": 500}) as rows:
        yield from _entries(rows, metric)


def _entries(rows: Iterable[Sequence[Any]], metric: int) -> Iterator[Entry]:
    """Those of a further metric know their window only if they have a sample."""
    split = len(DecisionRow._fields)
    for row in rows:
        decision, sample = DecisionRow._make(row[:split]), row[split] and SampleRow._make(row[split:])
        yield Entry(decision, sample) if metric == REWARD else Further(sample).entry(decision)
