"""The exact totals of rewards. Whoever changes them holds the experiment's lock."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, select

from app.store.engine.bulk import upsert_rows
from app.store.engine.codec import pack, unpack
from app.store.engine.sql import Frequent, among
from app.store.tables import sums
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.metric import REWARD

# In a metric's place, for the totals that decisions add to, and all metrics share.
DECISIONS = -1

_OF = select(*sums.primary_key, sums.c.body).where(
    sums.c.experiment_id == bindparam("id"), among(sums.c.arm, "arms"), among(sums.c.metric, "metrics")
)
_OF_ARMS = _OF.where(sums.c.arm_id > 0)
_SOME = Frequent(_OF.where(among(sums.c.arm_id, "arm_ids")))


class Key(NamedTuple):
    """By default, the lift's. `arm` names one that is not registered."""

    experiment_id: int
    arm: str = ""
    arm_id: int = 0
    metric: int = REWARD


def watched(experiment_id: int) -> Key:
    """Those that a goal and guardrails are steered by. They belong to no one arm or metric."""
    return Key(experiment_id, "", -1, -1)


def ended(experiment_id: int, comparison: int, metric: int) -> Key:
    """The lift's, of a comparison that has ended. The `metric` may be DECISIONS."""
    return Key(experiment_id, "", -2 - comparison, metric)


def packed(totals: Sums) -> bytes:
    return pack(totals.as_bytes())


def unpacked(body: bytes | None) -> Sums:
    return Sums() if body is None else Sums.of_bytes(unpack(body))


def of_arms(
    connection: Connection, experiment_id: int, metric: int, open_arms: Collection[str]
) -> defaultdict[Key, Sums]:
    """With those of every registered arm."""
    rows = connection.execute(_OF_ARMS, {"id": experiment_id, "arms": ["", *open_arms], "metrics": [metric]})
    return defaultdict(Sums, {Key(*key): unpacked(body) for *key, body in rows})


def read(connection: Connection, keys: Collection[Key]) -> defaultdict[Key, Sums]:
    found = defaultdict[Key, Sums](Sums)
    for id in {key.experiment_id for key in keys}:
        _, arms, arm_ids, metrics = map(
            set, zip(*(key for key in keys if key.experiment_id == id), strict=True)
        )
        for *key, body in _SOME.rows(connection, id=id, arms=arms, arm_ids=arm_ids, metrics=metrics):
            found[Key(*key)] = unpacked(body)
    return found


def add(connection: Connection, amounts: Mapping[Key, Sums]) -> None:
    stored = read(connection, amounts)
    rows = [(*key[:3], packed(stored[key].add(own)), key.metric) for key, own in amounts.items()]
    upsert_rows(connection, sums, rows, "body = excluded.body")


def put(connection: Connection, key: Key, totals: Sums) -> None:
    upsert_rows(connection, sums, [(*key[:3], packed(totals), key.metric)], "body = excluded.body")


def drop_open_arms(connection: Connection, experiment_id: int, names: Collection[str]) -> None:
    named = (sums.c.experiment_id == experiment_id, among(sums.c.arm, "names"))
    connection.execute(delete(sums).where(*named), {"names": names})


def drop_lift(connection: Connection, experiment_id: int, metric: int | None = None) -> None:
    """By default, every metric's."""
    query = delete(sums).where(sums.c.experiment_id == experiment_id, sums.c.arm == "", sums.c.arm_id == 0)
    connection.execute(query if metric is None else query.where(sums.c.metric == metric))
