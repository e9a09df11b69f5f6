"""2sWL as scikit-learn estimators."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import expit, xlogy
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from gmcp_bandit.glm.design import Columns, Compressed, Dense, Design, Sparse
from gmcp_bandit.glm.families import FAMILIES, FamilyName
from gmcp_bandit.glm.merging import Targets
from gmcp_bandit.glm.solver import Penalty, Solution, Solver, TwoSteps
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.metric import check_reward

_MOST_ALPHAS, _SMALLEST_ALPHA = 30, 0.01


class _Problem(NamedTuple):
    X: Any
    targets: Targets

    def take(self, rows: Ints) -> "_Problem":
        return _Problem.of(self.X[rows], *(None if part is None else part[rows] for part in self.targets))

    @classmethod
    def of(cls, X: Any, y: Any, offset: Any, weights: Any) -> "_Problem":
        if weights is not None:
            if not (kept := weights > 0).any():
                raise ValueError("sample_weight: all weights are zero; give some sample a weight")
            if not kept.all():
                X = X[kept]
                y = y[kept]
                weights = weights[kept]
                offset = None if offset is None else offset[kept]
            weights = None if weights.min() == weights.max() else weights / weights.mean()
        return cls(X, Targets(np.ascontiguousarray(y, dtype=np.float64), offset, weights))


class _SparseGlm(BaseEstimator):  # type: ignore[misc]
    family: FamilyName
    a: float
    fit_intercept: bool
    tol: float

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.positive_only = self.family != "linear" and tags.estimator_type == "regressor"
        return tags

    def _validated(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        if self.family not in FAMILIES:
            raise ValueError(f"family: {self.family!r} is not one of {', '.join(FAMILIES)}")
        alpha = getattr(self, "alpha", 0)
        if not (isinstance(alpha, Real) and 0 <= float(alpha) < np.inf):
            raise ValueError(f"alpha: {alpha!r} is not a finite number of 0 or more")
        for name in ("a", "tol"):
            if not (isinstance(value := getattr(self, name), Real) and float(value) > 0):
                raise ValueError(f"{name}: {value!r} is not a number above 0")
        X, y = validate_data(self, X, y, accept_sparse=("csr", "csc"), dtype=np.float64, **checks)
        return X, y

    def _posed(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> _Problem:
        y = np.asarray(y, np.float64)
        for extreme in (y.min(), y.max()):
            check_reward(self.family, extreme, "y")
        weights = _per_sample(sample_weight, len(y), "sample_weight")
        if weights is not None and weights.min() < 0:
            raise ValueError("sample_weight: holds a negative number; weights must be 0 or more")
        return _Problem.of(X, y, _per_sample(offset, len(y), "offset"), weights)

    def _path(
        self, problem: _Problem, alphas: Iterable[float], warm: TwoSteps | None = None
    ) -> Iterator[TwoSteps]:
        family, (y, offset, _) = FAMILIES[self.family], problem.targets
        # Such a likelihood may have no maximum.
        flat = (
            self.fit_intercept and y.min() == y.max() and (offset is None or _is_extreme(self.family, y[0]))
        )
        solver = Solver(_columns(problem.X), problem.targets, family, self.fit_intercept, self.tol)
        for alpha in alphas:
            if flat:
                empty = Solution(np.zeros(0, np.int64), np.zeros(0), problem.targets.flat_intercept(family))
                yield TwoSteps(empty, empty, empty.columns)
            else:
                yield (warm := solver.two_steps(Penalty(float(alpha), float(self.a)), warm))

    def _fit(self, problem: _Problem, alpha: float, warm_start: bool = False) -> None:
        width = problem.X.shape[1]
        kind = (self.family, self.fit_intercept, width)
        warm = self._steps if warm_start and getattr(self, "_problem", None) == kind else None
        [steps] = self._path(problem, [alpha], warm)
        self._steps: TwoSteps = steps
        self._problem = kind
        self.coef_, self.intercept_ = steps.final.dense(width), steps.final.intercept
        self.lasso_coef_, self.lasso_intercept_ = steps.lasso.dense(width), steps.lasso.intercept
        self.converged_ = steps.final.converged
        if not self.converged_:
            message = f"2sWL did not reach tol={self.tol:g}; raise tol or alpha"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _predictor(self, X: Any, offset: Any) -> Floats:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=np.float64, reset=False)
        eta: Floats = X @ np.ravel(self.coef_) + self.intercept_
        added = _per_sample(offset, len(eta), "offset")
        return eta if added is None else eta + added


class _Regressor(RegressorMixin, _SparseGlm):  # type: ignore[misc]
    def predict(self, X: Any, offset: Any = None) -> Floats:
        """The GLM's mean: a value, a probability or a rate."""
        eta = self._predictor(X, offset)
        return FAMILIES[self.family].mean(eta)


class TwoStepWeightedLasso(_Regressor):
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """`offset` is added to the linear predictor: for counts, the logarithm of the exposure."""
        X, y = self._validated(X, y, y_numeric=True)
        self._fit(self._posed(X, y, sample_weight, offset), self.alpha, self.warm_start)
        return self


class TwoStepWeightedLassoCV(_Regressor):
    """2sWL with the `alpha_` that has the least held-out deviance, along a warm-started path.

    `alphas` is their number, from the least that selects nothing down to a hundredth of it; or the
    values themselves. After `fit` it also has `alphas_`, falling, and `deviance_path_` by alpha and fold.
    """

    def __init__(
        self,
        family: FamilyName = "linear",
        cv: Any = 5,
        alphas: int | Iterable[float] = _MOST_ALPHAS,
        a: float = 2.0,
        fit_intercept: bool = True,
        tol: float = 1e-6,
    ) -> None:
        self.family = family
        self.cv = cv
        self.alphas = alphas
        self.a = a
        self.fit_intercept = fit_intercept
        self.tol = tol

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        X, y = self._validated(X, y, y_numeric=True)
        problem = self._posed(X, y, sample_weight, offset)
        self.alphas_ = self._alphas(problem)
        weights = (
            np.ones(len(y)) if sample_weight is None else _per_sample(sample_weight, len(y), "sample_weight")
        )
        assert weights is not None
        # Samples without weight have been left out.
        rows, deviances, sizes = np.cumsum(weights > 0) - 1, [], []
        binary = (
            self.family == "logistic" and np.isin(y, (0, 1)).all() and min(y.sum(), len(y) - y.sum()) >= 10
        )
        for fold in check_cv(self.cv, y, classifier=bool(binary)).split(X, y):
            train, test = (part[weights[part] > 0] for part in map(np.asarray, fold))
            if len(train) and len(test):
                held_out = problem.take(rows[test])
                path = self._path(problem.take(rows[train]), self.alphas_)
                deviances.append([self._deviance(held_out, steps.final) for steps in path])
                sizes.append(weights[test].sum())
        self.deviance_path_ = np.array(deviances).T
        self.alpha_ = float(self.alphas_[np.argmin(self.deviance_path_ @ sizes)])
        self._fit(problem, self.alpha_)
        return self

    def _alphas(self, problem: _Problem) -> Floats:
        if not isinstance(self.alphas, Integral):
            given = np.sort(np.array(self.alphas, float).reshape(-1))[::-1]
            if not len(given) or not (np.isfinite(given) & (given >= 0)).all():
                raise ValueError("alphas: must be a count, or finite numbers of 0 or more")
            return given
        if self.alphas < 1:
            raise ValueError("alphas: must be 1 or more")
        [empty], (y, offset, weights) = self._path(problem, [1e300]), problem.targets
        residual = y - FAMILIES[self.family].mean(
            np.full(len(y), empty.final.intercept) + (0 if offset is None else offset)
        )
        largest = float(
            np.abs(problem.X.T @ (residual if weights is None else residual * weights)).max()
        ) / len(y)
        return np.geomspace(1, _SMALLEST_ALPHA, int(self.alphas)) * max(largest, 1e-12)

    def _deviance(self, problem: _Problem, solution: Solution) -> float:
        y, offset, weights = problem.targets
        eta = (
            problem.X @ solution.dense(problem.X.shape[1])
            + solution.intercept
            + (0 if offset is None else offset)
        )
        if self.family == "linear":
            return float(np.average((y - eta) ** 2, weights=weights))
        best = xlogy(y, y) + (xlogy(1 - y, 1 - y) if self.family == "logistic" else -y)
        return 2 * float(np.average(FAMILIES[self.family].evaluate(eta)[0] - y * eta + best, weights=weights))


class TwoStepWeightedLassoClassifier(ClassifierMixin, _SparseGlm):  # type: ignore[misc]
    """Logistic 2sWL for two classes of any labels. `coef_` has one row, as in scikit-learn's own."""

    family: FamilyName = "logistic"

    def __init__(
        self,
        alpha: float = 0.01,
        a: float = 2.0,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.a = a
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.warm_start = warm_start

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        X, y = self._validated(X, y)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) > 2:
            raise ValueError(
                "Only binary classification is supported. Wrap it in OneVsRestClassifier for more."
            )
        problem = self._posed(X, codes, sample_weight, offset)
        if problem.targets.y.min() == problem.targets.y.max():
            raise ValueError("y: holds only one class; it needs samples of two classes")
        self._fit(problem, self.alpha, self.warm_start)
        self.coef_, self.intercept_ = self.coef_[None], np.array([self.intercept_])  # type: ignore[assignment]
        return self

    def decision_function(self, X: Any, offset: Any = None) -> Floats:
        """The log odds of the second class."""
        return self._predictor(X, offset)

    def predict_proba(self, X: Any, offset: Any = None) -> Floats:
        eta = self._predictor(X, offset)
        return np.column_stack([expit(-eta), expit(eta)])

    def predict(self, X: Any, offset: Any = None) -> Any:
        second = self._predictor(X, offset) > 0
        return self.classes_[second.astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _is_extreme(family: FamilyName, y: float) -> bool:
    return (family != "linear" and y == 0) or (family == "logistic" and y == 1)


def _per_sample(values: Any, count: int, name: str) -> Floats | None:
    if values is None:
        return None
    array = np.full(count, float(values)) if isinstance(values, Real) else np.array(values, np.float64)
    if array.shape != (count,) or not np.isfinite(array).all():
        raise ValueError(f"{name}: must hold a finite number for each of the {count} samples")
    return array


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
