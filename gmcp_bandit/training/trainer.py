"""One experiment's learning. `Bandit` and the worker only feed it samples and take its models."""

import math
import threading
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol

from gmcp_bandit.data.samples import SampleSet
from gmcp_bandit.model import ArmModel
from gmcp_bandit.options import Constants, Spec
from gmcp_bandit.training.auto.cross_validation import CrossValidation, cross_validate
from gmcp_bandit.training.auto.support import PenaltyWeights, SharedSupport
from gmcp_bandit.training.learner import Learner


class Validations(Protocol):
    """Every arm's latest cross-validation: all that trainers which divide an experiment must exchange."""

    def size(self, arm: str) -> int:
        """How many samples the arm had seen at its latest; 0 without one."""

    def put(self, arm: str, size: int, validation: CrossValidation) -> None: ...

    def latest(self) -> Mapping[str, CrossValidation]:
        """The very same object for as long as nothing changes."""


class LocalValidations:
    """For a trainer that has all the arms."""

    def __init__(self) -> None:
        self._sizes: dict[str, int] = {}
        self._latest: dict[str, CrossValidation] = {}

    def size(self, arm: str) -> int:
        return self._sizes.get(arm, 0)

    def put(self, arm: str, size: int, validation: CrossValidation) -> None:
        self._sizes[arm], self._latest = size, self._latest | {arm: validation}

    def latest(self) -> Mapping[str, CrossValidation]:
        return self._latest


class Refit(NamedTuple):
    """An arm is in `models` if it has a new one, and in `postponed` if its cross-validation is still due."""

    models: dict[str, ArmModel]
    postponed: set[str]
    failures: dict[str, Exception]


class Trainer:
    """Several threads may use it at once, each for its own arms."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._learners: dict[str, Learner] = {}
        self._lock = threading.Lock()
        self._validations: Mapping[str, CrossValidation] = {}
        self._support = SharedSupport({})
        self._weights: dict[str, PenaltyWeights] = {}

    def samples(self, arm: str) -> SampleSet:
        """Where the arm's new samples go."""
        return self._learner(arm).samples

    def nbytes(self, arm: str) -> int:
        return self._learner(arm).nbytes

    def forget(self, arm: str) -> None:
        self._learners.pop(arm, None)

    def refit(
        self,
        arms: Iterable[str],
        validations: Validations,
        clock: int,
        features: int,
        effort: float = math.inf,
    ) -> Refit:
        """Cross-validate the arms that are due, then fit each with what all of them know.

        `clock` and `features` are the paper's t and d. A cross-validation on over `effort` values is
        postponed, and its arm goes on learning with the last one.
        """
        learners, result = {arm: self._learner(arm) for arm in arms}, Refit({}, set(), {})
        for arm, learner in learners.items():
            if self._spec.tuning == "auto" and (size := learner.validation_size()) > validations.size(arm):
                try:
                    if (data := learner.validation_data()).design.entries > effort:
                        result.postponed.add(arm)
                    else:
                        validations.put(arm, size, cross_validate(data, self._spec))
                except (ArithmeticError, ValueError) as error:
                    result.failures[arm] = error
        for arm, learner in learners.items():
            try:
                if isinstance(self._spec.tuning, Constants):
                    result.models[arm] = learner.fit_paper(self._spec.tuning, clock, features)
                elif not len(learner.samples):
                    result.models[arm] = ArmModel()
                elif arm in (latest := validations.latest()):
                    result.models[arm] = learner.fit_auto(self._penalty_weights(arm, latest))
            except (ArithmeticError, ValueError) as error:
                result.failures[arm] = error
        return result

    def _learner(self, arm: str) -> Learner:
        if arm not in self._learners:
            self._learners[arm] = Learner(self._spec)
        return self._learners[arm]

    def _penalty_weights(self, arm: str, validations: Mapping[str, CrossValidation]) -> PenaltyWeights:
        with self._lock:
            if validations is not self._validations:
                self._support = SharedSupport(validations, self._support)
                self._validations, self._weights = validations, {}
            if arm not in self._weights:
                self._weights[arm] = self._support.weights(arm)
            return self._weights[arm]
