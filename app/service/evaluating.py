"""A live experiment's realised reward, against uniform play and against each fixed arm."""

import threading
import time
from collections.abc import Callable, Iterator
from functools import lru_cache

from sqlalchemy import Connection

from app.service.context import Context, find
from app.service.groups import overloaded
from app.service.reporting.decisions import LogReader
from app.store import contents, log
from app.store.codec import unpack
from app.store.rows import details_of
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.evaluation import offpolicy
from gmcp_bandit.evaluation.offpolicy import Comparison, LoggedChoice, Trial

DEFAULT_DECISIONS = 100_000
MAX_DECISIONS = 1_000_000
_ROWS_BETWEEN_PAUSES = 200
_WAIT_SECONDS = 30


class Evaluator:
    """One evaluation at a time: by a worker if one takes it, else here."""

    def __init__(self, context: Context, elsewhere: Callable[[str, int], Comparison | None]) -> None:
        self._context, self._elsewhere = context, elsewhere
        self._turn = threading.Lock()

    def evaluate(self, name: str, decisions: int) -> Comparison:
        with self._context.database.read() as connection:
            find(connection, name)
        if not self._turn.acquire(timeout=_WAIT_SECONDS):
            raise overloaded()
        try:
            return self._elsewhere(name, decisions) or compare(self._context, name, decisions)
        finally:
            self._turn.release()


def compare(context: Context, name: str, decisions: int) -> Comparison:
    """With pauses that leave the interpreter to more urgent work."""
    with context.database.read() as connection:
        experiment = find(connection, name)
        try:
            trial = Trial.of([], _choices(connection, experiment.id, decisions))
        except InvalidInputError:
            return Comparison(samples=0, policies={})
    policies, order = {}, {offpolicy.ALWAYS + arm.name: k for k, arm in enumerate(experiment.spec.arms)}
    fixed = offpolicy.fixed_policies(trial)
    for policy in fixed[:2] + sorted(fixed[2:], key=lambda policy: order.get(policy, len(order))):
        policies[policy] = offpolicy.compare(trial, policy)
        time.sleep(0.001)
    return Comparison(samples=len(trial.chosen), policies=policies)


def _choices(connection: Connection, experiment_id: int, decisions: int) -> Iterator[LoggedChoice]:
    reader = LogReader(connection, experiment_id)

    @lru_cache(maxsize=256)
    def offered(candidates: str | None, eligible: bytes | None) -> tuple[str, ...]:
        # Of a decision from before the upgrade, its own list says more.
        if eligible and not candidates:
            return tuple(unpack(eligible))
        return tuple(c.name for c in reader.candidates(candidates or contents.BEFORE_UPGRADE, eligible) or ())

    for count, entry in enumerate(log.newest_outcomes(connection, experiment_id, decisions)):
        row, sample = entry
        if sample and row.probability and not entry.is_overridden:
            names = offered(row.candidates, row.eligible)
            if above := details_of(row.details).above:
                names = tuple(name for name in names if name not in above)
            earned = sample.reward * row.value
            yield LoggedChoice(reader.name(row.shown), earned, row.probability, names, unit=row.unit)
        if count % _ROWS_BETWEEN_PAUSES == 0:
            time.sleep(0.001)
