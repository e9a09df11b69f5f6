"""The log of events, and the queue of those that are not settled yet.

A decision's first reward is appended without its experiment's lock. It only shares the rows of its decision
and its window, and passes over one that is taken. So whoever erases the one or closes the other waits for
the appends in flight, finds them in the queue, and meets no later one.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, delete, exists, select

from app.store.engine.bulk import insert_rows, query_with_rows
from app.store.engine.sql import Frequent, among
from app.store.log.rows import EventRow
from app.store.tables import arms, decisions, events, experiments, unsettled
from gmcp_bandit.metric import REWARD


class FirstReward(NamedTuple):
    decision_id: str
    reward: float
    reward_id: str | None
    # The decided arm, if the caller says.
    arm: str | None
    # The experiments that the decision may be of, each between slashes, which no name has. None for all.
    scope: str | None


class Unsettled(NamedTuple):
    experiment_id: int
    decision_id: str
    metric: int
    earned_at: float
    place: int
    reward: float
    reward_id: str | None


_OF = Frequent(select(events).where(among(events.c.decision_id, "ids")).order_by(events.c.serial))
_TAKE = Frequent(delete(unsettled).where(among(unsettled.c.experiment_id, "ids")).returning(*unsettled.c))
_GIVEN = (
    events.c.decision_id,
    events.c.reward,
    events.c.reward_id,
    arms.c.name,
    experiments.c.name,
    events.c.earned_at,
)
# The rewards that need no more judging: each is the first for a decision that is shown and still open.
_PLAIN = f"""
    WITH given(id, reward, reward_id, arm, scope, now) AS ({{}})
    SELECT d.experiment_id, d.id, given.reward, given.reward_id, given.now
    FROM given CROSS JOIN decisions AS d CROSS JOIN metrics AS m
    WHERE d.id = given.id AND m.experiment_id = d.experiment_id AND m.number = {REWARD}
    AND NOT d.imported AND d.mode <> 'observed' AND d.deferred IS NOT TRUE
    AND (m.family = 'linear' OR given.reward >= 0 AND (m.family = 'poisson' OR given.reward <= 1))
    AND (given.arm IS NULL OR given.arm = coalesce(d.arm, (SELECT name FROM arms WHERE id = d.arm_id)))
    AND (given.scope IS NULL OR given.scope <>
        replace(given.scope, '/' || (SELECT name FROM experiments WHERE id = d.experiment_id) || '/', ''))
    AND (SELECT 1 FROM samples WHERE decision_id = d.id AND metric + 0 = {REWARD}) IS NULL
    AND (d.closes_at IS NULL OR given.now < d.closes_at
        AND (SELECT 1 FROM windows WHERE decision_id = d.id AND metric + 0 = {REWARD} %s) IS NOT NULL)"""
_ON_SQLITE = (
    _PLAIN % "" + f" AND NOT EXISTS (SELECT 1 FROM events WHERE decision_id = d.id AND metric + 0 = {REWARD})"
)
# In the order of the ids, as every writer of events goes, so that none waits for one that waits for it.
_ON_POSTGRES = f"""
    WITH plain AS MATERIALIZED ({_PLAIN % "FOR KEY SHARE SKIP LOCKED"} FOR KEY SHARE OF d SKIP LOCKED),
    added AS (
        INSERT INTO events (decision_id, metric, serial, reward, reward_id, correction, earned_at)
        SELECT id, {REWARD}, 0, reward, reward_id, false, now FROM plain ORDER BY id
        ON CONFLICT DO NOTHING RETURNING *)
    INSERT INTO unsettled
    SELECT (SELECT experiment_id FROM decisions WHERE id = decision_id), decision_id, metric, earned_at,
        array_position($1::text[], decision_id), reward, reward_id
    FROM added RETURNING decision_id, experiment_id"""


def append_first(connection: Connection, rewards: Sequence[FirstReward], now: float) -> dict[str, int]:
    """Each of another decision. Returns, by decision, the experiments of those that were appended."""
    rows = [(*reward, now) for reward in rewards]
    if connection.dialect.name == "postgresql":
        return {id: int(owner) for id, owner in query_with_rows(connection, _ON_POSTGRES, _GIVEN, rows)}
    owners = {id: owner for owner, id, *_ in query_with_rows(connection, _ON_SQLITE, _GIVEN, rows)}
    queued = [
        Unsettled(owners[each.decision_id], each.decision_id, REWARD, now, place, each.reward, each.reward_id)
        for place, each in enumerate(rewards)
        if each.decision_id in owners
    ]
    insert_rows(connection, events, list(map(row_of, queued)))
    insert_rows(connection, unsettled, queued)
    return owners


def row_of(first: Unsettled) -> EventRow:
    return EventRow(
        first.decision_id, first.metric, 0, first.reward, first.reward_id, False, None, first.earned_at
    )


def add(connection: Connection, rows: Sequence[EventRow]) -> None:
    """The experiments are locked. If a first reward was appended meanwhile, this raises a RacedError."""
    insert_rows(connection, events, sorted(rows, key=lambda row: row.decision_id))


def of_all(connection: Connection, ids: Collection[str]) -> defaultdict[tuple[str, int], list[EventRow]]:
    """By decision and metric, as they arrived."""
    found = defaultdict(list)
    for row in map(EventRow._make, _OF.rows(connection, ids=ids) if ids else ()):
        found[row.decision_id, row.metric].append(row)
    return found


def of(
    connection: Connection, ids: Collection[str], metric: int = REWARD
) -> defaultdict[str, list[EventRow]]:
    """By decision."""
    return defaultdict(list, {id: rows for (id, k), rows in of_all(connection, ids).items() if k == metric})


def take_unsettled(connection: Connection, experiment_ids: Collection[int]) -> list[Unsettled]:
    """Empty the queues of these locked experiments. The oldest comes first."""
    rows = _TAKE.rows(connection, ids=experiment_ids) if experiment_ids else []
    return sorted(map(Unsettled._make, rows), key=lambda each: (each.earned_at, each.place))


def with_unsettled(connection: Connection, name: str | None = None, before: float = math.inf) -> set[int]:
    """The experiments that have any; or that one, if it has."""
    waiting = exists().where(unsettled.c.experiment_id == experiments.c.id, unsettled.c.earned_at < before)
    query = select(experiments.c.id).where(waiting)
    return set(connection.scalars(query if name is None else query.where(experiments.c.name == name)))


def hold_off(connection: Connection, ids: Collection[str]) -> None:
    """Wait for the appends to these decisions that are in flight, and let no other in."""
    if ids and connection.dialect.name == "postgresql":
        connection.execute(
            select(decisions.c.id).where(among(decisions.c.id, "ids")).with_for_update(), {"ids": ids}
        )
