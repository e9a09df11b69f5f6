"""2sWL as a scikit-learn estimator."""

import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from gmcp_bandit.glm.design import Columns, Compressed, Dense, Design, Sparse
from gmcp_bandit.glm.families import FAMILIES
from gmcp_bandit.glm.solver import Penalty, Solution, Solver, TwoSteps
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.options import FamilyName, check_reward


class TwoStepWeightedLasso(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A sparse GLM by the 2-step weighted Lasso, which approximates the MCP estimator.

    Step 1 minimises the mean negative log-likelihood plus `alpha`·‖β‖₁. Step 2 does so again with
    the weight max(0, `alpha` − |βⱼ|/`a`) on each coefficient. X, dense or sparse, is used unscaled.

    `tol` bounds each violation of the optimality conditions, relative to the spread of that column
    times the spread of y. With `warm_start`, a fit starts from the one before.

    After `fit`: `coef_` and `intercept_`; step 1's `lasso_coef_` and `lasso_intercept_`; and
    `converged_`, which if false also raises a ConvergenceWarning.
    """

    def __init__(
        self,
        family: FamilyName = "linear",
        alpha: float = 0.1,
        a: float = 2.0,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        warm_start: bool = False,
    ) -> None:
        self.family = family
        self.alpha = alpha
        self.a = a
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.warm_start = warm_start

    def fit(self, X: Any, y: Any) -> Self:
        self._check_parameters()
        X, y = validate_data(self, X, y, accept_sparse=("csr", "csc"), dtype=np.float64, y_numeric=True)
        y = np.ascontiguousarray(y, dtype=np.float64)
        for extreme in (y.min(), y.max()):
            check_reward(self.family, extreme, "y")
        family, width = FAMILIES[self.family], X.shape[1]
        problem = (self.family, self.fit_intercept, width)
        if self.fit_intercept and y.min() == y.max():
            flat = Solution(np.zeros(0, np.int64), np.zeros(0), family.link(family.smoothed_mean(y)))
            steps = TwoSteps(flat, flat, flat.columns)
        else:
            warm = self._steps if self.warm_start and getattr(self, "_problem", None) == problem else None
            solver = Solver(_columns(X), y, family, self.fit_intercept, self.tol)
            steps = solver.two_steps(Penalty(float(self.alpha), float(self.a)), warm)
        self._steps: TwoSteps = steps
        self._problem = problem
        self.coef_, self.intercept_ = steps.final.dense(width), steps.final.intercept
        self.lasso_coef_, self.lasso_intercept_ = steps.lasso.dense(width), steps.lasso.intercept
        self.converged_ = steps.final.converged
        if not self.converged_:
            message = f"2sWL did not reach tol={self.tol:g}; raise tol or alpha"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def predict(self, X: Any) -> Floats:
        """The GLM's mean: a value, a probability or a rate."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=np.float64, reset=False)
        return FAMILIES[self.family].mean(X @ self.coef_ + self.intercept_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.positive_only = self.family != "linear"
        return tags

    def _check_parameters(self) -> None:
        if self.family not in FAMILIES:
            raise ValueError(f"family: {self.family!r} is not one of {', '.join(FAMILIES)}")
        if not (isinstance(self.alpha, Real) and 0 <= self.alpha < np.inf):
            raise ValueError(f"alpha: {self.alpha!r} is not a finite number of 0 or more")
        for name in ("a", "tol"):
            if not (isinstance(value := getattr(self, name), Real) and value > 0):
                raise ValueError(f"{name}: {value!r} is not a number above 0")


@dataclass(frozen=True)
class _ByColumn:
    """Compressed columns, read as they are: turning them into rows would cost several passes."""

    transposed: Sparse

    @property
    def shape(self) -> tuple[int, int]:
        return self.transposed.width, self.transposed.shape[0]

    def correlate(self, residual: Floats) -> Floats:
        return self.transposed.predict(residual)

    def select(self, columns: Ints) -> Design:
        return Sparse(self.transposed.take(columns).columns(), len(columns)).packed()


def _columns(X: Any) -> Columns:
    if not sparse.issparse(X):
        return Dense(X)
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    positions = np.require(X.indices, np.int32, ["C", "W"]).view(np.uint32)
    lines = Compressed(X.indptr.astype(np.int64), positions, np.require(X.data, requirements=["C", "W"]))
    return Sparse(lines, X.shape[1]) if X.format == "csr" else _ByColumn(Sparse(lines, X.shape[0]))
