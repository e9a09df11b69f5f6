"""What a worker remembers between refits. All of it can be rebuilt from the database."""

import threading
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Connection

from app.bandit import sketch
from app.bandit.features import encode
from app.bandit.learner import Learner
from app.bandit.pool import Advice, Pool
from app.bandit.samples import Sample
from app.bandit.survey import Survey
from app.store import log, models
from app.store.codec import unpack, unpack_as
from app.store.database import Database
from app.store.experiments import ArmState
from app.store.models import SurveyMark

_BYTES_AT_ONCE = 8 << 20


@dataclass
class ArmMemory:
    """One arm's samples up to `cursor`, as they were in `epoch`."""

    learner: Learner
    epoch: int
    cursor: int = 0
    numbered: int = 0
    rows_read: int = 0  # Since the last publication.
    sketch: bytes = b""
    stored_sketch: bytes | None = None
    _sketched: tuple[Sequence[str], int] = ((), 0)

    def read_new_rows(self, database: Database, arm: ArmState, capacity: int) -> None:
        samples = self.learner.samples
        if not samples.seen and arm.samples > capacity:
            with database.read() as connection:
                self.cursor = log.number_before_newest(connection, arm.id, arm.last_sample, capacity)
            samples.skip(arm.samples - capacity)
        limit = 64
        while self.cursor < arm.last_sample:
            with database.read() as connection:
                rows = log.samples_after(connection, arm.id, self.cursor, arm.last_sample, limit)
            samples.extend([Sample(encode(unpack(body)), reward, random) for _, reward, random, body in rows])
            self.cursor = rows[-1][0] if len(rows) == limit else arm.last_sample
            self.rows_read += len(rows)
            limit = max(1, min(5_000, _BYTES_AT_ONCE * len(rows) // (1 + sum(len(row[3]) for row in rows))))
        self.numbered = arm.numbered
        self._update_sketch()

    def _update_sketch(self) -> None:
        names, (known, count) = self.learner.samples.data().names, self._sketched
        self.sketch = (
            sketch.extended(self.sketch, names[count:]) if names is known else sketch.extended(b"", names)
        )
        self._sketched = names, len(names)


@dataclass
class _Surveys:
    marks: dict[int, SurveyMark] = field(default_factory=dict)
    surveys: dict[str, Survey] = field(default_factory=dict)
    pool: Pool = field(default_factory=lambda: Pool({}))
    advice: dict[int, Advice] = field(default_factory=dict)


class Memory:
    """Arms are dropped, least recently used first, to stay within `budget` bytes."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._lock = threading.Lock()
        self._arms: OrderedDict[int, tuple[ArmMemory, int]] = OrderedDict()
        self._used = 0
        self._surveys: dict[int, _Surveys] = {}

    def take(self, arm: ArmState) -> ArmMemory | None:
        """Remove an arm while it is worked on; if the work fails, it is simply read again."""
        with self._lock:
            held, size = self._arms.pop(arm.id, (None, 0))
            self._used -= size
        return held if held and held.epoch == arm.epoch and held.cursor <= arm.last_sample else None

    def keep(self, arm_id: int, held: ArmMemory) -> None:
        with self._lock:
            size = held.learner.nbytes
            self._arms[arm_id] = held, size
            self._used += size
            # The newest stays even if it alone is too large: it had to fit in order to be fitted.
            while self._used > self._budget and len(self._arms) > 1:
                self._used -= self._arms.popitem(last=False)[1][1]

    def keep_only(self, owned: Mapping[int, ArmState]) -> None:
        """Drop what was erased or deleted, and what another worker now looks after."""
        with self._lock:
            for id, (held, size) in list(self._arms.items()):
                if id not in owned or owned[id].epoch > held.epoch:
                    del self._arms[id]
                    self._used -= size
            for id in self._surveys.keys() - {arm.experiment_id for arm in owned.values()}:
                del self._surveys[id]

    def advice(self, connection: Connection, arm: ArmState, marks: dict[int, SurveyMark]) -> Advice:
        """The pool's advice, reading only the surveys that have changed."""
        with self._lock:
            known = self._surveys.get(arm.experiment_id) or _Surveys()
            if known.marks != marks:
                changed = [id for id, mark in marks.items() if known.marks.get(id) != mark]
                surveys = {str(id): known.surveys[str(id)] for id in marks.keys() - changed}
                for id, body in models.survey_bodies(connection, changed).items():
                    surveys[str(id)] = unpack_as(Survey, body)
                known = self._surveys[arm.experiment_id] = _Surveys(marks, surveys, Pool(surveys, known.pool))
            if arm.id not in known.advice:
                known.advice[arm.id] = known.pool.advice(str(arm.id))
            return known.advice[arm.id]
