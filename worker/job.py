"""The one job: bring one metric's arm or shared model up to date. It may run twice, late or on two workers.

A row of `fits` holds its state, as counters that only rise:

| State   | Holds when                     | Entered by                             | Left by            |
|---------|--------------------------------|----------------------------------------|--------------------|
| fresh   | none of the below              | a published fit                        | any of the below   |
| grown   | `numbered` > `fitted_numbered` | feedback, a closing window, an import  | a published fit    |
| wanted  | `wanted` > `served`            | /refit, erasure, a correction, the     | a published fit    |
|         |                                | clock, new options or shared effects;  | that did it all    |
|         |                                | a fit that postponed its heavy part    |                    |
| failing | `error` is set                 | a fit that raised; it stays stale      | a published fit    |
| erased  | `erased` is set                | erasure; new shared effects after one  | a fit begun since, |
|         |                                |                                        | dropping versions  |

Grown and wanted fits are stale, and get a job. In a new `epoch` the samples are amended, or else read
again. A fit that an erasure overtakes is still published, or a steady trickle of them would hold back
every model; the next one removes it.
"""

import logging
import math
import time
from collections.abc import Callable, Iterable
from enum import Enum, auto

from app.service.context import Context
from app.store.engine.codec import pack
from app.store.learning import amendments, fits, models
from app.store.learning.fits import INEXACT, FitKey, FitState
from app.store.setup import experiments, metrics
from app.store.setup.experiments import Experiment
from gmcp_bandit.errors import UnavailableError
from gmcp_bandit.metric import REWARD
from gmcp_bandit.training.learner import Progress
from worker.exchange import StoredValidations, SupersededError
from worker.memory import ArmMemory, Memory
from worker.publishing import Publication, publish, publish_failure, publish_sketch

_log = logging.getLogger(__name__)

# Work beyond these sizes goes to the slow lane, where it holds up no routine refit.
_QUICK_ROWS = 3_000
_QUICK_ENTRIES = 20_000
# Of samples that were put away, and must be gathered and fitted from cold.
_QUICK_BYTES = 2 << 20
# An arm that has grown by less than this share can wait for spare time, but not for long.
_NOTABLE_GROWTH = 0.03
_LONGEST_WAIT_SECONDS = 10.0


class Ending(Enum):
    FITTED = auto()
    NOTHING_TO_DO = auto()
    CAN_WAIT = auto()
    NEEDS_SLOW_LANE = auto()
    FAILED = auto()


class Job:
    def __init__(
        self,
        context: Context,
        memory: Memory,
        published: Callable[[Iterable[FitKey]], None],
        found: Callable[[Iterable[FitKey]], None] = lambda stale: None,
    ) -> None:
        """`published` hears of each new model, with the fits that it leaves stale.

        A request names only an arm, and gets the reward's job. `found` hears of its other stale fits.
        """
        self._context, self._memory, self._published, self._found = context, memory, published, found
        self._started_at = context.now()

    def run(
        self, arm_id: int, metric: int = REWARD, slow_lane: bool = True, spare_time: bool = True
    ) -> Ending:
        with self._context.database.read() as connection:
            fit = (of_arm := fits.of_arm(connection, arm_id)).pop(metric, None)
            if metric == REWARD:
                self._found([other.key for other in of_arm.values() if other.stale])
            experiment = experiments.get(connection, fit.experiment_id) if fit and fit.stale else None
            shared = fits.get(connection, experiment.shared_id, metric) if experiment else None
            if fit is None or experiment is None or shared is None:
                return Ending.NOTHING_TO_DO
            experiment = metrics.numbered(connection, experiment, metric)
        too_early = not fit.is_shared and self._is_about_to_change(shared) and fit.exact <= fit.served
        overdue = self._context.now() - (fit.stale_since or 0) > _LONGEST_WAIT_SECONDS
        if not (
            spare_time or overdue or fit.wanted > fit.served or fit.unfitted > _NOTABLE_GROWTH * fit.learnable
        ):
            return Ending.CAN_WAIT
        try:
            return self._refit(experiment, fit, slow_lane, too_early)
        except SupersededError:
            return Ending.NOTHING_TO_DO
        except UnavailableError:
            raise
        except Exception as error:
            fields = {"experiment": experiment.name, "arm": fit.name, "metric": experiment.metric_name}
            _log.exception("a fit failed", extra={"fields": fields})
            self._context.at_writer(publish_failure, fit, type(error).__name__)
            return Ending.FAILED

    def _is_about_to_change(self, shared: FitState) -> bool:
        """After a large load, an arm that is fitted before the shared model would be fitted twice."""
        waited = self._context.now() - max(shared.stale_since or 0, self._started_at)
        large = shared.unfitted > max(_QUICK_ROWS, shared.learnable / 2)
        return large and not shared.error and waited < 6 * _LONGEST_WAIT_SECONDS

    def _refit(self, experiment: Experiment, fit: FitState, slow_lane: bool, only_read: bool) -> Ending:
        started = time.perf_counter()
        if fit.is_shared and not experiment.spec.is_auto:
            self._context.at_writer(publish, experiment, fit, Publication(None), {})
            return Ending.NOTHING_TO_DO
        if only_read and fit.metric != REWARD:
            # Each look would gather its samples again.
            return Ending.CAN_WAIT
        held = self._memory.take(experiment, fit)
        if held.samples.bytes_away > _QUICK_BYTES and not slow_lane:
            self._memory.keep(fit.key, held)
            return Ending.NEEDS_SLOW_LANE
        held.take_back()
        if not self._amend(fit, held, slow_lane) or (held.backlog(fit) > _QUICK_ROWS and not slow_lane):
            self._memory.keep(fit.key, held)
            return Ending.NEEDS_SLOW_LANE
        held.read_new_rows(self._context.database, fit, experiment.spec.covariate_types)
        features = self._count_features(experiment, fit, held)
        if only_read:
            self._memory.keep(fit.key, held)
            return Ending.CAN_WAIT
        effort = math.inf if slow_lane else _QUICK_ENTRIES
        fitted = (
            self._fit_shared(experiment, fit, held, effort)
            if fit.is_shared
            else self._fit_arm(experiment, fit, held, features, effort)
        )
        if fitted.complete or (fitted.body and fit.unfitted):
            work = {"refits": 1, "refit_seconds": time.perf_counter() - started, "rows_read": held.rows_read}
            fitted = fitted._replace(unreadable=held.unreadable)
            self._published(self._context.at_writer(publish, experiment, fit, fitted, work))
            held.rows_read = 0
        self._memory.keep(fit.key, held)
        return Ending.FITTED if fitted.complete else Ending.NEEDS_SLOW_LANE

    def _amend(self, fit: FitState, held: ArmMemory, slow_lane: bool) -> bool:
        """False if that is for the slow lane: an erasure has every sample copied."""
        amended: amendments.Amended | None = {}
        if held.epoch < fit.epoch:
            with self._context.database.read() as connection:
                amended = amendments.since(connection, fit, held.epoch)
        if amended and None in amended.values() and len(held.samples) > _QUICK_ROWS and not slow_lane:
            return False
        held.amend(amended, fit.epoch, exactly=fit.exact > fit.served)
        return True

    def _fit_shared(
        self, experiment: Experiment, fit: FitState, held: ArmMemory, effort: float
    ) -> Publication:
        learner = held.trainer.shared
        complete = learner.checkpoint_effort() <= effort
        model = learner.refit({each.name for each in experiment.spec.arms}, complete)
        _, last = held.known.newest_shared(self._context, experiment)
        is_new = (model and pack(model.checkpoint)) != (last and pack(last.checkpoint))
        exactly_on = INEXACT if model and held.heavy_since < held.epoch else 0
        return Publication(pack(model) if model else None, complete, 0, exactly_on, is_new)

    def _fit_arm(
        self, experiment: Experiment, fit: FitState, held: ArmMemory, features: int, effort: float
    ) -> Publication:
        version, shared = 0, None
        if experiment.spec.is_auto:
            version, shared = held.known.newest_shared(self._context, experiment)
        validations, exactly = (
            StoredValidations(self._context, experiment, fit, held.known, held.heavy_since),
            fit.exact > fit.served,
        )
        progress = Progress(experiment.samples_seen, features, shared)
        refit = held.trainer.refit([fit.name], validations, progress, effort, exactly)
        if refit.failures:
            raise refit.failures[fit.name]
        complete, model = not refit.postponed, refit.models.get(fit.name)
        return Publication(
            pack(model) if model else None, complete, validations.serial, version * (exactly and complete)
        )

    def _count_features(self, experiment: Experiment, fit: FitState, held: ArmMemory) -> int:
        features = experiment.features
        if fit.metric != REWARD and experiment.spec.is_auto:
            # Only the paper's λ needs the count.
            return features
        held.update_sketch()
        if held.sketch != held.stored_sketch:
            features = self._context.at_writer(publish_sketch, experiment, fit, held.sketch)
            held.stored_sketch = held.sketch
        if fit.metric != REWARD:
            with self._context.database.read() as connection:
                features = models.count_features(connection, experiment.id, fit.metric)
        return held.samples.vector_width or features
