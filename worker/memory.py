"""What a worker remembers between refits. All of it can be rebuilt from the database."""

import math
import threading
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

import numpy as np

from app.service.studies.learned import SampleReader
from app.store.engine.database import Database
from app.store.learning import samples
from app.store.learning.amendments import Amended
from app.store.learning.fits import FitKey, FitState
from app.store.setup import experiments
from app.store.setup.experiments import SHARED, Experiment
from gmcp_bandit.data import sketch
from gmcp_bandit.data.names import Names
from gmcp_bandit.data.pool import Pool
from gmcp_bandit.data.samples import SampleSet
from gmcp_bandit.data.types import Types
from gmcp_bandit.metric import REWARD
from gmcp_bandit.options import Fitting, Spec
from gmcp_bandit.recipe import RECIPE
from gmcp_bandit.training.trainer import Trainer
from worker.exchange import Known

_ROWS_AT_ONCE = 5_000
# Corrections call for a new cross-validation, or new shared effects, once their squares sum to this share
# of the rewards' own sum of squares.
_NOTABLE_CORRECTIONS = 0.01


@dataclass(eq=False)
class ExperimentMemory:
    fitting: Fitting
    # By metric.
    trainers: dict[int, Trainer] = field(default_factory=dict)
    known: dict[int, Known] = field(default_factory=dict)
    # By arm, for as long as one of its fits is held or worked on.
    pools: WeakValueDictionary[int, Pool] = field(default_factory=WeakValueDictionary)

    def suits(self, spec: Spec, metric: int) -> bool:
        trainer = self.trainers.get(metric)
        return self.fitting == spec.fitting and (not trainer or trainer.metric.sign == spec.reward.sign)


@dataclass
class ArmMemory:
    """One fit's samples, which for the shared row are all arms', up to `cursor` and as of `epoch`."""

    experiment: ExperimentMemory
    name: str
    metric: int
    # None in an experiment that has only the reward.
    pool: Pool | None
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
        return self.experiment.trainers[self.metric]

    @property
    def known(self) -> Known:
        return self.experiment.known[self.metric]

    @property
    def samples(self) -> SampleSet:
        return self.trainer.shared.samples if self.name == SHARED else self.trainer.samples(self.name)

    @property
    def nbytes(self) -> int:
        own = self.trainer.shared.nbytes if self.name == SHARED else self.trainer.nbytes(self.name)
        return own + (self.pool.share_of_bytes if self.pool and self.metric != REWARD else 0)

    def backlog(self, fit: FitState) -> int:
        """How many rows are to be read."""
        return fit.numbered - self.numbered if self.cursor else min(fit.learnable, self.samples.capacity)

    def forget(self) -> None:
        if self.name == SHARED:
            self.trainer.forget_shared()
        else:
            self.trainer.forget(self.name)
        if self.pool and self.metric == REWARD:
            self.pool.lend(SampleSet(1))
        elif self.pool:
            self.pool.release(self.metric)

    def take_back(self) -> None:
        if self.pool:
            self.pool.take_back(self.samples)

    def put_away(self) -> None:
        """A further metric keeps nothing that grows with its covariates, and so no warm start."""
        if self.pool and self.metric != REWARD:
            self.pool.put_away(self.metric, self.samples)
            self._sketched = None, 0
            if self.name != SHARED:
                self.trainer.forget_fit(self.name)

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
            if self.pool:
                reader.read_into(held, rows, self.pool)
            else:
                for piece in reader.pieces(rows):
                    held.extend(piece)
            self.rows_read += len(rows)
        self.numbered, self.unreadable = fit.numbered, self.unreadable + reader.unreadable
        if self.pool and self.metric == REWARD:
            self.pool.lend(held)

    def update_sketch(self) -> None:
        names, (known, count) = self.samples.feature_names, self._sketched
        last, first = (self.sketch, count) if names is known else (b"", 0)
        self.sketch = sketch.extended(last, names.since(first))
        self._sketched = names, len(names)


class Memory:
    """Fits are dropped, least recently used first, to stay within `budget` bytes."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._lock = threading.Lock()
        self._fits: OrderedDict[FitKey, tuple[ArmMemory, int]] = OrderedDict()
        self._used = 0
        # Those that were held at the last check. Of any other, the next check may not know.
        self._checked: set[FitKey] = set()
        # An experiment's lasts for as long as one of its arms is held or worked on.
        self._experiments = WeakValueDictionary[int, ExperimentMemory]()

    def take(self, view: Experiment, fit: FitState) -> ArmMemory:
        """Remove a fit while it is worked on; if the work fails, it is simply read again."""
        spec = view.spec
        with self._lock:
            held, size = self._fits.pop(fit.key, (None, 0))
            self._used -= size
            mine = self._experiments.get(view.id)
            if mine is None or not mine.suits(spec, fit.metric):
                mine = self._experiments[view.id] = ExperimentMemory(spec.fitting)
            if fit.metric not in mine.trainers:
                recipe = RECIPE if fit.metric == REWARD else RECIPE.of_further_metrics
                mine.trainers[fit.metric] = Trainer(spec.reward, spec.fitting, recipe)
                mine.known[fit.metric] = Known(fit.metric)
            pool = mine.pools.get(fit.arm_id)
            if pool is None and (spec.metrics or fit.metric != REWARD):
                pool = mine.pools[fit.arm_id] = Pool()
        if held and held.experiment is mine and held.epoch <= fit.epoch and held.cursor <= fit.last_sample:
            held.pool = pool
            return held
        held = ArmMemory(mine, fit.name, fit.metric, pool, fit.epoch, fit.epoch)
        held.forget()
        return held

    def keep(self, key: FitKey, held: ArmMemory) -> None:
        held.put_away()
        with self._lock:
            size = held.nbytes
            self._fits[key] = held, size
            self._used += size
            # The reward's goes last of an arm's, as the others rest on it.
            if FitKey(key.arm_id) in self._fits:
                self._fits.move_to_end(FitKey(key.arm_id))
            # The newest stays even if it alone is too large: it had to fit in order to be fitted.
            while self._used > self._budget and len(self._fits) > 1:
                self._drop(next(iter(self._fits)))

    def held(self) -> set[int]:
        """The arms."""
        with self._lock:
            return {key.arm_id for key in self._fits}

    def keep_only(self, epochs: Mapping[FitKey, int]) -> None:
        """Drop what was deleted, what another worker looks after, and what another has amended."""
        with self._lock:
            for key, (held, _) in list(self._fits.items()):
                if key in self._checked and epochs.get(key, math.inf) > held.epoch:
                    self._drop(key)
            self._checked = set(self._fits)

    def _drop(self, key: FitKey) -> None:
        held, size = self._fits.pop(key)
        held.forget()
        self._used -= size
