"""The weighted Lasso on a quadratic model of the loss: the inner problem of each Newton step.

Minimises  gᵀδ + δᵀHδ/2 + Σ l1ⱼ|βⱼ + δⱼ| + Σ l2ⱼ(βⱼ + δⱼ)²/2  by coordinate descent, where H is
the weighted covariance of the columns. The intercept is eliminated, so sparse columns stay sparse.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.glm.design import Compressed, Design
from gmcp_bandit.kernel import Floats, Indices, Ints, kernel

_MAX_EPOCHS = 1_000
# In columns.
_ALWAYS_GRAM, _GRAM_BEFORE_DESCENT, _NEVER_GRAM = 96, 256, 2_048
_NEARLY = 0.9


class Quadratic:
    """H for one block of columns: held as a matrix if that is cheaper than walking the columns."""

    def __init__(self, block: Design, curvature: Floats | None, fit_intercept: bool) -> None:
        n, width = block.shape
        self._block, self._curvature, self._fit_intercept = block, curvature, fit_intercept
        self._weights = np.full(n, 1 / n) if curvature is None else curvature / n
        self.total = float(self._weights.sum())
        self.means = block.correlate(self._weights) / self.total if fit_intercept else np.zeros(width)
        self.gram: Floats | None = None
        self._part: tuple[NDArray[np.bool_], Quadratic] | None = None
        if width <= _ALWAYS_GRAM:
            self.gram = self._form_gram()
            self.diagonal = self.gram.diagonal().copy()
        else:
            self.diagonal = block.squares(self._weights) - self.total * self.means**2
        np.maximum(self.diagonal, 0, out=self.diagonal)

    def minimise(self, gradient: Floats, beta: Floats, l1: Floats, l2: Floats, tolerance: Floats) -> Floats:
        """Return β + δ. `gradient` is g for the centred columns. Those that are at rest may be left there."""
        target, width = beta.copy(), len(beta)
        if self.gram is None and (part := self._moving_part(gradient, beta, l1)):
            moving, model = part
            target[moving] = model.minimise(*(each[moving] for each in (gradient, beta, l1, l2, tolerance)))
            return target
        if (
            self.gram is None
            and width > _GRAM_BEFORE_DESCENT
            and (width > _NEVER_GRAM or width * width > 2 * self._block.entries)
        ):
            must_finish = width > _NEVER_GRAM
            columns = (*self._columns, self._weights, self.means, self.diagonal)
            # Descent gets about as long as a direct solve would take.
            patience = 30 + width**3 // (20 * self._block.entries + 1)
            epochs = _MAX_EPOCHS if must_finish else min(patience, _MAX_EPOCHS)
            if _descend_on_columns(*columns, gradient, target, l1, l2, tolerance, epochs) or must_finish:
                return target
        # If descent has failed, the columns are too correlated; only the matrix allows direct solves.
        if self.gram is None:
            self.gram = self._form_gram()
            gradient = gradient + self.gram @ (target - beta)
        _descend_on_gram(self.gram, self.diagonal, gradient.copy(), target, l1, l2, tolerance)
        return target

    @cached_property
    def _columns(self) -> Compressed:
        return self._block.columns()

    def _moving_part(
        self, gradient: Floats, beta: Floats, l1: Floats
    ) -> "tuple[NDArray[np.bool_], Quadratic] | None":
        """The model of just the columns that can be expected to move, if they are few. It only grows."""
        moving = (beta != 0) | (np.abs(gradient) > l1)
        if self._part and not (moving & ~self._part[0]).any():
            return self._part
        moving |= np.abs(gradient) > _NEARLY * l1
        if self._part:
            moving |= self._part[0]
        if 2 * moving.sum() > len(beta):
            return None
        block = self._block.select(np.flatnonzero(moving))
        self._part = moving, Quadratic(block, self._curvature, self._fit_intercept)
        return self._part

    def _form_gram(self) -> Floats:
        gram = self._block.gram(self._curvature)
        _covariance(gram, len(self._weights), self.means, self.total)
        return gram


@kernel
def _covariance(gram: Floats, n: int, means: Floats, total: float) -> None:
    for a in range(len(means)):
        for b in range(len(means)):
            gram[a, b] = gram[a, b] / n - total * means[a] * means[b]


@kernel
def _coordinate(beta: float, gradient: float, diagonal: float, l1: float, l2: float) -> float:
    pull = diagonal * beta - gradient
    if diagonal <= 0 or abs(pull) <= l1:
        return 0.0
    return (pull - l1 if pull > 0 else pull + l1) / (diagonal + l2)


@kernel
def _descend_on_gram(
    gram: Floats, diagonal: Floats, gradient: Floats, beta: Floats, l1: Floats, l2: Floats, tolerance: Floats
) -> None:
    for epoch in range(1, _MAX_EPOCHS):
        settled = True
        for j in range(len(beta)):
            step = _coordinate(beta[j], gradient[j], diagonal[j], l1[j], l2[j]) - beta[j]
            if step != 0:
                settled &= abs(step) * (diagonal[j] + l2[j]) <= tolerance[j]
                beta[j] += step
                for k in range(len(beta)):
                    gradient[k] += step * gram[j, k]
        if settled:
            return
        # Descent crawls on correlated columns. Trying a direct solve about as often as it costs
        # epochs at most doubles the work.
        if epoch % max(6, int(np.count_nonzero(beta)) // 10) == 0:
            _solve_with_signs_fixed(gram, gradient, beta, l1, l2)


@kernel
def _solve_with_signs_fixed(gram: Floats, gradient: Floats, beta: Floats, l1: Floats, l2: Floats) -> None:
    """Move to the minimum over the non-zero coefficients, dropping each that reaches zero on the way."""
    active = np.nonzero(beta)[0]
    size = len(active)
    factor, step = _cholesky(gram, l2, active), np.empty(size)
    for _ in range(size):
        for a in range(size):
            j = active[a]
            total = 0.0 if beta[j] == 0 else -(gradient[j] + l2[j] * beta[j] + math.copysign(l1[j], beta[j]))
            for c in range(a):
                total -= factor[a, c] * step[c]
            step[a] = total / factor[a, a]
        for a in range(size - 1, -1, -1):
            step[a] /= factor[a, a]
            for c in range(a):
                step[c] -= factor[a, c] * step[a]
        length, blocker = 1.0, -1
        for a in range(size):
            j = active[a]
            if not math.isfinite(step[a]):
                return
            if l1[j] > 0 and beta[j] * step[a] < 0 and -beta[j] / step[a] < length:
                length, blocker = -beta[j] / step[a], a
        for a in range(size):
            j = active[a]
            change = -beta[j] if a == blocker else length * step[a]
            beta[j] += change
            for k in range(len(beta)):
                gradient[k] += change * gram[j, k]
        if blocker < 0:
            return
        _detach(factor, blocker)


@kernel
def _cholesky(gram: Floats, l2: Floats, active: Ints) -> Floats:
    factor = np.empty((len(active), len(active)))
    for a, j in enumerate(active):
        for b in range(a + 1):
            total = gram[j, active[b]]
            for c in range(b):
                total -= factor[a, c] * factor[b, c]
            factor[a, b] = (
                total / factor[b, b] if b < a else math.sqrt(max(total + l2[j], 1e-12 * gram[j, j]))
            )
    return factor


@kernel
def _detach(factor: Floats, gone: int) -> None:
    """Make one row and column of the factored matrix the identity's, by Givens rotations."""
    for a in range(gone):
        factor[gone, a] = 0
    for a in range(gone + 1, len(factor)):
        norm = math.hypot(factor[a, a], factor[a, gone])
        cosine, sine = factor[a, a] / norm, factor[a, gone] / norm
        for b in range(a, len(factor)):
            own, other = factor[b, a], factor[b, gone]
            factor[b, a], factor[b, gone] = cosine * own + sine * other, cosine * other - sine * own
        factor[a, gone] = 0


@kernel
def _descend_on_columns(
    starts: Ints,
    rows: Indices,
    values: Floats,
    weights: Floats,
    means: Floats,
    diagonal: Floats,
    gradient: Floats,
    beta: Floats,
    l1: Floats,
    l2: Floats,
    tolerance: Floats,
    epochs: int,
) -> bool:
    moved = np.zeros(len(weights))  # W·X·δ
    moved_sum = 0.0
    total = weights.sum()
    everything = True
    for _ in range(epochs):
        settled = True
        for j in range(len(beta)):
            if beta[j] == 0 and not everything:
                continue
            first, last = np.uint64(starts[j]), np.uint64(starts[j + 1])
            slope = gradient[j] - means[j] * moved_sum
            for k in range(first, last):
                slope += values[k] * moved[rows[k]]
            step = _coordinate(beta[j], slope, diagonal[j], l1[j], l2[j]) - beta[j]
            if step != 0:
                settled &= abs(step) * (diagonal[j] + l2[j]) <= tolerance[j]
                beta[j] += step
                moved_sum += step * means[j] * total
                for k in range(first, last):
                    moved[rows[k]] += step * values[k] * weights[rows[k]]
        if settled and everything:
            return True
        everything = settled
    return False
