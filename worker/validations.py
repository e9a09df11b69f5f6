"""The cross-validations that workers exchange through the database."""

import threading
from collections.abc import Mapping

from app.service.context import Context
from app.store import experiments, models
from app.store.codec import pack, unpack_as
from app.store.experiments import ArmState
from app.store.models import ValidationMark
from gmcp_bandit.training.auto.cross_validation import CrossValidation
from worker.locking import SupersededError, lock_arm


class KnownValidations:
    """Those of one experiment that this process has read."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.marks: dict[str, ValidationMark] = {}
        self.latest: dict[str, CrossValidation] = {}


class StoredValidations:
    """As one arm's job sees them. `serial` names the set that it last read."""

    def __init__(self, context: Context, arm: ArmState, known: KnownValidations, serial: int) -> None:
        self._context, self._arm, self._known = context, arm, known
        self.serial = serial

    def size(self, arm: str) -> int:
        with self._context.database.read() as connection:
            return models.validation_size(connection, self._arm.id)

    def put(self, arm: str, size: int, validation: CrossValidation) -> None:
        with self._context.database.write() as connection:
            experiment, _ = lock_arm(connection, self._arm)
            if models.validation_size(connection, self._arm.id) < size:
                mark = ValidationMark(self._arm.id, experiment.validations + 1, size)
                models.put_validation(connection, experiment.id, mark, pack(validation))
                experiments.change(connection, experiment.id, validations=mark.serial)

    def latest(self) -> Mapping[str, CrossValidation]:
        known = self._known
        with known.lock, self._context.database.read() as connection:
            if (experiment := experiments.get(connection, self._arm.experiment_id)) is None:
                raise SupersededError
            self.serial, marks = experiment.validations, models.validation_marks(connection, experiment.id)
            if marks != known.marks:
                changed = [mark.arm_id for arm, mark in marks.items() if known.marks.get(arm) != mark]
                bodies = models.validation_bodies(connection, changed)
                known.marks, known.latest = (
                    marks,
                    {
                        arm: unpack_as(CrossValidation, bodies[mark.arm_id])
                        if mark.arm_id in bodies
                        else known.latest[arm]
                        for arm, mark in marks.items()
                    },
                )
            return known.latest
