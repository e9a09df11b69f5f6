"""Published models, their versions, and what workers share in order to fit them."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from itertools import accumulate
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, bindparam, delete, exists, func, insert, or_, select

from app.store.engine.bulk import insert_rows, update_rows
from app.store.engine.sql import among
from app.store.learning import prices
from app.store.learning.fits import FitState
from app.store.tables import arms, cross_validations, models, sketches, versions
from gmcp_bandit.data import sketch
from gmcp_bandit.metric import REWARD

RECENT_VERSIONS = 100
HOURLY_VERSIONS = 48
# Of one metric's models that were replaced. The pinned version's come on top.
KEPT_BYTES = 256 << 20


class Stamp(NamedTuple):
    """Names one model: a version brings just one. The time tells it from its namesake before a restore."""

    arm_id: int
    version: int
    created_at: float
    metric: int = REWARD


class Version(NamedTuple):
    """It holds the models of all metrics. `learned` counts the reward's samples."""

    version: int
    learned: int
    created_at: float


class ValidationMark(NamedTuple):
    arm_id: int
    serial: int
    epoch: int


def _within(version: ColumnElement[int]) -> ColumnElement[bool]:
    return (models.c.version <= version) & or_(models.c.replaced_by.is_(None), models.c.replaced_by > version)


_STAMPS = select(models.c.arm_id, models.c.version, models.c.created_at, models.c.metric).where(
    models.c.experiment_id == bindparam("id"),
    models.c.version > bindparam("since"),
    _within(bindparam("at")),
    models.c.metric == bindparam("metric"),
)
_BODIES = select(models.c.arm_id, models.c.body).where(
    models.c.experiment_id == bindparam("id"), among(models.c.version, "versions")
)
_VERSIONS = select(versions.c.version, versions.c.learned, versions.c.created_at).where(
    versions.c.experiment_id == bindparam("id")
)
_VERSION = _VERSIONS.where(versions.c.version == bindparam("at"))
_SIZE = func.length(models.c.body)
_REPLACED = select(models.c.metric, models.c.version, models.c.replaced_by, _SIZE).where(
    models.c.experiment_id == bindparam("id"), models.c.replaced_by.is_not(None)
)
_BROUGHT = select(models.c.version, models.c.metric).where(models.c.experiment_id == bindparam("id"))
_MARKS = (
    select(arms.c.name, cross_validations.c.arm_id, cross_validations.c.serial, cross_validations.c.epoch)
    .join_from(cross_validations, arms, arms.c.id == cross_validations.c.arm_id)
    .where(
        cross_validations.c.experiment_id == bindparam("id"),
        cross_validations.c.metric == bindparam("metric"),
    )
)
_OF_FITS = among(cross_validations.c.arm_id, "ids"), cross_validations.c.metric == bindparam("of")
_VALIDATIONS = select(cross_validations.c.arm_id, cross_validations.c.body).where(*_OF_FITS)


def publish(connection: Connection, fit: FitState, stamp: Stamp, learned: int, body: bytes) -> None:
    update_rows(
        connection,
        [models.c.arm_id, models.c.version],
        [(stamp.arm_id, stamp.version)],
        "replaced_by = given.version",
        only=f"models.metric = {fit.metric:d} AND models.replaced_by IS NULL",
    )
    row = fit.arm_id, fit.metric, stamp.version, fit.experiment_id, None, stamp.created_at, body
    insert_rows(connection, models, [row])
    insert_rows(connection, versions, [(fit.experiment_id, stamp.version, learned, stamp.created_at)])


def stamps(
    connection: Connection, experiment_id: int, at: int, since: int = 0, metric: int = REWARD
) -> list[Stamp]:
    """The models of version `at` that were published after version `since`."""
    rows = connection.execute(_STAMPS, {"id": experiment_id, "at": at, "since": since, "metric": metric})
    return [Stamp(*row) for row in rows]


def bodies(connection: Connection, experiment_id: int, wanted: Collection[Stamp]) -> dict[int, bytes]:
    """Those of one metric, by arm id."""
    if not wanted:
        return {}
    rows = connection.execute(_BODIES, {"id": experiment_id, "versions": [stamp.version for stamp in wanted]})
    return dict(rows.all())


def newest_body(connection: Connection, arm_id: int, metric: int, after: int) -> tuple[int, bytes] | None:
    """A fit's newest model with its version, if that is later than `after`."""
    query = select(models.c.version, models.c.body).where(
        models.c.arm_id == arm_id, models.c.metric == metric, models.c.version > after
    )
    row = connection.execute(query.order_by(models.c.version.desc()).limit(1)).first()
    return (row[0], row[1]) if row else None


def version(connection: Connection, experiment_id: int, at: int) -> Version | None:
    row = connection.execute(_VERSION, {"id": experiment_id, "at": at}).first()
    return Version(*row) if row else None


def kept_versions(connection: Connection, experiment_id: int) -> list[Version]:
    """Newest first."""
    return [
        Version(*row)
        for row in connection.execute(_VERSIONS.order_by(versions.c.version.desc()), {"id": experiment_id})
    ]


def replaced_bytes(connection: Connection, experiment_id: int) -> int:
    """Of the metric that has most."""
    query = _REPLACED.with_only_columns(func.sum(_SIZE)).group_by(models.c.metric)
    return int(max(connection.scalars(query, {"id": experiment_id}), default=0))


def prune(
    connection: Connection, experiment_id: int, pinned: int | None, since: float = 0.0, oldest: int = 0
) -> None:
    """Keep the newest and the pinned version; and if there is room, the recent ones and each hour's last.

    Of those, only the ones from the time `since` and from the version `oldest` on. The versions that
    brought a model, and a model of the reward, are also counted by themselves, so that none is crowded out.
    """
    kept = kept_versions(connection, experiment_id)
    young = [entry for entry in kept if entry.created_at >= since and entry.version >= oldest]
    brought = dict(connection.execute(_BROUGHT, {"id": experiment_id}).all())
    fitted = tuple(entry for entry in young if entry.version in brought)
    keep = {pinned, *(entry.version for entry in kept[:1])}
    for counted in {
        tuple(young),
        fitted,
        tuple(entry for entry in fitted if brought[entry.version] == REWARD),
    }:
        keep.update(_within_room(connection, experiment_id, _worth_keeping(counted)))
    if dropped := [entry.version for entry in kept if entry.version not in keep]:
        mine = versions.c.experiment_id == experiment_id
        connection.execute(delete(versions).where(mine, among(versions.c.version, "ids")), {"ids": dropped})
        used = exists().where(
            mine, versions.c.version >= models.c.version, versions.c.version < models.c.replaced_by
        )
        replaced = (models.c.experiment_id == experiment_id, models.c.replaced_by.is_not(None))
        connection.execute(delete(models).where(*replaced, ~used))
        prices.drop_unused(connection, experiment_id)


def _worth_keeping(newest_first: Sequence[Version]) -> set[int]:
    hourly = {entry.created_at // 3_600: entry.version for entry in reversed(newest_first)}
    recent = {entry.version for entry in newest_first[:RECENT_VERSIONS]}
    return recent.union(sorted(hourly.values())[-HOURLY_VERSIONS:])


def _within_room(connection: Connection, experiment_id: int, wanted: Collection[int]) -> list[int]:
    """The newest of these versions. A model counts once, for the newest that has it."""
    versions, sizes = sorted(wanted), defaultdict[int, Counter[int]](Counter)
    for metric, first, replaced_by, size in connection.execute(_REPLACED, {"id": experiment_id}):
        if (place := bisect_left(versions, replaced_by)) and versions[place - 1] >= first:
            sizes[metric][versions[place - 1]] += size
    versions.reverse()
    for own in sizes.values():
        del versions[sum(total <= KEPT_BYTES for total in accumulate(own[each] for each in versions)) :]
    return versions


def validation_marks(connection: Connection, experiment_id: int, metric: int) -> dict[str, ValidationMark]:
    """By the arm's name."""
    rows = connection.execute(_MARKS, {"id": experiment_id, "metric": metric})
    return {name: ValidationMark(*mark) for name, *mark in rows}


def validation_bodies(connection: Connection, arm_ids: Collection[int], metric: int) -> dict[int, bytes]:
    return dict(connection.execute(_VALIDATIONS, {"ids": arm_ids, "of": metric}).all()) if arm_ids else {}


def put_validation(connection: Connection, fit: FitState, serial: int, body: bytes) -> None:
    drop_validations(connection, [fit.arm_id], fit.metric)
    row = fit.arm_id, fit.metric, fit.experiment_id, serial, fit.epoch, body
    insert_rows(connection, cross_validations, [row])


def drop_validations(connection: Connection, arm_ids: Collection[int], metric: int = REWARD) -> None:
    connection.execute(delete(cross_validations).where(*_OF_FITS), {"ids": arm_ids, "of": metric})


def put_sketch(connection: Connection, fit: FitState, body: bytes) -> bool:
    """Store a fit's sketch of its feature names; false if it was there already."""
    mine = (sketches.c.arm_id == fit.arm_id) & (sketches.c.metric == fit.metric)
    if connection.scalar(select(sketches.c.body).where(mine)) == body:
        return False
    connection.execute(delete(sketches).where(mine))
    connection.execute(insert(sketches), {"arm_id": fit.arm_id, "metric": fit.metric, "body": body})
    return True


def count_features(connection: Connection, experiment_id: int, metric: int) -> int:
    """How many names the sketches of a metric's fits have between them."""
    own = (
        select(sketches.c.arm_id, func.substr(sketches.c.body, 1, sketch.HEAD_BYTES))
        .join(arms, arms.c.id == sketches.c.arm_id)
        .where(arms.c.experiment_id == experiment_id, sketches.c.metric == metric)
    )
    # SQLite makes nothing of an empty blob's part.
    heads = {arm_id: head or b"" for arm_id, head in connection.execute(own).all()}
    rest = own.with_only_columns(sketches.c.body).where(among(sketches.c.arm_id, "ids"))
    whole = connection.scalars(rest, {"ids": ids}) if (ids := sketch.cut_too_soon(heads)) else ()
    return sketch.distinct([*heads.values(), *whole])
