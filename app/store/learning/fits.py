"""A fit is what one arm has learned, and has yet to learn, of one metric. `worker/job.py` has its states.

Whatever changes one locks its experiment first.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, case, func, select, update

from app.store.engine import bulk
from app.store.engine.sql import Frequent, among
from app.store.log.rows import SampleCounts
from app.store.setup.experiments import SHARED, Experiment
from app.store.tables import arms, fits
from gmcp_bandit.metric import REWARD

# A shared fit's `fitted_shared`, while its effects rest on rewards that were corrected since.
INEXACT = -1


class FitKey(NamedTuple):
    arm_id: int
    metric: int = REWARD


class FitState(NamedTuple):
    """With its arm's experiment and name."""

    experiment_id: int
    name: str
    arm_id: int
    metric: int
    samples: int
    random_samples: int
    numbered: int
    last_sample: int
    stale_since: float | None
    epoch: int
    erased: bool
    wanted: int
    served: int
    fitted_numbered: int
    fitted_validations: int
    fitted_clock: int
    fitted_at: float | None
    error: str | None
    failed: int
    exact: int
    fitted_shared: int
    unreadable: int
    surplus: int

    @property
    def key(self) -> FitKey:
        return FitKey(self.arm_id, self.metric)

    @property
    def learnable(self) -> int:
        """How many samples a worker finds when it reads them all."""
        return self.samples - self.surplus

    @property
    def is_shared(self) -> bool:
        return self.name == SHARED

    @property
    def unfitted(self) -> int:
        return self.numbered - self.fitted_numbered

    @property
    def stale(self) -> bool:
        return self.unfitted > 0 or self.wanted > self.served


class Growth(NamedTuple):
    """Samples just numbered for one arm."""

    arm: int
    added: int
    added_random: int
    added_surplus: int
    # Those of them that call for a refit.
    to_fit: int
    last: int
    since: float | None

    @classmethod
    def of(cls, experiment: Experiment, arm_id: int, added: SampleCounts, now: float) -> "Growth":
        # The paper's algorithm has no shared model.
        to_fit = (added.whole - added.surplus) * (arm_id != experiment.shared_id or experiment.spec.is_auto)
        return cls(
            arm_id, added.whole, added.random, added.surplus, to_fit, added.last, now if to_fit else None
        )


_ALL = select(arms.c.experiment_id, arms.c.name, fits).join_from(arms, fits)
_OF_METRIC = _ALL.where(fits.c.metric == bindparam("metric"))
_ONE = Frequent(_OF_METRIC.where(arms.c.id == bindparam("id")))
_OF_ARM = Frequent(_ALL.where(arms.c.id == bindparam("id")))
_OF_EXPERIMENT = _OF_METRIC.where(arms.c.experiment_id == bindparam("id")).order_by(arms.c.id)
# In the order of `Growth`.
_GROWN = [
    fits.c[name]
    for name in ("arm_id", "samples", "random_samples", "surplus", "numbered", "last_sample", "stale_since")
]
_GROW = (
    "samples = fits.samples + given.samples, numbered = fits.numbered + given.numbered, "
    "random_samples = fits.random_samples + given.random_samples, surplus = fits.surplus + given.surplus, "
    "last_sample = CASE WHEN fits.last_sample < given.last_sample THEN given.last_sample "
    "ELSE fits.last_sample END, stale_since = coalesce(fits.stale_since, given.stale_since)"
)


def get(connection: Connection, arm_id: int, metric: int = REWARD) -> FitState | None:
    return next(map(FitState._make, _ONE.rows(connection, id=arm_id, metric=metric)), None)


def of_arm(connection: Connection, arm_id: int) -> dict[int, FitState]:
    """By metric."""
    return {fit.metric: fit for fit in map(FitState._make, _OF_ARM.rows(connection, id=arm_id))}


def of_experiment(connection: Connection, id: int, metric: int = REWARD) -> list[FitState]:
    return [FitState(*row) for row in connection.execute(_OF_EXPERIMENT, {"id": id, "metric": metric})]


def stale(connection: Connection) -> list[FitState]:
    """The shared ones first, as the arms build on them."""
    stale = (fits.c.numbered > fits.c.fitted_numbered) | (fits.c.wanted > fits.c.served)
    query = _ALL.where(stale).order_by(arms.c.name != SHARED, fits.c.metric, fits.c.arm_id)
    return [FitState(*row) for row in connection.execute(query)]


def epochs(connection: Connection, arm_ids: Collection[int]) -> dict[FitKey, int]:
    """Of each of their fits, the one that it had reached when last made; 0 while another is wanted."""
    reached = case((fits.c.wanted > fits.c.served, 0), else_=fits.c.epoch)
    query = select(fits.c.arm_id, fits.c.metric, reached).where(among(fits.c.arm_id, "ids"))
    rows = connection.execute(query, {"ids": arm_ids}) if arm_ids else ()
    return {FitKey(arm_id, metric): epoch for arm_id, metric, epoch in rows}


def change(connection: Connection, fit: FitState, **values: Any) -> None:
    bulk.update_row(connection, fits.c.arm_id, fit.arm_id, values, only=f"fits.metric = {fit.metric:d}")


def grow(connection: Connection, growth: Sequence[Growth], metric: int = REWARD) -> None:
    bulk.update_rows(connection, _GROWN, growth, _GROW, only=f"fits.metric = {metric:d}")


def resize(connection: Connection, arm_id: int, by: SampleCounts, metric: int = REWARD) -> None:
    """For samples that were erased or moved."""
    values = {
        "samples": fits.c.samples + by.whole,
        "random_samples": fits.c.random_samples + by.random,
        "surplus": fits.c.surplus + by.surplus,
        "last_sample": case((fits.c.last_sample < by.last, by.last), else_=fits.c.last_sample),
    }
    connection.execute(update(fits).where(fits.c.arm_id == arm_id, fits.c.metric == metric).values(values))


def want(
    connection: Connection,
    arm_ids: Collection[int],
    now: float,
    from_scratch: bool = False,
    exactly: bool = False,
    erased: bool = False,
    metric: int = REWARD,
) -> None:
    if arm_ids:
        values: dict[str, Any] = {
            "wanted": fits.c.wanted + 1,
            "epoch": fits.c.epoch + int(from_scratch),
            "stale_since": func.coalesce(fits.c.stale_since, now),
        }
        values |= {"exact": fits.c.wanted + 1} if exactly else {}
        values |= {"erased": True} if erased else {}
        own = among(fits.c.arm_id, "ids"), fits.c.metric == metric
        connection.execute(update(fits).where(*own).values(values), {"ids": arm_ids})
