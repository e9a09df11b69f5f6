"""What a worker remembers between refits. All of it can be rebuilt from the database."""

import threading
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from app.store import log
from app.store.codec import unpack
from app.store.database import Database
from app.store.experiments import ArmState, Experiment
from gmcp_bandit.data import sketch
from gmcp_bandit.data.features import encode
from gmcp_bandit.data.samples import Sample, SampleSet
from gmcp_bandit.training.trainer import Trainer
from worker.validations import KnownValidations

_BYTES_AT_ONCE = 8 << 20


@dataclass
class ArmMemory:
    """One arm's samples up to `cursor`, as they were in `epoch`."""

    trainer: Trainer
    validations: KnownValidations
    name: str
    epoch: int
    cursor: int = 0
    numbered: int = 0
    rows_read: int = 0  # Since the last publication.
    sketch: bytes = b""
    stored_sketch: bytes | None = None
    _sketched: tuple[Sequence[str], int] = ((), 0)

    @property
    def samples(self) -> SampleSet:
        return self.trainer.samples(self.name)

    def read_new_rows(self, database: Database, arm: ArmState, capacity: int) -> None:
        samples = self.samples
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
        names, (known, count) = self.samples.data().names, self._sketched
        self.sketch = (
            sketch.extended(self.sketch, names[count:]) if names is known else sketch.extended(b"", names)
        )
        self._sketched = names, len(names)


class _ExperimentMemory(NamedTuple):
    fitting: tuple[object, ...]
    trainer: Trainer
    validations: KnownValidations


class Memory:
    """Arms are dropped, least recently used first, to stay within `budget` bytes."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._lock = threading.Lock()
        self._arms: OrderedDict[int, tuple[ArmMemory, int]] = OrderedDict()
        self._used = 0
        self._experiments: dict[int, _ExperimentMemory] = {}

    def take(self, experiment: Experiment, arm: ArmState) -> ArmMemory:
        """Remove an arm while it is worked on; if the work fails, it is simply read again."""
        spec = experiment.spec
        with self._lock:
            held, size = self._arms.pop(arm.id, (None, 0))
            self._used -= size
            known = self._experiments.get(experiment.id)
            if known is None or known.fitting != spec.fitting:
                known = _ExperimentMemory(spec.fitting, Trainer(spec), KnownValidations())
                self._experiments[experiment.id] = known
        if (
            held
            and (held.trainer, held.epoch) == (known.trainer, arm.epoch)
            and held.cursor <= arm.last_sample
        ):
            return held
        known.trainer.forget(arm.name)
        return ArmMemory(known.trainer, known.validations, arm.name, arm.epoch)

    def keep(self, arm_id: int, held: ArmMemory) -> None:
        with self._lock:
            size = held.trainer.nbytes(held.name)
            self._arms[arm_id] = held, size
            self._used += size
            # The newest stays even if it alone is too large: it had to fit in order to be fitted.
            while self._used > self._budget and len(self._arms) > 1:
                self._drop(next(iter(self._arms)))

    def keep_only(self, owned: Mapping[int, ArmState]) -> None:
        """Drop what was erased or deleted, and what another worker now looks after."""
        with self._lock:
            for id, (held, _) in list(self._arms.items()):
                if id not in owned or owned[id].epoch > held.epoch:
                    self._drop(id)
            for id in self._experiments.keys() - {arm.experiment_id for arm in owned.values()}:
                del self._experiments[id]

    def _drop(self, arm_id: int) -> None:
        held, size = self._arms.pop(arm_id)
        held.trainer.forget(held.name)
        self._used -= size
