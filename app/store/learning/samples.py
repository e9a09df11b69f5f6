"""The samples, as the workers read them: by arm and metric, in the order in which they are learned."""

from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, func, select

from app.store.engine.sql import among, unindexed
from app.store.log.decision_log import SMALL_COVARIATES
from app.store.log.loads import IS_SHOWN, unfinished
from app.store.tables import arms, decisions, samples
from gmcp_bandit.metric import REWARD


class Learned(NamedTuple):
    number: int
    arm_id: int
    arm: str | None
    features: str | None
    reward: float
    random: bool
    learned_at: float | None
    created_at: float
    imported: bool
    probability: float | None
    details: bytes | None
    unit: str | None
    load_id: int | None
    decision_id: str
    size: int
    # None if they are large.
    covariates: bytes | None

    @property
    def wait(self) -> float:
        """From the decision until it could be learned from; 0 where that is not known."""
        is_known = self.probability is not None and not self.imported
        return self.learned_at - self.created_at if is_known and self.learned_at else 0.0

    @property
    def key(self) -> int:
        """Within one process, the same for all metrics of a decision. An id alone may be used again."""
        given = self.arm_id, self.arm, self.features, self.random
        return hash((self.decision_id, self.created_at, self.load_id, self.unit, self.details, given))


_WITHIN = (
    unindexed(samples.c.metric == bindparam("metric")),
    samples.c.number > bindparam("after"),
    samples.c.number <= bindparam("last"),
    samples.c.surplus.is_(None),
)
_OF_ARMS = (among(samples.c.arm_id, "arms"), *_WITHIN)
_LEARNED = (
    select(
        *(samples.c[name] for name in Learned._fields[:7]),
        *(decisions.c[name] for name in Learned._fields[7:13]),
        decisions.c.id,
        func.length(decisions.c.covariates),
        SMALL_COVARIATES,
    )
    .join_from(samples, decisions, decisions.c.id == samples.c.decision_id)
    .where(IS_SHOWN)
)
_OF_ONE = _LEARNED.where(samples.c.arm_id == bindparam("arm"), *_WITHIN).order_by(samples.c.number)
_NEXT = select(func.min(samples.c.number)).where(samples.c.arm_id == arms.c.id, *_WITHIN).scalar_subquery()


def after(
    connection: Connection, arm_ids: Collection[int], number: int, last: int, limit: int, metric: int = REWARD
) -> tuple[list[Learned], int]:
    """Up to `limit` samples after `number` and up to `last`; and the number to go on after."""
    span = {"metric": metric, "after": number, "last": last}
    if len(arm_ids) == 1:
        rows = connection.execute(_OF_ONE.limit(limit), {**span, "arm": min(arm_ids)}).all()
        return list(map(Learned._make, rows)), rows[-1][0] if len(rows) == limit else last
    # No index orders the samples of several arms, but their numbers lie close together.
    span["last"] = stop = min(last, number + limit)
    if rows := connection.execute(_LEARNED.where(*_OF_ARMS), {**span, "arms": arm_ids}).all():
        return sorted(map(Learned._make, rows)), stop
    following = connection.scalar(
        select(func.min(_NEXT)).where(among(arms.c.id, "arms")),
        {"metric": metric, "after": stop, "last": last, "arms": arm_ids},
    )
    return [], last if following is None else following - 1


def number_before_newest(
    connection: Connection, arm_ids: Collection[int], last: int, count: int, metric: int = REWARD
) -> int:
    """The number after which these arms have just `count` samples up to `last`."""
    # Only an unfinished load hides samples, and the join would take most of the time.
    shown = (
        _LEARNED.with_only_columns(samples.c.number) if unfinished(connection) else select(samples.c.number)
    )
    query = shown.where(*_OF_ARMS).order_by(samples.c.number.desc()).offset(count).limit(1)
    reach = 2 * count
    while True:
        span = {"metric": metric, "after": max(0, last - reach), "last": last}
        found = connection.scalar(query, {**span, "arms": arm_ids})
        if found or reach >= last:
            return found or 0
        reach *= 4
