"""What every use case is handed."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, TypeVarTuple

from sqlalchemy import Connection

from app.store.engine.database import Database
from app.store.learning.cache import ModelCache
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.errors import InvalidInputError, NotFoundError, quoted
from gmcp_bandit.limits import text_problem

_Arguments = TypeVarTuple("_Arguments")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Context:
    database: Database
    cache: ModelCache | None = None
    now: Callable[[], float] = time.time
    # The `at_writer` of another process, if that alone may write the store.
    writer: Callable[..., Any] | None = None

    def at_writer(
        self, work: Callable[["Context", *_Arguments], _Result], *arguments: *_Arguments
    ) -> _Result:
        """Do work that writes. It may be pickled, so it is a module's own function."""
        result: _Result = self.writer(work, *arguments) if self.writer else work(self, *arguments)
        return result

    def close(self) -> None:
        if self.cache:
            self.cache.close()
        self.database.close()


def unknown_experiment(name: str) -> NotFoundError:
    return NotFoundError(
        "unknown_experiment",
        f"experiment: there is none named {quoted(name)}; create it with PUT /experiments/{{name}}",
    )


def unknown_decision(id: str) -> NotFoundError:
    return NotFoundError(
        "unknown_decision", f"decision_id: {quoted(id)} is not in the log; send the id that /decide returned"
    )


def check_reason(experiment: Experiment, reason: str | None, what: str) -> None:
    if experiment.spec.audit and not (reason or "").strip():
        raise InvalidInputError(
            "invalid_request", f"reason: is required for {what}, as the experiment has audit; say why"
        )


def find(connection: Connection, name: str, lock: bool = False) -> Experiment:
    experiment = (
        None
        if text_problem(name) or name.startswith(experiments.UNBORN)
        else experiments.named(connection, name)
    )
    if experiment and lock:
        experiment = experiments.lock(connection, [experiment.id]).get(experiment.id)
    if experiment is None:
        raise unknown_experiment(name)
    return experiment
