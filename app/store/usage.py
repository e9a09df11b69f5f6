"""What has been taken from arms' stocks and from the burn-in. It is read from the running counts."""

from collections import Counter
from collections.abc import Collection

from sqlalchemy import Connection, bindparam, func, select, text

from app.store import open_arms
from app.store.sql import among
from app.store.tables import arms, tallies
from app.store.tallies import add

# A decision is counted by its mode once it is shown. These count the deferred ones until then, and those
# that an export brought; by whether they were the holdout's.
RESERVED = {False: "reserved", True: "reserved_holdout"}
_BY_BANDIT = ("random", "screened", "whole", RESERVED[False])
_WHILE_OPEN = "given_while_open"
_ALL = (*_BY_BANDIT, "holdout", RESERVED[True], _WHILE_OPEN)

_MINE = (tallies.c.experiment_id == bindparam("id"), among(tallies.c.name, "names"))
_GIVEN = (
    select(tallies.c.arm_id, func.sum(tallies.c.value))
    .where(*_MINE, among(tallies.c.arm_id, "arms"))
    .group_by(tallies.c.arm_id)
)
_DRAWN = select(func.sum(tallies.c.value)).where(*_MINE)
_LOCK = text("SELECT pg_advisory_xact_lock(:space, :id)")


def lock(connection: Connection, experiment_ids: Collection[int]) -> None:
    """Until commit, for whoever takes from them. The experiment's own lock would wait for feedback."""
    for id in sorted(experiment_ids) if connection.dialect.name == "postgresql" else ():
        connection.execute(_LOCK, {"space": int.from_bytes(b"gmcp"), "id": id})


def given(connection: Connection, experiment_id: int, arm_ids: Collection[int]) -> Counter[int]:
    rows = (
        connection.execute(_GIVEN, {"id": experiment_id, "names": _ALL, "arms": arm_ids}) if arm_ids else ()
    )
    return Counter({id: round(count) for id, count in rows})


def carry_over(connection: Connection, experiment_id: int, names: Collection[str]) -> None:
    """These arms have just been registered. What they got as open arms stays taken from their stocks."""
    before = open_arms.named(connection, experiment_id, names)
    query = select(arms.c.name, arms.c.id).where(
        arms.c.experiment_id == experiment_id, among(arms.c.name, "names")
    )
    rows = connection.execute(query, {"names": list(before)}).all() if before else ()
    add(connection, {(experiment_id, id, _WHILE_OPEN): before[name].given for name, id in rows})


def drawn(connection: Connection, experiment_id: int) -> int:
    return round(connection.scalar(_DRAWN, {"id": experiment_id, "names": _BY_BANDIT}) or 0)
