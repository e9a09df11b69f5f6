"""A live experiment's realised reward, against uniform play and against each fixed arm."""

import threading
import time
from collections.abc import Iterator
from functools import lru_cache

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
    """One evaluation at a time, with pauses that leave the interpreter to /decide."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._turn = threading.Lock()

    def evaluate(self, name: str, decisions: int) -> Comparison:
        if not self._turn.acquire(timeout=_WAIT_SECONDS):
            raise overloaded()
        try:
            trial, policies = self._read(name, decisions), {}
            if trial is None:
                return Comparison(samples=0, policies={})
            for policy in offpolicy.fixed_policies(trial):
                policies[policy] = offpolicy.compare(trial, policy)
                time.sleep(0.001)
            return Comparison(samples=len(trial.chosen), policies=policies)
        finally:
            self._turn.release()

    def _read(self, name: str, decisions: int) -> Trial | None:
        with self._context.database.read() as connection:
            experiment = find(connection, name)
            reader = LogReader(connection, experiment.id)

            @lru_cache(maxsize=256)
            def offered(candidates: str | None, eligible: bytes | None) -> tuple[str, ...] | None:
                listed = reader.candidates(candidates or contents.BEFORE_UPGRADE, eligible)
                # Of a decision from before the upgrade, its own list says more.
                names = unpack(eligible) if eligible and not candidates else [c.name for c in listed or ()]
                return tuple(names) if names else None

            def samples() -> Iterator[LoggedChoice]:
                for count, entry in enumerate(log.newest_outcomes(connection, experiment.id, decisions)):
                    row, sample = entry
                    if sample and row.probability and not entry.is_overridden:
                        names = offered(row.candidates, row.eligible)
                        if names and (above := details_of(row.details).above):
                            names = tuple(name for name in names if name not in above)
                        yield LoggedChoice(
                            reader.name(row.shown), sample.reward * row.value, row.probability, names
                        )
                    if count % _ROWS_BETWEEN_PAUSES == 0:
                        time.sleep(0.001)

            try:
                return Trial.of([arm.name for arm in experiment.spec.arms if not arm.paused], samples())
            except InvalidInputError:
                return None
