"""Which decision got the event with a key, and the events that wait for theirs.

Whoever changes them holds the experiment's lock.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, delete, exists, func, select, tuple_

from app.store.engine.bulk import upsert_rows
from app.store.engine.sql import among
from app.store.tables import decisions, early_events, event_keys

MOST_WAITING, WAITING_DAYS = 10_000, 7


class Key(NamedTuple):
    digest: str
    experiment_id: int
    decision_id: str


class Early(NamedTuple):
    experiment_id: int
    digest: str
    metric: str
    reward_id: str
    reward: float
    earned_at: float
    arrived_at: float
    unit: str | None


def find(connection: Connection, experiment_id: int, digests: Collection[str]) -> dict[str, str]:
    """By digest, the decision's id."""
    query = select(event_keys.c.digest, event_keys.c.decision_id).where(
        among(event_keys.c.digest, "digests"), event_keys.c.experiment_id + 0 == experiment_id
    )
    return dict(connection.execute(query, {"digests": digests}).all())


def of_decisions(connection: Connection, ids: Collection[str]) -> defaultdict[str, list[str]]:
    query, found = select(event_keys).where(among(event_keys.c.decision_id, "ids")), defaultdict(list)
    for digest, _, id in connection.execute(query.order_by(event_keys.c.digest), {"ids": ids}):
        found[id].append(digest)
    return found


def add(connection: Connection, keys: Sequence[Key], moving: bool = False) -> None:
    """One that is known stays with its decision, unless `moving`."""
    distinct = list({key[:2]: key for key in keys}.values())
    upsert_rows(
        connection,
        event_keys,
        distinct,
        f"decision_id = {'excluded' if moving else 'event_keys'}.decision_id",
    )


def drop_of_loads(connection: Connection, load_ids: Collection[int]) -> None:
    """So that the load which replaces these can bring them again."""
    replaced = select(decisions.c.id).where(decisions.c.load_id.in_(load_ids))
    connection.execute(delete(event_keys).where(event_keys.c.decision_id.in_(replaced)))


def waiting_for(connection: Connection, experiment_id: int, digests: Collection[str]) -> list[Early]:
    query = select(early_events).where(
        early_events.c.experiment_id == experiment_id, among(early_events.c.digest, "digests")
    )
    rows = connection.execute(query.order_by(early_events.c.earned_at), {"digests": digests})
    return list(map(Early._make, rows))


def count_waiting(connection: Connection, experiment_id: int) -> dict[str, int]:
    """By metric."""
    query = select(early_events.c.metric, func.count()).where(early_events.c.experiment_id == experiment_id)
    return dict(connection.execute(query.group_by(early_events.c.metric)).all())


def add_waiting(connection: Connection, experiment_id: int, new: Sequence[Early]) -> None:
    """The oldest make room for them."""
    upsert_rows(connection, early_events, new, "reward = early_events.reward")
    if new and (excess := sum(count_waiting(connection, experiment_id).values()) - MOST_WAITING) > 0:
        oldest = select(*early_events.primary_key).where(early_events.c.experiment_id == experiment_id)
        # A tenth at once, or each further one would cost a sort of them all.
        oldest = oldest.order_by(early_events.c.arrived_at).limit(excess + MOST_WAITING // 10)
        connection.execute(delete(early_events).where(tuple_(*early_events.primary_key).in_(oldest)))


def drop_waiting(connection: Connection, experiment_id: int, column: str, digests: Collection[str]) -> bool:
    """Those with one of these as their "digest", or as their "unit". False if there were none."""
    query = delete(early_events).where(
        early_events.c.experiment_id == experiment_id, among(early_events.c[column], "digests")
    )
    return bool(digests and connection.execute(query, {"digests": digests}).rowcount)


def has_old(connection: Connection, experiment_id: int, before: float) -> bool:
    old = exists().where(early_events.c.experiment_id == experiment_id, early_events.c.arrived_at < before)
    return bool(connection.scalar(select(old)))


def drop_old(connection: Connection, experiment_id: int, before: float) -> None:
    old = early_events.c.experiment_id == experiment_id, early_events.c.arrived_at < before
    connection.execute(delete(early_events).where(*old))
