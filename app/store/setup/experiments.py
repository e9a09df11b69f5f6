"""Experiments and their arms.

Whatever changes an experiment's samples, arms or models locks the experiment's row first.
"""

import secrets
import uuid
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from app.store.engine import bulk
from app.store.engine.sql import Frequent, among
from app.store.setup import specs
from app.store.tables import arms, decisions, deletions, experiments, fits, metrics
from gmcp_bandit import units
from gmcp_bandit.evaluation.scorecard import composites
from gmcp_bandit.guardrails import Guardrail
from gmcp_bandit.metric import REWARD, REWARD_NAME
from gmcp_bandit.options import Spec

# The name of the row that stands for all arms.
SHARED = ""
# An experiment that an import creates has this before its name until the import is whole.
UNBORN = "/"
RATIO = "ratio"


class Experiment(NamedTuple):
    """As one of its metrics sees it: the reward, unless it comes from `metrics.views`.

    To a further metric its own options and counters are the reward's, so the same code serves them all.
    """

    id: int
    uid: str
    name: str
    stored_spec: specs.Stored
    revision: int
    clock: int
    learned: int
    version: int
    pinned_version: int | None
    validations: int
    features: int
    vector_length: int | None
    created_at: float
    hidden: int
    comparison: int
    rule_changed_at: float | None
    oldest_version: int
    unit_keys: str
    surplus: int
    repeats: int
    watched: str | None
    has_clients: bool | None
    compared_since: float | None
    export_run: int | None
    shared_id: int
    metric: int = REWARD
    metric_name: str = REWARD_NAME
    # Earlier decisions are not compared.
    since: float = 0.0

    @property
    def samples_seen(self) -> int:
        """The paper's t."""
        return self.clock - self.hidden - self.surplus

    def digests(self, unit: str) -> list[str]:
        """All that the unit may be logged under. New rows get the first."""
        return [units.digest_of(key, unit) for key in self.unit_keys.split()]

    @property
    def spec(self) -> Spec:
        return self.stored_spec.parsed

    @property
    def guardrails(self) -> list[Guardrail]:
        """The experiment's, whichever metric's view this is."""
        return self.stored_spec._replace(metric=None).parsed.guardrails

    @property
    def version_in_use(self) -> int:
        return self.version if self.pinned_version is None else self.pinned_version


class ArmRow(NamedTuple):
    id: int
    experiment_id: int
    name: str
    joined_at: int

    @property
    def is_shared(self) -> bool:
        return self.name == SHARED


# In id order, so that two transactions never each hold a row that the other waits for.
_SHARED_ID = select(arms.c.id).where(arms.c.experiment_id == experiments.c.id, arms.c.name == SHARED)
_ALL = select(experiments, _SHARED_ID.scalar_subquery()).order_by(experiments.c.id)
_BY_ID = _ALL.where(among(experiments.c.id, "ids"))
_BY_NAME = _ALL.where(experiments.c.name == bindparam("name"))
_EVERY = Frequent(_ALL)
_LOCK = Frequent(_BY_ID.with_for_update(of=experiments, key_share=True))
_HOLD = Frequent(_BY_ID.with_for_update(of=experiments, read=True, key_share=True))
_OWNERS = select(decisions.c.experiment_id).where(among(decisions.c.id, "decision_ids"))
_LOCK_OWNERS = Frequent(
    _ALL.where(
        experiments.c.id.in_(
            _OWNERS.union(select(experiments.c.id).where(among(experiments.c.id, "ids")).correlate(None))
        )
    ).with_for_update(of=experiments, key_share=True)
)
_STAMP = Frequent(
    select(func.count(), func.max(experiments.c.id), func.sum(experiments.c.revision)).select_from(
        experiments
    )
)
_ARMS_OF = select(arms).where(arms.c.experiment_id == bindparam("id")).order_by(arms.c.id)
_ARM_NAMED = select(arms).where(arms.c.experiment_id == bindparam("id"), arms.c.name == bindparam("name"))
_NAMES = select(arms.c.id, arms.c.name).where(among(arms.c.id, "ids"))
_UNCHANGED = (
    "SELECT 1 FROM experiments JOIN ({}) AS seen(id, revision) USING (id, revision) "
    "FOR KEY SHARE OF experiments"
)


def _read(connection: Connection, rows: Callable[[], Iterable[Sequence[Any]]]) -> dict[int, Experiment]:
    """Without a lock or a snapshot, the options may change between the two queries, which then run again."""
    found = {}
    for id, uid, name, digest, *rest in list(rows()):
        if (spec := specs.read(connection, id, uid, digest)) is None:
            return _read(connection, rows)
        found[id] = Experiment(id, uid, name, spec, *rest)
    return found


def every(connection: Connection) -> list[Experiment]:
    found = _read(connection, lambda: _EVERY.rows(connection)).values()
    specs.forget_all_but({each.uid for each in found})
    return [each for each in found if not each.name.startswith(UNBORN)]


def stamp(connection: Connection) -> tuple[object, ...]:
    """It changes whenever an experiment is created, revised or deleted."""
    return tuple(_STAMP.rows(connection)[0])


def named(connection: Connection, name: str) -> Experiment | None:
    return next(iter(_read(connection, lambda: connection.execute(_BY_NAME, {"name": name})).values()), None)


def get(connection: Connection, id: int) -> Experiment | None:
    return _read(connection, lambda: connection.execute(_BY_ID, {"ids": [id]})).get(id)


def lock(connection: Connection, ids: Collection[int], shared: bool = False) -> dict[int, Experiment]:
    """Lock those that still exist until commit. A `shared` lock only holds off their deletion."""
    return _read(connection, lambda: (_HOLD if shared else _LOCK).rows(connection, ids=ids)) if ids else {}


def hold_off_decisions(connection: Connection, id: int) -> None:
    """Wait for those that are being committed. Later ones wait for this transaction, and see its revision."""
    connection.execute(select(experiments.c.id).where(experiments.c.id == id).with_for_update())


def revise(connection: Connection, ids: Collection[int]) -> None:
    """Make every process reload them before it decides again."""
    for id in sorted(ids):
        connection.execute(
            update(experiments).where(experiments.c.id == id).values(revision=experiments.c.revision + 1)
        )


def last_writes(connection: Connection, unchanged: Collection[Experiment]) -> AbstractContextManager[None]:
    """As `bulk.last_writes`. It takes the shared lock of those that must be `unchanged` in their revision."""
    seen = zip(*sorted((each.id, each.revision) for each in unchanged), strict=True)
    return bulk.last_writes(
        connection, _UNCHANGED, dict(zip((experiments.c.id, experiments.c.revision), seen, strict=False))
    )


def lock_owners(
    connection: Connection, decision_ids: Collection[str], ids: Collection[int] = ()
) -> dict[int, Experiment]:
    """Lock the experiments that hold these decisions, and those with these `ids`."""
    return _read(connection, lambda: _LOCK_OWNERS.rows(connection, decision_ids=decision_ids, ids=ids))


def create(connection: Connection, name: str, spec: Spec, now: float) -> Experiment:
    values = {"uid": uuid.uuid4().hex, "name": name, "spec_digest": "", "created_at": now}
    values["unit_keys"] = secrets.token_hex(units.KEY_BYTES)
    id = connection.execute(insert(experiments).values(values).returning(experiments.c.id)).scalar_one()
    specs.write(connection, id, spec)
    named = {REWARD_NAME: spec.family} | families(spec)
    listed = [{"number": k, "name": name, "family": family} for k, (name, family) in enumerate(named.items())]
    connection.execute(insert(metrics).values(experiment_id=id), listed)
    _add_arms(connection, id, [*(arm.name for arm in spec.arms), SHARED], joined_at=0)
    return lock(connection, [id])[id]


def families(spec: Spec) -> dict[str, str]:
    """By further metric, as they are stored. A goal is compared as a ratio is."""
    return {name: own.family for name, own in spec.metrics.items()} | dict.fromkeys(composites(spec), RATIO)


def count(connection: Connection, view: Experiment, **values: int) -> None:
    """Set those counters that each metric has of its own."""
    if view.metric == REWARD:
        change(connection, view.id, **values)
    else:
        bulk.update_row(
            connection, metrics.c.experiment_id, view.id, values, only=f"metrics.number = {view.metric:d}"
        )


def change(connection: Connection, id: int, **values: Any) -> None:
    bulk.update_row(connection, experiments.c.id, id, values)


def begin_deletion(connection: Connection, id: int) -> None:
    """Delete an experiment and its models at once, and leave a note that its log must follow."""
    connection.execute(delete(experiments).where(experiments.c.id == id))
    connection.execute(insert(deletions).values(experiment_id=id))


def pending_deletions(connection: Connection) -> list[int]:
    return list(connection.scalars(select(deletions.c.experiment_id)))


def end_deletion(connection: Connection, id: int) -> None:
    connection.execute(delete(deletions).where(deletions.c.experiment_id == id))


def arms_of(connection: Connection, id: int) -> list[ArmRow]:
    return [ArmRow(*row) for row in connection.execute(_ARMS_OF, {"id": id})]


def arm_named(connection: Connection, experiment_id: int, name: str) -> ArmRow | None:
    row = connection.execute(_ARM_NAMED, {"id": experiment_id, "name": name}).first()
    return ArmRow(*row) if row else None


def arm_names(connection: Connection, experiment_id: int) -> dict[int, str]:
    query = select(arms.c.id, arms.c.name).where(arms.c.experiment_id == experiment_id).order_by(arms.c.id)
    return dict(connection.execute(query).all())


def names_of(connection: Connection, arm_ids: Collection[int]) -> dict[int, str]:
    return dict(connection.execute(_NAMES, {"ids": arm_ids}).all())


def add_arms(connection: Connection, experiment: Experiment, names: Sequence[str]) -> None:
    if names:
        _add_arms(connection, experiment.id, names, experiment.samples_seen)


def _add_arms(connection: Connection, id: int, names: Sequence[str], joined_at: int) -> None:
    """Each with a fit for every metric."""
    connection.execute(
        insert(arms), [{"experiment_id": id, "name": name, "joined_at": joined_at} for name in names]
    )
    new = select(arms.c.id, metrics.c.number).where(
        arms.c.experiment_id == id,
        metrics.c.experiment_id == arms.c.experiment_id,
        metrics.c.family != RATIO,
        among(arms.c.name, "names"),
    )
    connection.execute(insert(fits).from_select(["arm_id", "metric"], new.params(names=names)))
