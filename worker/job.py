"""The one job: bring an arm or the shared model up to date. It may run twice, late or on two workers.

An arm's row holds its state, as counters that only rise:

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

Grown and wanted arms are stale, and get a job. In a new `epoch` the samples are amended, or else read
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
from app.store.learning import amendments
from app.store.setup import experiments
from app.store.setup.experiments import INEXACT, ArmState, Experiment
from gmcp_bandit.errors import UnavailableError
from gmcp_bandit.training.learner import Progress
from worker.exchange import StoredValidations, SupersededError
from worker.memory import ArmMemory, Memory
from worker.publishing import Publication, publish, publish_failure, publish_sketch

_log = logging.getLogger(__name__)

# Work beyond these sizes goes to the slow lane, where it holds up no routine refit.
_QUICK_ROWS = 3_000
_QUICK_ENTRIES = 20_000
# An arm that has grown by less than this share can wait for spare time, but not for long.
_NOTABLE_GROWTH = 0.03
_LONGEST_WAIT_SECONDS = 10.0


class Outcome(Enum):
    FITTED = auto()
    NOTHING_TO_DO = auto()
    CAN_WAIT = auto()
    NEEDS_SLOW_LANE = auto()
    FAILED = auto()


class Job:
    def __init__(self, context: Context, memory: Memory, published: Callable[[Iterable[int]], None]) -> None:
        """`published` hears of each new model, with the arms that it leaves stale."""
        self._context, self._memory, self._published = context, memory, published
        self._started_at = context.now()

    def run(self, arm_id: int, slow_lane: bool = True, spare_time: bool = True) -> Outcome:
        with self._context.database.read() as connection:
            arm = experiments.arm(connection, arm_id)
            experiment = experiments.get(connection, arm.experiment_id) if arm and arm.stale else None
            shared = experiments.arm(connection, experiment.shared_id) if experiment else None
        if arm is None or experiment is None or shared is None:
            return Outcome.NOTHING_TO_DO
        too_early = not arm.is_shared and self._is_about_to_change(shared) and arm.exact <= arm.served
        overdue = self._context.now() - (arm.stale_since or 0) > _LONGEST_WAIT_SECONDS
        if not (
            spare_time or overdue or arm.wanted > arm.served or arm.unfitted > _NOTABLE_GROWTH * arm.learnable
        ):
            return Outcome.CAN_WAIT
        try:
            return self._refit(experiment, arm, slow_lane, too_early)
        except SupersededError:
            return Outcome.NOTHING_TO_DO
        except UnavailableError:
            raise
        except Exception as error:
            _log.exception("a fit failed", extra={"fields": {"experiment": experiment.name, "arm": arm.name}})
            self._context.at_writer(publish_failure, arm, type(error).__name__)
            return Outcome.FAILED

    def _is_about_to_change(self, shared: ArmState) -> bool:
        """After a large load, an arm that is fitted before the shared model would be fitted twice."""
        waited = self._context.now() - max(shared.stale_since or 0, self._started_at)
        large = shared.unfitted > max(_QUICK_ROWS, shared.learnable / 2)
        return large and not shared.error and waited < 6 * _LONGEST_WAIT_SECONDS

    def _refit(self, experiment: Experiment, arm: ArmState, slow_lane: bool, only_read: bool) -> Outcome:
        started = time.perf_counter()
        if arm.is_shared and not experiment.spec.is_auto:
            self._context.at_writer(publish, experiment, arm, Publication(None), {})
            return Outcome.NOTHING_TO_DO
        held = self._memory.take(experiment, arm)
        if not self._amend(arm, held, slow_lane) or (held.backlog(arm) > _QUICK_ROWS and not slow_lane):
            self._memory.keep(arm.id, held)
            return Outcome.NEEDS_SLOW_LANE
        held.read_new_rows(self._context.database, arm, experiment.spec.covariate_types)
        features = self._count_features(experiment, arm, held)
        if only_read:
            self._memory.keep(arm.id, held)
            return Outcome.CAN_WAIT
        effort = math.inf if slow_lane else _QUICK_ENTRIES
        fitted = (
            self._fit_shared(experiment, arm, held, effort)
            if arm.is_shared
            else self._fit_arm(experiment, arm, held, features, effort)
        )
        if fitted.complete or (fitted.body and arm.unfitted):
            work = {"refits": 1, "refit_seconds": time.perf_counter() - started, "rows_read": held.rows_read}
            fitted = fitted._replace(unreadable=held.unreadable)
            self._published(self._context.at_writer(publish, experiment, arm, fitted, work))
            held.rows_read = 0
        self._memory.keep(arm.id, held)
        return Outcome.FITTED if fitted.complete else Outcome.NEEDS_SLOW_LANE

    def _amend(self, arm: ArmState, held: ArmMemory, slow_lane: bool) -> bool:
        """False if that is for the slow lane: an erasure has every sample copied."""
        amended: amendments.Amended | None = {}
        if held.epoch < arm.epoch:
            with self._context.database.read() as connection:
                amended = amendments.between(connection, arm.id, held.epoch, arm.epoch)
        if amended and None in amended.values() and len(held.samples) > _QUICK_ROWS and not slow_lane:
            return False
        held.amend(amended, arm.epoch, exactly=arm.exact > arm.served)
        return True

    def _fit_shared(
        self, experiment: Experiment, arm: ArmState, held: ArmMemory, effort: float
    ) -> Publication:
        learner = held.trainer.shared
        complete = learner.checkpoint_effort() <= effort
        model = learner.refit({each.name for each in experiment.spec.arms}, complete)
        _, last = held.known.newest_shared(self._context, experiment)
        is_new = (model and pack(model.checkpoint)) != (last and pack(last.checkpoint))
        exactly_on = INEXACT if model and held.heavy_since < held.epoch else 0
        return Publication(pack(model) if model else None, complete, 0, exactly_on, is_new)

    def _fit_arm(
        self, experiment: Experiment, arm: ArmState, held: ArmMemory, features: int, effort: float
    ) -> Publication:
        version, shared = 0, None
        if experiment.spec.is_auto:
            version, shared = held.known.newest_shared(self._context, experiment)
        validations, exactly = (
            StoredValidations(self._context, experiment, arm, held.known, held.heavy_since),
            arm.exact > arm.served,
        )
        progress = Progress(experiment.samples_seen, features, shared)
        refit = held.trainer.refit([arm.name], validations, progress, effort, exactly)
        if refit.failures:
            raise refit.failures[arm.name]
        complete, model = not refit.postponed, refit.models.get(arm.name)
        return Publication(
            pack(model) if model else None, complete, validations.serial, version * (exactly and complete)
        )

    def _count_features(self, experiment: Experiment, arm: ArmState, held: ArmMemory) -> int:
        features = experiment.features
        if held.sketch != held.stored_sketch:
            features = self._context.at_writer(publish_sketch, experiment, arm, held.sketch)
            held.stored_sketch = held.sketch
        return held.samples.vector_width or features
