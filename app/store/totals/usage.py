"""What has been taken from arms' stocks and from the burn-in. It is read from the running counts."""

from collections import Counter
from collections.abc import Collection, Mapping

from sqlalchemy import Connection, bindparam, exists, func, select, text

from app.store.engine.sql import among
from app.store.log.rows import DecisionRow
from app.store.tables import arms, decisions, loads, tallies
from app.store.totals import open_arms
from app.store.totals.tallies import add, totals

# A decision is counted by its mode once it is shown. These count the deferred ones until then, and those
# that an export brought; by whether they were the holdout's.
RESERVED = {False: "reserved", True: "reserved_holdout"}
_BY_BANDIT = ("random", "screened", "whole", RESERVED[False])
_WHILE_OPEN = "given_while_open"
# What imports took that has no row, since it was erased here or at their source. By arm, and for the burn-in
# under the id DRAWN.
UNLOGGED, DRAWN = "imported_unlogged", 0
# What the decisions that were erased had taken, in the same form. Releases before 0.4 did not count it.
_BY_ERASED = "taken_by_erased"
_ALL = (*_BY_BANDIT, "holdout", RESERVED[True], _WHILE_OPEN, UNLOGGED)

_MINE = (tallies.c.experiment_id == bindparam("id"), among(tallies.c.name, "names"))
_GIVEN = (
    select(tallies.c.arm_id, func.sum(tallies.c.value))
    .where(*_MINE, among(tallies.c.arm_id, "arms"))
    .group_by(tallies.c.arm_id)
)
_DRAWN = select(func.sum(tallies.c.value)).where(
    _MINE[0], _MINE[1] | ((tallies.c.arm_id == DRAWN) & (tallies.c.name == UNLOGGED))
)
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


def keys_of(row: DecisionRow) -> tuple[int, ...]:
    """What it takes from, if a policy of ours decided it: its arm's stock, and the burn-in as DRAWN."""
    if row.model_version is None or row.mode == "observed":
        return ()
    return (row.arm_id,) if row.mode == "holdout" else (row.arm_id, DRAWN)


def add_unlogged(connection: Connection, experiment_id: int, counts: Mapping[int, float]) -> None:
    add(connection, {(experiment_id, key, UNLOGGED): count for key, count in counts.items()})


def give_back_unlogged(connection: Connection, experiment_id: int) -> None:
    found = totals(connection, experiment_id).items()
    add_unlogged(connection, experiment_id, {key: -count for (key, name), count in found if name == UNLOGGED})


def erased(connection: Connection, experiment_id: int, arm_ids: Collection[int]) -> Counter[int]:
    """What was taken by decisions that are no longer in the log, which this reads whole.

    It is below 0 for an open arm that was forgotten, and then registered.
    """
    uncounted = exists().where(loads.c.id == decisions.c.load_id, loads.c.state.in_(("loading", "abandoned")))
    # One that was given as an open arm may have been registered since.
    named = select(arms.c.id).where(arms.c.experiment_id == experiment_id, arms.c.name == decisions.c.arm)
    rows = select(func.coalesce(named.scalar_subquery(), decisions.c.arm_id).label("key"), decisions.c.mode)
    mine = (decisions.c.experiment_id == experiment_id, decisions.c.model_version.is_not(None), ~uncounted)
    logged = rows.where(*mine, decisions.c.mode != "observed").subquery()
    left = given(connection, experiment_id, arm_ids) + Counter({DRAWN: drawn(connection, experiment_id)})
    for arm_id, mode, count in connection.execute(select(logged, func.count()).group_by(*logged.c)):
        left.subtract({arm_id: count, DRAWN: count * (mode != "holdout")})
    return left


def note_erased(connection: Connection, experiment_id: int, rows: Collection[DecisionRow]) -> None:
    names = {row.arm for row in rows if row.arm is not None}
    query = select(arms.c.name, arms.c.id).where(
        arms.c.experiment_id == experiment_id, among(arms.c.name, "names")
    )
    ids = dict(connection.execute(query, {"names": names}).all()) if names else {}
    taken = Counter(key for row in rows for key in keys_of(row._replace(arm_id=ids.get(row.arm, row.arm_id))))
    add(connection, {(experiment_id, key, _BY_ERASED): count for key, count in taken.items()})


def noted_erased(connection: Connection, experiment_id: int) -> Counter[int]:
    """It grows as `erased` does, for as long as there is no new arm and no import."""
    found = totals(connection, experiment_id).items()
    return Counter({key: round(count) for (key, name), count in found if name == _BY_ERASED})
