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
from app.store.tables import arms

# The shared row's `fitted_shared`, while its effects rest on rewards that were corrected since.
INEXACT = -1


class FitState(NamedTuple):
    arm_id: int
    experiment_id: int
    name: str
    joined_at: int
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


_ALL = select(arms)
_ONE = Frequent(_ALL.where(arms.c.id == bindparam("id")))
_OF_EXPERIMENT = _ALL.where(arms.c.experiment_id == bindparam("id")).order_by(arms.c.id)
# In the order of `Growth`.
_GROWN = [
    arms.c[name]
    for name in ("id", "samples", "random_samples", "surplus", "numbered", "last_sample", "stale_since")
]
_GROW = (
    "samples = arms.samples + given.samples, numbered = arms.numbered + given.numbered, "
    "random_samples = arms.random_samples + given.random_samples, surplus = arms.surplus + given.surplus, "
    "last_sample = CASE WHEN arms.last_sample < given.last_sample THEN given.last_sample "
    "ELSE arms.last_sample END, stale_since = coalesce(arms.stale_since, given.stale_since)"
)


def get(connection: Connection, arm_id: int) -> FitState | None:
    return next(map(FitState._make, _ONE.rows(connection, id=arm_id)), None)


def of_experiment(connection: Connection, id: int) -> list[FitState]:
    return [FitState(*row) for row in connection.execute(_OF_EXPERIMENT, {"id": id})]


def stale(connection: Connection) -> list[FitState]:
    """The shared rows first, as the arms build on them."""
    stale = (arms.c.numbered > arms.c.fitted_numbered) | (arms.c.wanted > arms.c.served)
    query = select(arms).where(stale).order_by(arms.c.name != SHARED, arms.c.id)
    return [FitState(*row) for row in connection.execute(query)]


def epochs(connection: Connection, arm_ids: Collection[int]) -> dict[int, int]:
    """Of each, the one that its last fit had reached; 0 while another fit is wanted."""
    reached = case((arms.c.wanted > arms.c.served, 0), else_=arms.c.epoch)
    query = select(arms.c.id, reached).where(among(arms.c.id, "ids"))
    return dict(connection.execute(query, {"ids": arm_ids}).all()) if arm_ids else {}


def change(connection: Connection, id: int, **values: Any) -> None:
    bulk.update_row(connection, arms.c.id, id, values)


def grow(connection: Connection, growth: Sequence[Growth]) -> None:
    bulk.update_rows(connection, _GROWN, growth, _GROW)


def resize(connection: Connection, id: int, by: SampleCounts) -> None:
    """For samples that were erased or moved."""
    values = {
        "samples": arms.c.samples + by.whole,
        "random_samples": arms.c.random_samples + by.random,
        "surplus": arms.c.surplus + by.surplus,
        "last_sample": case((arms.c.last_sample < by.last, by.last), else_=arms.c.last_sample),
    }
    connection.execute(update(arms).where(arms.c.id == id).values(values))


def want(
    connection: Connection,
    arm_ids: Collection[int],
    now: float,
    from_scratch: bool = False,
    exactly: bool = False,
    erased: bool = False,
) -> None:
    if arm_ids:
        values: dict[str, Any] = {
            "wanted": arms.c.wanted + 1,
            "epoch": arms.c.epoch + int(from_scratch),
            "stale_since": func.coalesce(arms.c.stale_since, now),
        }
        values |= {"exact": arms.c.wanted + 1} if exactly else {}
        values |= {"erased": True} if erased else {}
        connection.execute(update(arms).where(among(arms.c.id, "ids")).values(values), {"ids": arm_ids})
