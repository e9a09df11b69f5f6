"""2sWL on one arm's samples, starting from the last solution."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from gmcp_bandit.data.moments import MEAN, Moments
from gmcp_bandit.data.names import Naming
from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.families import FAMILIES
from gmcp_bandit.glm.merging import KeptRows
from gmcp_bandit.glm.solver import Penalty, Solution, Solver, TwoSteps
from gmcp_bandit.kernel import Floats
from gmcp_bandit.metric import Metric
from gmcp_bandit.model import Fit
from gmcp_bandit.options import Fitting

_ENTRIES_WORTH_BOUNDS = 1_000_000


class _Warm(NamedTuple):
    names: Naming
    steps: TwoSteps


class Estimator:
    def __init__(self, metric: Metric, fitting: Fitting, tolerance: float) -> None:
        self._fitting, self._family, self._tolerance = fitting, FAMILIES[metric.family], tolerance
        self._warm: dict[str, _Warm] = {}

    @property
    def nbytes(self) -> int:
        proofs = (step.proof for warm in self._warm.values() for step in (warm.steps.lasso, warm.steps.final))
        kept = sum(warm.steps.kept.nbytes for warm in self._warm.values() if warm.steps.kept)
        return kept + sum(part.nbytes for proof in proofs for part in proof or ())

    def kept_rows(self, which: Literal["random", "whole"]) -> KeptRows | None:
        """In the last solution, samples that share one have the same predictor, but for their offset."""
        return self._warm[which].steps.kept if which in self._warm else None

    def forget(self) -> None:
        self._warm = {}

    def scale(self, data: Data) -> Floats:
        if not self._fitting.standardize:
            return np.ones(data.users.design.shape[1])
        scale = data.users.moments.scale(self._fitting.fit_intercept)
        # A column without spread is constant: any unit will do, if it follows the column's own.
        flat = np.flatnonzero(scale == 0)
        size = np.abs(data.users.moments.table[flat, MEAN])
        scale[flat] = np.where(size > 0, size, 1)
        return scale

    def solve(
        self, which: Literal["random", "whole"], data: Data, penalty: Penalty
    ) -> tuple[Solution, Floats]:
        """With its linear predictor on the samples."""
        y, fit_intercept, users = data.rewards, self._fitting.fit_intercept, data.users
        if not len(y) or (fit_intercept and y.min() == y.max()):
            self._warm.pop(which, None)
            intercept = data.targets.flat_intercept(self._family) if fit_intercept else 0.0
            flat = Solution(np.zeros(0, np.int64), np.zeros(0), intercept)
            return flat, flat.predict(users.design, data.offset)
        # Columns are renumbered when the sample set frees old rows, and get new names.
        warm = self._warm.pop(which, None)
        start = warm.steps if warm and warm.names is users.names else None
        bounded = data.only_grows and users.design.entries > _ENTRIES_WORTH_BOUNDS
        norms = users.moments.spread(False) * math.sqrt(len(y)) if bounded else None
        solver = Solver(users.design, data.targets, self._family, fit_intercept, self._tolerance, norms)
        steps = solver.two_steps(penalty, start)
        if not (np.isfinite(steps.final.values).all() and math.isfinite(steps.final.intercept)):
            raise FloatingPointError("the solver reached a value that is not finite")
        self._warm[which] = _Warm(users.names, steps)
        return steps.final, solver.predictor()

    def described(
        self, data: Data, solution: Solution, lambda_: float, common: Mapping[str, float] = {}
    ) -> Fit:
        """By name, with the `common` coefficients added in, and the most important first."""
        users, columns = data.users, solution.columns
        coefficients = dict(zip(users.names.take(columns), solution.values.tolist(), strict=True))
        if common:
            coefficients |= {name: value + coefficients.get(name, 0.0) for name, value in common.items()}
            columns = users.positions(coefficients)
        spread, known = np.zeros(len(columns)), columns >= 0
        spread[known] = Moments(len(data), users.moments.table[columns[known]]).spread(
            self._fitting.fit_intercept
        )
        pairs = list(coefficients.items())
        importance = np.abs(list(coefficients.values())) * spread
        order = np.argsort(-importance, kind="stable")
        ordered = dict(pairs[i] for i in order.tolist())
        return Fit(
            len(data), solution.intercept, ordered, lambda_, solution.converged, importance[order].tolist()
        )
