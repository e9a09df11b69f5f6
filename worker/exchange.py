"""What the fits of one metric exchange through the database: cross-validations and the shared model."""

import threading
from collections.abc import Mapping

from sqlalchemy import Connection

from app.service.context import Context
from app.service.experiments.catalog import shared_model
from app.store.engine.codec import pack, unpack_as
from app.store.learning import fits, models
from app.store.learning.fits import FitState
from app.store.learning.models import ValidationMark
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.model import SharedModel
from gmcp_bandit.training.auto.cross_validation import CrossValidation


class SupersededError(Exception):
    """The experiment was deleted, or its way of fitting changed, while this job ran."""


def lock_fit(connection: Connection, seen: Experiment, fit: FitState) -> tuple[Experiment, FitState]:
    """The experiment, locked, and the fit as it is now; if work that began with these still counts."""
    experiment = experiments.lock(connection, [seen.id]).get(seen.id)
    latest = fits.get(connection, fit.arm_id, fit.metric)
    if experiment is None or latest is None or experiment.spec.fitting != seen.spec.fitting:
        raise SupersededError
    return experiment, latest


def _store_validation(context: Context, seen: Experiment, fit: FitState, body: bytes) -> None:
    with context.database.write() as connection:
        experiment, latest = lock_fit(connection, seen, fit)
        # One on samples that may have been erased meanwhile serves its own job alone.
        if latest.epoch == fit.epoch or (
            latest.served == fit.served and latest.samples and not latest.erased
        ):
            models.put_validation(connection, fit, experiment.validations + 1, body)
            experiments.change(connection, experiment.id, validations=experiment.validations + 1)


class Known:
    """What this process has read of one experiment's metric."""

    def __init__(self, metric: int) -> None:
        self.metric, self.lock = metric, threading.Lock()
        self.serial: int | None = None
        self.marks: dict[str, ValidationMark] = {}
        self.validations: dict[str, CrossValidation] = {}
        self.shared: tuple[int, SharedModel | None] = (0, None)

    def newest_shared(self, context: Context, experiment: Experiment) -> tuple[int, SharedModel | None]:
        """With its version."""
        with self.lock, context.database.read() as connection:
            if found := models.newest_body(connection, experiment.shared_id, self.metric, self.shared[0]):
                self.shared = found[0], shared_model(found[1])
            return self.shared

    def read_validations(self, connection: Connection, experiment: Experiment) -> None:
        """Its lock is held. The serial also rises for other metrics, and then all stays as it is."""
        marks = models.validation_marks(connection, experiment.id, self.metric)
        if marks != self.marks:
            changed = [mark.arm_id for arm, mark in marks.items() if self.marks.get(arm) != mark]
            bodies = models.validation_bodies(connection, changed, self.metric)
            self.validations = {
                arm: unpack_as(CrossValidation, bodies[mark.arm_id])
                if mark.arm_id in bodies
                else self.validations[arm]
                for arm, mark in sorted(marks.items())
            }
        self.serial, self.marks = experiment.validations, marks


class StoredValidations:
    """As one arm's job sees them. `serial` names the set that it last read."""

    def __init__(
        self, context: Context, experiment: Experiment, fit: FitState, known: Known, since: int
    ) -> None:
        """The arm's own one counts only if it is from the epoch `since`, or a later one."""
        self._since = since
        self._context, self._experiment, self._fit, self._known = context, experiment, fit, known
        self.serial = experiment.validations
        self._own: dict[str, CrossValidation] = {}

    def put(self, arm: str, validation: CrossValidation) -> None:
        self._own = {arm: validation}
        self._context.at_writer(_store_validation, self._experiment, self._fit, pack(validation))

    def latest(self) -> Mapping[str, CrossValidation]:
        known, name = self._known, self._fit.name
        with known.lock, self._context.database.read() as connection:
            if (experiment := experiments.get(connection, self._experiment.id)) is None:
                raise SupersededError
            self.serial = experiment.validations
            if known.serial != self.serial:
                known.read_validations(connection, experiment)
            if name in known.marks and known.marks[name].epoch >= self._since:
                self._own = {name: known.validations[name]}
                return known.validations
            return {arm: found for arm, found in known.validations.items() if arm != name} | self._own
