"""The one job: bring an arm up to date. It may run twice, late or on two workers at once."""

import logging
import time
from collections.abc import Callable
from enum import Enum, auto

from sqlalchemy import Connection

from app.bandit import sketch
from app.bandit.learner import Learner
from app.bandit.model import ArmModel
from app.bandit.spec import Constants
from app.bandit.survey import survey
from app.errors import UnavailableError
from app.service.context import Context
from app.store import experiments, models, tallies
from app.store.codec import pack
from app.store.experiments import ArmState, Experiment
from app.store.models import Stamp, SurveyMark
from worker.memory import ArmMemory, Memory

_log = logging.getLogger(__name__)

# Work beyond these sizes goes to the slow lane, where it holds up no routine refit.
_QUICK_ROWS = 3_000
_QUICK_SURVEY_ENTRIES = 20_000
# An arm that has grown by less than this share can wait for spare time, but not for long.
_NOTABLE_GROWTH = 0.03
_LONGEST_WAIT_SECONDS = 10.0


class Outcome(Enum):
    FITTED = auto()
    NOTHING_TO_DO = auto()
    CAN_WAIT = auto()
    NEEDS_SLOW_LANE = auto()
    FAILED = auto()


class _SupersededError(Exception):
    """The arm was deleted, erased from or reconfigured while this job ran."""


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
        except _SupersededError:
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
        started, spec = time.perf_counter(), experiment.spec
        held = self._memory.take(arm) or ArmMemory(Learner(spec), arm.epoch)
        backlog = arm.numbered - held.numbered if held.cursor else min(arm.samples, spec.max_samples_per_arm)
        if backlog > _QUICK_ROWS and not slow_lane:
            self._memory.keep(arm.id, held)
            return Outcome.NEEDS_SLOW_LANE
        held.read_new_rows(self._context.database, arm, spec.max_samples_per_arm)
        features = self._count_features(experiment, arm, held)
        surveyed, pool_serial = True, experiment.surveys
        model: ArmModel | None = ArmModel()
        if isinstance(spec.tuning, Constants):
            model = held.learner.fit_paper(spec.tuning, experiment.clock, features)
        elif len(held.learner.samples):
            model, surveyed, pool_serial = self._fit_auto(experiment, arm, held, slow_lane)
        if model is not None:
            work = {"refits": 1, "refit_seconds": time.perf_counter() - started, "rows_read": held.rows_read}
            self._publish(experiment, arm, model, surveyed, pool_serial, work)
            held.rows_read = 0
        self._memory.keep(arm.id, held)
        return Outcome.FITTED if surveyed else Outcome.NEEDS_SLOW_LANE

    def _fit_auto(
        self, experiment: Experiment, arm: ArmState, held: ArmMemory, slow_lane: bool
    ) -> tuple[ArmModel | None, bool, int]:
        """The model if there is a new one, whether its survey was up to date, and the pool's serial."""
        learner = held.learner
        while True:
            with self._context.database.read() as connection:
                current = experiments.get(connection, experiment.id)
                marks = models.survey_marks(connection, experiment.id)
                if current is None:
                    raise _SupersededError
                surveyed = arm.id in marks and marks[arm.id].size >= learner.survey_size()
                if surveyed or not (
                    slow_lane or learner.survey_data().design.entries <= _QUICK_SURVEY_ENTRIES
                ):
                    # While its survey waits in the slow lane, an arm goes on learning with the last one.
                    if not surveyed and (arm.id not in marks or not arm.unfitted):
                        return None, False, 0
                    advice = self._memory.advice(connection, arm, marks)
                    break
            body = pack(survey(learner.survey_data(), experiment.spec))
            with self._context.database.write() as connection:
                current, _ = self._lock(connection, arm)
                stored = models.survey_marks(connection, current.id).get(arm.id)
                if stored is None or stored.size < learner.survey_size():
                    models.put_survey(
                        connection,
                        current.id,
                        SurveyMark(arm.id, current.surveys + 1, learner.survey_size()),
                        body,
                    )
                    experiments.change(connection, current.id, surveys=current.surveys + 1)
        return learner.fit_auto(advice), surveyed, current.surveys

    def _count_features(self, experiment: Experiment, arm: ArmState, held: ArmMemory) -> int:
        features = experiment.features
        if held.sketch != held.stored_sketch:
            with self._context.database.write() as connection:
                current, _ = self._lock(connection, arm)
                if models.put_sketch(connection, arm.id, held.sketch):
                    features = sketch.distinct(models.all_sketches(connection, experiment.id))
                    if features != current.features:
                        experiments.change(connection, experiment.id, features=features)
            held.stored_sketch = held.sketch
        return held.learner.samples.vector_width or features

    def _publish(
        self,
        seen: Experiment,
        arm: ArmState,
        model: ArmModel,
        surveyed: bool,
        pool_serial: int,
        work: dict[str, float],
    ) -> None:
        body, now = pack(model), self._context.now()
        with self._context.database.write() as connection:
            experiment, latest = self._lock(connection, arm)
            # A fit on older data never replaces a newer one.
            if (latest.fitted_numbered, latest.served) > (arm.numbered, arm.wanted):
                return
            stamp = Stamp(arm.id, experiment.version + 1, now)
            learned = experiment.learned + arm.numbered - latest.fitted_numbered
            models.publish(connection, experiment.id, stamp, learned, body)
            experiments.change(connection, experiment.id, version=stamp.version, learned=learned)
            # Without its survey the arm stays wanted, so that a crash cannot lose the survey.
            served = arm.wanted if surveyed else latest.served
            wanted = latest.wanted if surveyed else max(latest.wanted, served + 1)
            experiments.change_arm(
                connection,
                arm.id,
                wanted=wanted,
                served=served,
                fitted_numbered=arm.numbered,
                fitted_surveys=pool_serial,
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

    def _lock(self, connection: Connection, arm: ArmState) -> tuple[Experiment, ArmState]:
        experiment = experiments.lock(connection, [arm.experiment_id]).get(arm.experiment_id)
        latest = experiments.arm(connection, arm.id)
        if experiment is None or latest is None or latest.epoch != arm.epoch:
            raise _SupersededError
        return experiment, latest
