"""The one job: bring an arm up to date. It may run twice, late or on two workers at once.

An arm's row holds its state, as counters that only rise:

| State   | Holds when                      | Entered by                              | Left by           |
|---------|---------------------------------|-----------------------------------------|-------------------|
| fresh   | none of the below               | a published fit                         | any of the below  |
| grown   | `numbered` > `fitted_numbered`  | feedback, a closing window, an import   | a published fit   |
| wanted  | `wanted` > `served`             | /refit, erasure, new options, the clock;| a published fit   |
|         |                                 | a fit that postponed its heavy part     | that did it all   |
| failing | `error` is set                  | a fit that raised; it stays stale       | a published fit   |
| erased  | `erased` is set                 | erasure, which also raises `epoch`      | a published fit,  |
|         |                                 |                                         | dropping versions |

Grown and wanted arms are stale, and get a job. One begun in an earlier `epoch` is thrown away.
"""

import logging
import math
import time
from collections.abc import Callable
from enum import Enum, auto

from app.service.context import Context
from app.store import experiments, models, tallies
from app.store.codec import pack
from app.store.experiments import ArmState, Experiment
from app.store.models import Stamp
from gmcp_bandit.data import sketch
from gmcp_bandit.errors import UnavailableError
from gmcp_bandit.model import ArmModel
from worker.locking import SupersededError, lock_arm
from worker.memory import ArmMemory, Memory
from worker.validations import StoredValidations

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
    def __init__(self, context: Context, memory: Memory, published: Callable[[], None]) -> None:
        self._context, self._memory, self._published = context, memory, published

    def run(self, arm_id: int, slow_lane: bool = True, spare_time: bool = True) -> Outcome:
        with self._context.database.read() as connection:
            arm = experiments.arm(connection, arm_id)
            experiment = experiments.get(connection, arm.experiment_id) if arm else None
        if arm is None or experiment is None or not arm.stale:
            return Outcome.NOTHING_TO_DO
        overdue = self._context.now() - (arm.stale_since or 0) > _LONGEST_WAIT_SECONDS
        if not (
            spare_time or overdue or arm.wanted > arm.served or arm.unfitted > _NOTABLE_GROWTH * arm.samples
        ):
            return Outcome.CAN_WAIT
        try:
            return self._refit(experiment, arm, slow_lane)
        except SupersededError:
            return Outcome.NOTHING_TO_DO
        except UnavailableError:
            raise
        except Exception as error:
            _log.exception("a fit failed", extra={"fields": {"experiment": experiment.name, "arm": arm.name}})
            with self._context.database.write() as connection:
                if experiments.lock(connection, [experiment.id]):
                    experiments.change_arm(connection, arm.id, error=type(error).__name__, failed=arm.wanted)
                    tallies.add(connection, {(experiment.id, arm.id, "failed_fits"): 1})
            return Outcome.FAILED

    def _refit(self, experiment: Experiment, arm: ArmState, slow_lane: bool) -> Outcome:
        started, capacity = time.perf_counter(), experiment.spec.max_samples_per_arm
        held = self._memory.take(experiment, arm)
        backlog = arm.numbered - held.numbered if held.cursor else min(arm.samples, capacity)
        if backlog > _QUICK_ROWS and not slow_lane:
            self._memory.keep(arm.id, held)
            return Outcome.NEEDS_SLOW_LANE
        held.read_new_rows(self._context.database, arm, capacity)
        features = self._count_features(experiment, arm, held)
        validations = StoredValidations(self._context, arm, held.validations, experiment.validations)
        effort = math.inf if slow_lane else _QUICK_ENTRIES
        refit = held.trainer.refit([arm.name], validations, experiment.clock, features, effort)
        if refit.failures:
            raise refit.failures[arm.name]
        complete = not refit.postponed
        if refit.models and (complete or arm.unfitted):
            work = {"refits": 1, "refit_seconds": time.perf_counter() - started, "rows_read": held.rows_read}
            self._publish(experiment, arm, refit.models[arm.name], complete, validations.serial, work)
            held.rows_read = 0
        self._memory.keep(arm.id, held)
        return Outcome.FITTED if complete else Outcome.NEEDS_SLOW_LANE

    def _count_features(self, experiment: Experiment, arm: ArmState, held: ArmMemory) -> int:
        features = experiment.features
        if held.sketch != held.stored_sketch:
            with self._context.database.write() as connection:
                current, _ = lock_arm(connection, arm)
                if models.put_sketch(connection, arm.id, held.sketch):
                    features = sketch.distinct(models.all_sketches(connection, experiment.id))
                    if features != current.features:
                        experiments.change(connection, experiment.id, features=features)
            held.stored_sketch = held.sketch
        return held.samples.vector_width or features

    def _publish(
        self,
        seen: Experiment,
        arm: ArmState,
        model: ArmModel,
        complete: bool,
        validations: int,
        work: dict[str, float],
    ) -> None:
        body, now = pack(model), self._context.now()
        with self._context.database.write() as connection:
            experiment, latest = lock_arm(connection, arm)
            # A fit on older data never replaces a newer one.
            if (latest.fitted_numbered, latest.served) > (arm.numbered, arm.wanted):
                return
            stamp = Stamp(arm.id, experiment.version + 1, now)
            learned = experiment.learned + arm.numbered - latest.fitted_numbered
            models.publish(connection, experiment.id, stamp, learned, body)
            experiments.change(connection, experiment.id, version=stamp.version, learned=learned)
            # Without its cross-validation the arm stays wanted, so that a crash cannot lose that.
            served = arm.wanted if complete else latest.served
            wanted = latest.wanted if complete else max(latest.wanted, served + 1)
            experiments.change_arm(
                connection,
                arm.id,
                wanted=wanted,
                served=served,
                fitted_numbered=arm.numbered,
                fitted_validations=validations,
                fitted_clock=seen.clock,
                fitted_at=now,
                stale_since=now if latest.numbered > arm.numbered or wanted > served else None,
                erased=False,
                error=None,
            )
            if latest.erased:
                # The earlier versions were fitted on what was erased.
                models.prune(connection, experiment.id, experiment.pinned_version, only_newest=True)
            tallies.add(connection, {(experiment.id, 0, name): amount for name, amount in work.items()})
        if latest.erased:
            self._context.database.scrub()
        if self._context.cache:
            self._context.cache.put(experiment.uid, {stamp: body}, announce=True)
        self._published()
