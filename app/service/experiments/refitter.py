"""Wait until the models hold every sample acknowledged so far."""

import asyncio
import time
from collections.abc import Callable, Iterable

from app.service.context import Context, find, unknown_experiment
from app.service.experiments.catalog import Catalog, Served
from app.service.experiments.erasure import expire
from app.service.outcomes.windows import close_windows
from app.store.learning import fits, workers
from app.store.learning.fits import FitState
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.errors import UnavailableError, quoted

_PATIENCE_SECONDS = 900.0
# A worker that is just starting has this long to show itself.
_NO_WORKER_SECONDS = 15.0


class Refitter:
    def __init__(self, context: Context, catalog: Catalog, request: Callable[[Iterable[int]], None]) -> None:
        self._context, self._catalog, self._request = context, catalog, request

    async def refit(self, name: str) -> Served:
        """First the shared model, then each arm with that, then each with what the others just learned.

        After that the models depend on the samples alone, not on when each arm was fitted.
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

    def _ask(self, name: str, is_behind: Callable[[Experiment, FitState, FitState], bool]) -> dict[int, int]:
        with self._context.database.write() as connection:
            experiment = find(connection, name, lock=True)
            found = fits.of_experiment(connection, experiment.id)
            shared = next(fit for fit in found if fit.is_shared)
            targets = {fit.arm_id: fit.wanted + 1 for fit in found if is_behind(experiment, shared, fit)}
            fits.want(connection, list(targets), self._context.now(), exactly=True)
        self._request(targets)
        return targets

    def _unserved(self, name: str, targets: dict[int, int]) -> tuple[dict[int, int], bool]:
        with self._context.database.read() as connection:
            found = [
                fit
                for fit in fits.of_experiment(connection, find(connection, name).id)
                if fit.arm_id in targets
            ]
            working = bool(workers.alive(connection, self._context.now()))
        if not found:
            raise unknown_experiment(name)
        behind = [fit for fit in found if fit.served < targets[fit.arm_id]]
        if behind and all(fit.failed >= targets[fit.arm_id] for fit in behind):
            raise UnavailableError(
                "refit_failed",
                f"the fit of {f'arm {quoted(behind[0].name)}' if behind[0].name else 'the shared model'} "
                f"failed with {behind[0].error}; "
                "it keeps its last model, and the worker's log has the details",
            )
        return {fit.arm_id: targets[fit.arm_id] for fit in behind}, working

    def _serve(self, name: str) -> Served:
        with self._context.database.write() as connection:
            experiment = find(connection, name, lock=True)
            # A server is several processes; this makes each load the models before it decides again.
            experiments.change(connection, experiment.id, revision=experiment.revision + 1)
        return self._catalog.load(name)


def _shared_is_behind(experiment: Experiment, shared: FitState, fit: FitState) -> bool:
    is_inexact = experiment.spec.is_auto and fit.samples > 0 and fit.fitted_shared <= 0
    return fit.is_shared and (fit.stale or is_inexact)


def _behind_own_samples(experiment: Experiment, shared: FitState, fit: FitState) -> bool:
    behind_shared = experiment.spec.is_auto and fit.samples > 0 and fit.fitted_shared < shared.fitted_shared
    return not fit.is_shared and (fit.stale or behind_shared)


def _behind_other_arms(experiment: Experiment, shared: FitState, fit: FitState) -> bool:
    if fit.is_shared or not fit.samples:
        return False
    if not experiment.spec.is_auto:
        return fit.fitted_clock < experiment.samples_seen
    return fit.fitted_validations < experiment.validations
