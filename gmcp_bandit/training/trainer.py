"""One experiment's learning. `Bandit` and the worker only feed it samples and take its models."""

import math
import threading
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol

from gmcp_bandit.data.samples import SampleSet
from gmcp_bandit.model import ArmModel, SharedModel
from gmcp_bandit.options import Constants, Spec
from gmcp_bandit.training.auto.cross_validation import CrossValidation
from gmcp_bandit.training.auto.support import PenaltyWeights, SharedSupport
from gmcp_bandit.training.learner import Learner
from gmcp_bandit.training.shared.learner import SharedLearner


class Validations(Protocol):
    """Every arm's latest cross-validation: all that trainers which divide an experiment must exchange."""

    def put(self, arm: str, validation: CrossValidation) -> None: ...

    def latest(self) -> Mapping[str, CrossValidation]:
        """The very same object for as long as nothing changes."""


class LocalValidations:
    """For a trainer that has all the arms."""

    def __init__(self) -> None:
        self._latest: dict[str, CrossValidation] = {}

    def put(self, arm: str, validation: CrossValidation) -> None:
        self._latest = self._latest | {arm: validation}

    def latest(self) -> Mapping[str, CrossValidation]:
        return self._latest


class Progress(NamedTuple):
    """What an arm's fit needs to know of the whole experiment."""

    # The paper's t and d.
    clock: int
    features: int
    shared: SharedModel | None


class Refit(NamedTuple):
    """An arm is in `models` if it has a new one, and in `postponed` if its cross-validation is still due."""

    models: dict[str, ArmModel]
    postponed: set[str]
    failures: dict[str, Exception]


class Trainer:
    """Several threads may use it at once, each for its own arms or for the shared model."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._learners: dict[str, Learner] = {}
        self.shared = SharedLearner(spec)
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

    def forget_shared(self) -> None:
        self.shared = SharedLearner(self._spec)

    def forget_fits(self) -> None:
        """Keep only the samples."""
        self.shared.forget_fits()
        for learner in self._learners.values():
            learner.forget_fits()

    def refit(
        self,
        arms: Iterable[str],
        validations: Validations,
        progress: Progress,
        effort: float = math.inf,
        exactly: bool = False,
    ) -> Refit:
        """Cross-validate the arms that are due, then fit each with what all of them know.

        A cross-validation on over `effort` values is postponed, and its arm goes on learning with the
        last one. Asked for `exactly`, the models do not depend on when earlier refits were made.
        """
        learners, result = {arm: self._learner(arm) for arm in arms}, Refit({}, set(), {})
        # The shared model's levels are intercepts.
        shared = progress.shared if self._spec.fit_intercept else None
        checkpoint = shared.checkpoint if shared else None
        for arm, learner in learners.items():
            if self._spec.tuning == "auto" and len(learner.samples):
                try:
                    (basis, data), last = learner.due_validation(checkpoint), validations.latest().get(arm)
                    if last and last.basis.serves(basis, exactly):
                        continue
                    if data.users.design.entries > effort:
                        result.postponed.add(arm)
                    else:
                        validations.put(arm, learner.cross_validate(basis, data, checkpoint))
                except (ArithmeticError, ValueError) as error:
                    result.failures[arm] = error
        for arm, learner in learners.items():
            try:
                if isinstance(self._spec.tuning, Constants):
                    result.models[arm] = learner.fit_paper(
                        self._spec.tuning, progress.clock, progress.features
                    )
                elif not len(learner.samples):
                    result.models[arm] = ArmModel()
                elif arm in (latest := validations.latest()):
                    result.models[arm] = learner.fit_auto(self._penalty_weights(arm, latest), shared)
            except (ArithmeticError, ValueError) as error:
                result.failures[arm] = error
        return result

    def _learner(self, arm: str) -> Learner:
        if arm not in self._learners:
            self._learners[arm] = Learner(self._spec, arm)
        return self._learners[arm]

    def _penalty_weights(self, arm: str, validations: Mapping[str, CrossValidation]) -> PenaltyWeights:
        with self._lock:
            if validations is not self._validations:
                self._support = SharedSupport(validations, self._support)
                self._validations, self._weights = validations, {}
            if arm not in self._weights:
                self._weights[arm] = self._support.weights(arm)
            return self._weights[arm]
