"""One metric's learning. `Bandit` and the worker only feed it samples and take its models."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from gmcp_bandit.data.samples import SampleSet
from gmcp_bandit.metric import Metric
from gmcp_bandit.model import ArmModel
from gmcp_bandit.options import Constants, Fitting
from gmcp_bandit.recipe import RECIPE, Recipe
from gmcp_bandit.training.auto.cross_validation import CrossValidation
from gmcp_bandit.training.auto.learner import AutoLearner
from gmcp_bandit.training.auto.support import LatestSupport
from gmcp_bandit.training.learner import Learner, Progress, Validations
from gmcp_bandit.training.paper import PaperLearner
from gmcp_bandit.training.shared.learner import SharedLearner


class LocalValidations:
    """For a trainer that has all the arms."""

    def __init__(self) -> None:
        self._latest: dict[str, CrossValidation] = {}

    def put(self, arm: str, validation: CrossValidation) -> None:
        self._latest = self._latest | {arm: validation}

    def latest(self) -> Mapping[str, CrossValidation]:
        return self._latest


class Refit(NamedTuple):
    """An arm is in `models` if it has a new one, and in `postponed` if its cross-validation is still due."""

    models: dict[str, ArmModel]
    postponed: set[str]
    failures: dict[str, Exception]


class Trainer:
    """Several threads may use it at once, each for its own arms or for the shared model."""

    def __init__(self, metric: Metric, fitting: Fitting, recipe: Recipe = RECIPE) -> None:
        self.metric, self._fitting, self._recipe = metric, fitting, recipe
        self._learners: dict[str, Learner] = {}
        self.shared = SharedLearner(metric, fitting, recipe)
        self._support = LatestSupport(recipe)

    def samples(self, arm: str) -> SampleSet:
        """Where the arm's new samples go."""
        return self._learner(arm).samples

    def nbytes(self, arm: str) -> int:
        return self._learner(arm).nbytes

    def forget(self, arm: str) -> None:
        self._learners.pop(arm, None)

    def forget_fit(self, arm: str) -> None:
        self._learner(arm).forget_fits()

    def forget_shared(self) -> None:
        self.shared = SharedLearner(self.metric, self._fitting, self._recipe)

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
        for arm, learner in learners.items():
            try:
                if not learner.validate(validations, progress, effort, exactly):
                    result.postponed.add(arm)
            except (ArithmeticError, ValueError) as error:
                result.failures[arm] = error
        for arm, learner in learners.items():
            try:
                if (model := learner.fit(validations, progress)) is not None:
                    result.models[arm] = model
            except (ArithmeticError, ValueError) as error:
                result.failures[arm] = error
        return result

    def _learner(self, arm: str) -> Learner:
        if arm not in self._learners:
            metric, fitting = self.metric, self._fitting
            self._learners[arm] = (
                PaperLearner(metric, fitting, fitting.tuning)
                if isinstance(fitting.tuning, Constants)
                else AutoLearner(metric, fitting, arm, self._support, self._recipe)
            )
        return self._learners[arm]
