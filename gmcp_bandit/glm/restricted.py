"""The weighted Lasso on a fixed block of columns, by proximal Newton steps."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from gmcp_bandit.glm.families import Family
from gmcp_bandit.glm.merging import Rows, Targets
from gmcp_bandit.glm.quadratic import Quadratic
from gmcp_bandit.kernel import Floats, kernel

# Times a column's variance. It keeps separable data finite and duplicated columns unique, and
# moves a well-posed coefficient by about a billionth.
RIDGE_FLOOR = 1e-9
_MAX_STEPS = 200
_MAX_HALVINGS = 60


class Result(NamedTuple):
    beta: Floats
    intercept: float
    converged: bool


class Restricted(Protocol):
    def solve(self, beta: Floats, intercept: float, l1: Floats, l2: Floats) -> Result:
        """Start from `beta` and `intercept`; stop when the optimality conditions hold."""

    def residual(self) -> Floats:
        """mean − y at the last solution, times the samples' weights."""

    def predictor(self) -> Floats:
        """The linear predictor at the last solution."""


# Gives the block's distinct rows under these targets. They are taken over, and changed.
Block = Callable[[Targets], Rows]


def restrict(
    block: Block, targets: Targets, family: Family, fit_intercept: bool, tolerance: float
) -> Restricted:
    if family.name == "linear":
        return _LeastSquares(block, targets, fit_intercept, tolerance)
    return _Newton(block, targets, family, fit_intercept, tolerance)


def _centred(block: Block, targets: Targets, fit_intercept: bool) -> tuple[Rows, Floats]:
    rows = block(targets)
    return rows, rows.block.centre() if fit_intercept else np.zeros(rows.block.shape[1])


def _residual(fitted: Floats, targets: Targets) -> Floats:
    return fitted - targets.y if targets.weights is None else (fitted - targets.y) * targets.weights


class _LeastSquares:
    """The loss is its own quadratic model, so there is no line search, and with a Gram matrix no data."""

    def __init__(self, block: Block, targets: Targets, fit_intercept: bool, tolerance: float) -> None:
        self._offset = 0.0 if targets.offset is None else targets.offset
        targets = Targets(targets.y - self._offset, None, targets.weights)
        # Taken out before any sum, so that rewards far from zero lose no precision.
        self._level = targets.mean() if fit_intercept else 0.0
        self._targets = targets._replace(y=targets.y - self._level)
        rows, self._centre = _centred(block, self._targets, fit_intercept)
        self._rows = rows
        even = rows.row_of is None and targets.weights is None
        self._model = Quadratic(rows.block, None if even else rows.weights, fit_intercept)
        self._at_zero = rows.block.correlate(rows.rewards) / -len(rows.rewards)
        self._floor = RIDGE_FLOOR * self._model.diagonal
        self._tolerance = tolerance * np.sqrt(self._model.diagonal)

    def solve(self, beta: Floats, intercept: float, l1: Floats, l2: Floats) -> Result:
        model, l2, (block, weights, rewards, _, _) = self._model, l2 + self._floor, self._rows
        for _ in range(_MAX_STEPS // 5):
            self._beta = beta
            if model.gram is not None:
                gradient = model.gram @ beta + self._at_zero
            else:
                gradient = block.correlate(weights * self._fitted() - rewards) / len(weights)
            if converged := _worst_violation(gradient, beta, l1, l2, self._tolerance) <= 1:
                break
            beta = model.minimise(gradient, beta, l1, l2, 0.2 * self._tolerance)
        return Result(self._beta, self._level - float((self._centre + model.means) @ self._beta), converged)

    def residual(self) -> Floats:
        return _residual(self._rows.per_sample(self._fitted()), self._targets)

    def predictor(self) -> Floats:
        return self._rows.per_sample(self._fitted() + self._level) + self._offset

    def _fitted(self) -> Floats:
        fitted = self._rows.block.predict(self._beta)
        fitted -= self._model.means @ self._beta
        return fitted


class _Point(NamedTuple):
    beta: Floats
    intercept: float
    eta: Floats
    loss: float
    mean: Floats


class _Newton:
    def __init__(
        self, block: Block, targets: Targets, family: Family, fit_intercept: bool, tolerance: float
    ) -> None:
        self._rows, self._centre = _centred(block, targets, fit_intercept)
        self._targets, self._family = targets, family
        self._block, self._weights, self._rewards, self._offset, _ = self._rows
        self._fit_intercept, self._tolerance = fit_intercept, tolerance
        self._model: Quadratic | None = None

    def solve(self, beta: Floats, intercept: float, l1: Floats, l2: Floats) -> Result:
        n, point = len(self._weights), self._start(beta, intercept + float(self._centre @ beta))
        if self._model is None:
            self._model = self._model_at(point)
            self._variance = self._model.diagonal / self._model.total
        l2 = l2 + RIDGE_FLOOR * self._variance
        tolerance = self._tolerance * np.sqrt(self._variance)
        previous = np.inf
        for _ in range(_MAX_STEPS):
            residual = self._weights * point.mean - self._rewards
            slope = float(residual.sum()) / n if self._fit_intercept else 0.0
            gradient = self._block.correlate(residual) / n
            worst = max(
                _worst_violation(gradient, point.beta, l1, l2, tolerance), abs(slope) / self._tolerance
            )
            if worst <= 1:
                break
            # An old Hessian serves for as long as it makes fast progress.
            if worst > 0.2 * previous:
                self._model = self._model_at(point)
            previous, model = worst, self._model
            accuracy = max(0.2, 0.003 * worst) * tolerance
            target = model.minimise(gradient - model.means * slope, point.beta, l1, l2, accuracy)
            shift = -slope / model.total - float(model.means @ (target - point.beta))
            if (better := self._search(point, target, shift, l1, l2)) is None:
                break
            point = better
        self._point = point
        return Result(point.beta, point.intercept - float(self._centre @ point.beta), worst <= 1)

    def residual(self) -> Floats:
        return _residual(self._rows.per_sample(self._point.mean), self._targets)

    def predictor(self) -> Floats:
        return self._rows.per_sample(self._point.eta)

    @cached_property
    def _flat(self) -> _Point:
        level = self._targets.flat_intercept(self._family) if self._fit_intercept else 0.0
        eta = np.full(len(self._weights), level) + self._offset
        return self._at(np.zeros(self._block.shape[1]), level, eta)

    def _at(self, beta: Floats, intercept: float, eta: Floats) -> _Point:
        b, mean = self._family.evaluate(eta)
        return _Point(beta, intercept, eta, float(self._weights @ b - self._rewards @ eta) / len(eta), mean)

    def _start(self, beta: Floats, intercept: float) -> _Point:
        point = self._at(beta, intercept, self._block.predict(beta) + (intercept + self._offset))
        # New rows can make an old solution absurd, and Newton's method crawls back from there.
        return self._flat if np.abs(point.eta).max() > 10 and self._flat.loss < point.loss else point

    def _model_at(self, point: _Point) -> Quadratic:
        curvature = self._family.curvature(point.mean)
        return Quadratic(
            self._block, self._weights * (1 if curvature is None else curvature), self._fit_intercept
        )

    def _search(self, point: _Point, target: Floats, shift: float, l1: Floats, l2: Floats) -> _Point | None:
        """Halve the step to `target` until the objective does not rise."""
        move = self._block.predict(target - point.beta) + shift
        objective = point.loss + _size(point.beta, l1, l2)
        for _ in range(_MAX_HALVINGS):
            trial = self._at(target, point.intercept + shift, point.eta + move)
            if trial.loss + _size(target, l1, l2) <= objective + 1e-13 * (1 + abs(objective)):
                return trial
            target, shift, move = (point.beta + target) / 2, shift / 2, move / 2
        return None


@kernel
def _size(beta: Floats, l1: Floats, l2: Floats) -> float:
    total = 0.0
    for j in range(len(beta)):
        total += l1[j] * abs(beta[j]) + 0.5 * l2[j] * beta[j] ** 2
    return total


@kernel
def _worst_violation(gradient: Floats, beta: Floats, l1: Floats, l2: Floats, tolerance: Floats) -> float:
    """The largest violation of the optimality conditions, in units of its tolerance."""
    worst = 0.0
    for j in range(len(beta)):
        if tolerance[j] > 0:
            slope = gradient[j] + l2[j] * beta[j]
            gap = abs(slope) - l1[j] if beta[j] == 0 else abs(slope + l1[j] * np.sign(beta[j]))
            worst = max(worst, gap / tolerance[j])
    return worst
