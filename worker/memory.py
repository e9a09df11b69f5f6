"""What a worker remembers between refits. All of it can be rebuilt from the database."""

import math
import threading
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np

from app.service.studies.learned import SampleReader
from app.store.engine.database import Database
from app.store.learning import samples
from app.store.learning.amendments import Amended
from app.store.learning.fits import FitState
from app.store.setup import experiments
from app.store.setup.experiments import SHARED, Experiment
from gmcp_bandit.data import sketch
from gmcp_bandit.data.names import Names
from gmcp_bandit.data.samples import SampleSet
from gmcp_bandit.data.types import Types
from gmcp_bandit.metric import REWARD
from gmcp_bandit.options import Fitting
from gmcp_bandit.training.trainer import Trainer
from worker.exchange import Known

_ROWS_AT_ONCE = 5_000
# Corrections call for a new cross-validation, or new shared effects, once their squares sum to this share
# of the rewards' own sum of squares.
_NOTABLE_CORRECTIONS = 0.01


@dataclass(eq=False)
class ExperimentMemory:
    fitting: Fitting
    trainer: Trainer
    known: Known


@dataclass
class ArmMemory:
    """One arm's samples, or for the shared row all arms', up to `cursor` and as they were in `epoch`."""

    experiment: ExperimentMemory
    name: str
    epoch: int
    # The epoch from which the heavy part of a fit serves, and the squares of the corrections since then.
    heavy_since: int
    corrected: float = 0.0
    cursor: int = 0
    numbered: int = 0
    rows_read: int = 0  # Since the last publication.
    unreadable: int = 0  # Values, in all rows so far.
    sketch: bytes = b""
    stored_sketch: bytes | None = None
    _sketched: tuple[Names | None, int] = (None, 0)

    @property
    def trainer(self) -> Trainer:
        return self.experiment.trainer

    @property
    def known(self) -> Known:
        return self.experiment.known

    @property
    def samples(self) -> SampleSet:
        return self.trainer.shared.samples if self.name == SHARED else self.trainer.samples(self.name)

    @property
    def nbytes(self) -> int:
        return self.trainer.shared.nbytes if self.name == SHARED else self.trainer.nbytes(self.name)

    def backlog(self, fit: FitState) -> int:
        """How many rows are to be read."""
        return fit.numbered - self.numbered if self.cursor else min(fit.learnable, self.samples.capacity)

    def forget(self) -> None:
        if self.name == SHARED:
            self.trainer.forget_shared()
        else:
            self.trainer.forget(self.name)

    def amend(self, amended: Amended | None, epoch: int, exactly: bool) -> None:
        """Take up what leads to this `epoch`. Where that cannot be done, all is left to be read again."""
        # Those beyond the cursor will be read as they are by then.
        own = {number: reward for number, reward in (amended or {}).items() if number <= self.cursor}
        erased, self.epoch = [number for number, reward in own.items() if reward is None], epoch
        for number, reward in own.items():
            self.corrected += 0.0 if reward is None else self.samples.amend(number, reward) ** 2
        if amended is None or (erased and (self.unreadable or not self.samples.remove(erased))):
            self.forget()
            self.cursor = self.numbered = self.unreadable = 0
        elif None not in amended.values() and not (exactly and self.heavy_since < epoch):
            rewards = self.samples.data().rewards if own else ()
            if not len(rewards) or self.corrected <= _NOTABLE_CORRECTIONS * len(rewards) * np.var(rewards):
                return
        self.heavy_since, self.corrected = epoch, 0.0
        if self.name == SHARED:
            self.trainer.shared.forget_fits()
        else:
            self.trainer.forget_fit(self.name)

    def read_new_rows(self, database: Database, fit: FitState, types: Types) -> None:
        held, names = self.samples, {fit.arm_id: fit.name}
        if fit.is_shared or (not held.seen and fit.learnable > held.capacity):
            with database.read() as connection:
                names = experiments.arm_names(connection, fit.experiment_id) if fit.is_shared else names
                if not held.seen and fit.learnable > held.capacity:
                    self.cursor = samples.number_before_newest(
                        connection, names, fit.last_sample, held.capacity, fit.metric
                    )
                    held.skip(fit.learnable - held.capacity)
        reader = SampleReader(database, fit.experiment_id, names, types)
        while self.cursor < fit.last_sample:
            with database.read() as connection:
                rows, self.cursor = samples.after(
                    connection, names, self.cursor, fit.last_sample, _ROWS_AT_ONCE, fit.metric
                )
            # What is erased between two pieces calls for a new reading anyway.
            for piece in reader.pieces(rows):
                held.extend(piece)
            self.rows_read += len(rows)
        self.numbered, self.unreadable = fit.numbered, self.unreadable + reader.unreadable
        self._update_sketch()

    def _update_sketch(self) -> None:
        names, (known, count) = self.samples.feature_names, self._sketched
        last, first = (self.sketch, count) if names is known else (b"", 0)
        self.sketch = sketch.extended(last, names.since(first))
        self._sketched = names, len(names)


class Memory:
    """Arms are dropped, least recently used first, to stay within `budget` bytes."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._lock = threading.Lock()
        self._arms: OrderedDict[int, tuple[ArmMemory, int]] = OrderedDict()
        self._used = 0
        # Those that were held at the last check. Of any other, the next check may not know.
        self._checked: set[int] = set()
        # An experiment's lasts for as long as one of its arms is held or worked on.
        self._experiments = WeakValueDictionary[int, ExperimentMemory]()

    def take(self, experiment: Experiment, fit: FitState) -> ArmMemory:
        """Remove an arm while it is worked on; if the work fails, it is simply read again."""
        spec = experiment.spec
        with self._lock:
            held, size = self._arms.pop(fit.arm_id, (None, 0))
            self._used -= size
            mine = self._experiments.get(experiment.id)
            if mine is None or mine.fitting != spec.fitting:
                mine = self._experiments[experiment.id] = ExperimentMemory(
                    spec.fitting, Trainer(spec.reward, spec.fitting), Known(REWARD)
                )
        if held and held.experiment is mine and held.epoch <= fit.epoch and held.cursor <= fit.last_sample:
            return held
        held = ArmMemory(mine, fit.name, fit.epoch, fit.epoch)
        held.forget()
        return held

    def keep(self, arm_id: int, held: ArmMemory) -> None:
        with self._lock:
            size = held.nbytes
            self._arms[arm_id] = held, size
            self._used += size
            # The newest stays even if it alone is too large: it had to fit in order to be fitted.
            while self._used > self._budget and len(self._arms) > 1:
                self._drop(next(iter(self._arms)))

    def held(self) -> list[int]:
        with self._lock:
            return list(self._arms)

    def keep_only(self, epochs: Mapping[int, int]) -> None:
        """Drop what was deleted, what another worker looks after, and what another has amended."""
        with self._lock:
            for id, (held, _) in list(self._arms.items()):
                if id in self._checked and epochs.get(id, math.inf) > held.epoch:
                    self._drop(id)
            self._checked = set(self._arms)

    def _drop(self, arm_id: int) -> None:
        held, size = self._arms.pop(arm_id)
        held.forget()
        self._used -= size
