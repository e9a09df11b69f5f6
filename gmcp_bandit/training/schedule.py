"""When a trainer that has all the samples refits what. Workers go by their spare time instead."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable

from msgspec import Struct

from gmcp_bandit.data.features import position_names
from gmcp_bandit.data.samples import Sample, SampleSet, SavedSamples
from gmcp_bandit.metric import Metric
from gmcp_bandit.model import ArmModel, SharedModel
from gmcp_bandit.options import Spec
from gmcp_bandit.recipe import RECIPE, Recipe
from gmcp_bandit.training.auto.cross_validation import CrossValidation
from gmcp_bandit.training.learner import Progress
from gmcp_bandit.training.one_core import one_core
from gmcp_bandit.training.trainer import LocalValidations, Trainer

_log = logging.getLogger(__name__)

REFIT_GROWTH = 0.04
# Levels can move at any time, so however many samples there are, only about this many wait for them.
_LEVELS_EVERY = 100
_NEWEST_VALUES = 2_000_000
_ALL = ""


class SavedSchedule(Struct):
    growth: float
    clock: int
    fitted_clock: int
    names_seen: list[str]
    # By arm, and under "" for all arms: the samples, and how many of them no refit has seen.
    samples: dict[str, SavedSamples]
    unfitted: dict[str, int]
    due: list[str]
    amended: bool
    models: dict[str, ArmModel]
    shared: SharedModel | None
    validations: dict[str, CrossValidation]


class Schedule:
    def __init__(self, spec: Spec, metric: Metric, growth: float | None, recipe: Recipe = RECIPE) -> None:
        self._auto = spec.is_auto
        self.growth = (REFIT_GROWTH if self._auto else 0.0) if growth is None else growth
        self._arms = dict.fromkeys(arm.name for arm in spec.arms)
        self.trainer, self.validations = Trainer(metric, spec.fitting, recipe), LocalValidations()
        self.models: dict[str, ArmModel] = {}
        self.shared: SharedModel | None = None
        # How many samples there are, and were at the last refit.
        self.clock = self.fitted_clock = 0
        self.names_seen: set[str] = set()
        # By arm, and under `_ALL` for all: the samples not yet handed to the trainer, and the number
        # of those that no refit has seen.
        self._new, self._unfitted = defaultdict[str, list[Sample]](list), Counter[str]()
        self._due: dict[str, None] = {}
        self._amended = False

    def add(self, sample: Sample) -> int:
        """Returns the sample's number."""
        self.clock += 1
        sample, features = sample._replace(number=self.clock), sample.features
        if not self._auto and (isinstance(features, dict) or str(len(features) - 1) not in self.names_seen):
            self.names_seen.update(features if isinstance(features, dict) else position_names(len(features)))
        for name in self._sets_of(sample.arm):
            self._new[name].append(sample)
            self._unfitted[name] += 1
            fitted = len(self._held(name)) + len(self._new[name]) - self._unfitted[name]
            if name != _ALL and self._unfitted[name] > self.growth * fitted:
                self._due[name] = None
        return self.clock

    def amend(self, number: int, arm: str, reward: float) -> None:
        """The next fits have the new reward, and the next `refit` leaves no trace of the old."""
        for name in self._sets_of(arm):
            self._samples(name).amend(number, reward)
        self._amended = True

    def move(self, from_arm: str, sample: Sample) -> None:
        """Its number was another arm's. It keeps its place, unless it never had one."""
        sets = self._sets_of(sample.arm)
        for name in dict.fromkeys(self._sets_of(from_arm) + sets) if sample.number else ():
            self._samples(name).replace(sample.number, [sample] * (name in sets))
            if name == _ALL:
                self.trainer.shared.forget_fits()
            else:
                self.trainer.forget_fit(name)
                self._due[name] = None
        self._amended = True

    def catch_up(self) -> bool:
        """Refit what is due; false if nothing was."""
        levels_due = self._unfitted[_ALL] > min(
            self.growth * self.clock, self.growth / REFIT_GROWTH * (_LEVELS_EVERY + self.clock / 500)
        )
        if not (self._due or levels_due or self.clock > self.fitted_clock * (1 + self.growth)):
            return False
        with one_core():
            everything = not (self._auto or self.growth) or (levels_due and self._refit_shared())
            self._refit(self._arms if everything else self._due)
        return True

    @one_core()
    def refit(self) -> None:
        """Fit everything on every sample so far."""
        if self._amended:
            self.trainer.forget_fits()
            self.validations, self._amended = LocalValidations(), False
        if self._auto:
            self._refit_shared()
        self._refit(self._arms, exactly=True)

    def newest(self, count: int) -> list[Sample]:
        sets = [self._samples(name).data() for name in ([_ALL] if self._auto else self._arms)]
        samples = [sample for data in sets for sample in data.newest(count, _NEWEST_VALUES // len(sets))]
        return sorted(samples, key=lambda sample: sample.number)[-count:]

    def saved(self) -> SavedSchedule:
        samples = {name: self._samples(name).saved() for name in (_ALL, *self._arms)}
        counts = (
            self.growth,
            self.clock,
            self.fitted_clock,
            sorted(self.names_seen),
            samples,
            dict(self._unfitted),
        )
        fits = (self.models, self.shared, dict(self.validations.latest()))
        return SavedSchedule(*counts, list(self._due), self._amended, *fits)

    def restore(self, saved: SavedSchedule) -> None:
        self.growth, self.clock, self.fitted_clock = saved.growth, saved.clock, saved.fitted_clock
        self.names_seen, self._unfitted = set(saved.names_seen), Counter(saved.unfitted)
        self._due, self._amended = dict.fromkeys(saved.due), saved.amended
        self.models, self.shared = saved.models, saved.shared
        for name, samples in saved.samples.items():
            self._held(name).restore(samples)
        for arm, validation in saved.validations.items():
            self.validations.put(arm, validation)

    def _sets_of(self, arm: str) -> list[str]:
        return [_ALL] * self._auto + [arm] * (arm in self._arms)

    def _held(self, name: str) -> SampleSet:
        return self.trainer.shared.samples if name == _ALL else self.trainer.samples(name)

    def _samples(self, name: str) -> SampleSet:
        """With the new ones handed over."""
        self._held(name).extend(self._new.pop(name, []))
        return self._held(name)

    def _refit_shared(self) -> bool:
        """True if there are new effects, to which every arm must be fitted again."""
        before, self._unfitted[_ALL] = self.shared, 0
        self._samples(_ALL)
        try:
            self.shared = self.trainer.shared.refit(self._arms)
        except (ArithmeticError, ValueError) as error:
            _log.error("the shared fit failed; the last one stays in use", exc_info=error)
        return (self.shared and self.shared.checkpoint) != (before and before.checkpoint)

    def _refit(self, arms: Iterable[str], exactly: bool = False) -> None:
        arms, self._due = list(arms), {}
        for arm in arms:
            self._samples(arm)
            self._unfitted[arm] = 0
        progress = Progress(self.clock, len(self.names_seen), self.shared)
        refit = self.trainer.refit(arms, self.validations, progress, exactly=exactly)
        for arm, error in refit.failures.items():
            _log.error("the fit of arm %r failed; it keeps its last model", arm, exc_info=error)
        self.models |= refit.models
        self.fitted_clock = self.clock
