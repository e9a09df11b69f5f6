"""A live experiment's realised reward, against uniform play and against each fixed arm."""

import threading
import time
from collections.abc import Iterator
from typing import Any

from app.bandit import offpolicy
from app.bandit.offpolicy import Sample, Trial
from app.errors import InvalidInputError
from app.service.context import Context, find
from app.service.groups import overloaded
from app.service.reporting import arm_names
from app.store import log
from app.store.codec import unpack

DEFAULT_DECISIONS = 100_000
MAX_DECISIONS = 1_000_000
_ROWS_BETWEEN_PAUSES = 200
_WAIT_SECONDS = 30


class Evaluator:
    """One evaluation at a time, with pauses that leave the interpreter to /decide."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._turn = threading.Lock()

    def evaluate(self, name: str, decisions: int) -> dict[str, Any]:
        if not self._turn.acquire(timeout=_WAIT_SECONDS):
            raise overloaded()
        try:
            trial = self._read(name, decisions)
            return (
                {"samples": len(trial.chosen), "policies": _estimates(trial)}
                if trial
                else {"samples": 0, "policies": {}}
            )
        finally:
            self._turn.release()

    def _read(self, name: str, decisions: int) -> Trial | None:
        with self._context.database.read() as connection:
            experiment = find(connection, name)
            names = arm_names(connection, experiment.id)

            def samples() -> Iterator[Sample]:
                for count, row in enumerate(log.newest_outcomes(connection, experiment.id, decisions)):
                    arm_id, reward, probability, eligible = row
                    yield Sample(names[arm_id], reward, probability, eligible and unpack(eligible))
                    if count % _ROWS_BETWEEN_PAUSES == 0:
                        time.sleep(0.001)

            try:
                return Trial.of([arm.name for arm in experiment.spec.arms if not arm.paused], samples())
            except InvalidInputError:
                return None


def _estimates(trial: Trial) -> dict[str, Any]:
    uniform = offpolicy.uniform(trial)
    shown = {
        "logged": offpolicy.as_json(offpolicy.estimate(trial, None), offpolicy.lift(trial, None, uniform)),
        "uniform": offpolicy.as_json(offpolicy.estimate(trial, uniform), None),
    }
    for arm in trial.arms:
        fixed = offpolicy.always(trial, arm)
        shown[f"always:{arm}"] = offpolicy.as_json(
            offpolicy.estimate(trial, fixed), offpolicy.lift(trial, fixed, uniform)
        )
        time.sleep(0.001)
    return shown
