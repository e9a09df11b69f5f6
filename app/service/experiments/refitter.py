"""Wait until the models hold every sample acknowledged so far."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.context import Context, find, unknown_experiment
from app.service.experiments.catalog import Catalog, Served
from app.service.experiments.erasure import expire
from app.service.outcomes.windows import close_windows
from app.service.steering.pricer import set_prices
from app.service.steering.requests import RecentRequests
from app.store.learning import fits, models, workers
from app.store.learning.fits import FitKey, FitState
from app.store.setup import experiments, metrics
from app.store.setup.experiments import Experiment
from gmcp_bandit.errors import UnavailableError, quoted

_PATIENCE_SECONDS = 900.0
# A worker that is just starting has this long to show itself.
_NO_WORKER_SECONDS = 15.0


class _Fits(NamedTuple):
    """One metric's."""

    view: Experiment
    every: list[FitState]
    shared: FitState
    # The serial of its newest cross-validation.
    validations: int


class Refitter:
    def __init__(self, context: Context, catalog: Catalog, request: Callable[[Iterable[int]], None]) -> None:
        self._context, self._catalog, self._request = context, catalog, request

    async def refit(self, name: str) -> Served:
        """First the shared model, then each arm with that, then each with what the others just learned.

        After that the models depend on the samples alone, not on when each arm was fitted. Prices come last.
        """
        await asyncio.to_thread(self._settle_log, name)
        for is_behind in (_shared_is_behind, _behind_own_samples, _behind_other_arms):
            targets = await asyncio.to_thread(self._ask, name, is_behind)
            started = seen_worker = time.monotonic()
            while targets:
                await asyncio.sleep(min(0.5, 0.005 + (time.monotonic() - started) / 8))
                targets, working = await asyncio.to_thread(self._unserved, name, targets)
                seen_worker = time.monotonic() if working else seen_worker
                if targets and time.monotonic() - seen_worker > _NO_WORKER_SECONDS:
                    raise UnavailableError("no_worker", "no worker is running; start `gmcp worker`")
                if targets and time.monotonic() - started > _PATIENCE_SECONDS:
                    raise UnavailableError(
                        "refit_pending", "the refit is still running; ask again to keep waiting"
                    )
        return await asyncio.to_thread(self._serve, name)

    def _settle_log(self, name: str) -> None:
        with self._context.database.read() as connection:
            experiment = find(connection, name)
        close_windows(self._context, experiment.id)
        expire(self._context, experiment)

    def _ask(self, name: str, is_behind: Callable[[_Fits, FitState], bool]) -> dict[FitKey, int]:
        targets = dict[FitKey, int]()
        with self._context.database.write() as connection:
            for own in _fits_of(connection, find(connection, name, lock=True)):
                behind = [fit for fit in own.every if is_behind(own, fit)]
                targets |= {fit.key: fit.wanted + 1 for fit in behind}
                ids = [fit.arm_id for fit in behind]
                fits.want(connection, ids, self._context.now(), exactly=True, metric=own.view.metric)
        self._request({key.arm_id for key in targets})
        return targets

    def _unserved(self, name: str, targets: dict[FitKey, int]) -> tuple[dict[FitKey, int], bool]:
        with self._context.database.read() as connection:
            experiment = find(connection, name)
            found = [
                fit
                for metric in sorted({key.metric for key in targets})
                for fit in fits.of_experiment(connection, experiment.id, metric)
                if fit.key in targets
            ]
            if not found:
                raise unknown_experiment(name)
            behind = [fit for fit in found if fit.served < targets[fit.key]]
            if behind and all(fit.failed >= targets[fit.key] for fit in behind):
                raise _failure(metrics.numbered(connection, experiment, behind[0].metric), behind[0])
            working = bool(workers.alive(connection, self._context.now()))
        return {fit.key: targets[fit.key] for fit in behind}, working

    def _serve(self, name: str) -> Served:
        if (served := self._catalog.load(name)).policy.spec.is_steered:
            set_prices(self._context, served, RecentRequests(served.experiment.id), insist=True)
        with self._context.database.write() as connection:
            experiment = find(connection, name, lock=True)
            # A server is several processes; this makes each load the models before it decides again.
            experiments.change(connection, experiment.id, revision=experiment.revision + 1)
        return self._catalog.load(name)


def _fits_of(connection: Connection, experiment: Experiment) -> Iterator[_Fits]:
    """Those of a removed metric too, which may have an erasure to take up."""
    for view in metrics.views(connection, experiment, removed_too=True).values():
        if found := fits.of_experiment(connection, view.id, view.metric):
            marks = models.validation_marks(connection, view.id, view.metric).values()
            shared = next(fit for fit in found if fit.is_shared)
            yield _Fits(view, found, shared, max((mark.serial for mark in marks), default=0))


def _failure(view: Experiment, fit: FitState) -> UnavailableError:
    which = f"arm {quoted(fit.name)}" if fit.name else "the shared model"
    which += f" for the metric {quoted(view.metric_name)}" if view.metric else ""
    return UnavailableError(
        "refit_failed",
        f"the fit of {which} failed with {fit.error}; "
        "it keeps its last model, and the worker's log has the details",
    )


def _shared_is_behind(own: _Fits, fit: FitState) -> bool:
    is_inexact = own.view.spec.is_auto and fit.samples > 0 and fit.fitted_shared <= 0
    return fit.is_shared and (fit.stale or is_inexact)


def _behind_own_samples(own: _Fits, fit: FitState) -> bool:
    behind_shared = own.view.spec.is_auto and fit.samples > 0 and fit.fitted_shared < own.shared.fitted_shared
    return not fit.is_shared and (fit.stale or behind_shared)


def _behind_other_arms(own: _Fits, fit: FitState) -> bool:
    if fit.is_shared or not fit.samples:
        return False
    if not own.view.spec.is_auto:
        return fit.fitted_clock < own.view.samples_seen
    return fit.fitted_validations < own.validations
