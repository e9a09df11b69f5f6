"""The weighted Lasso and 2sWL, on a working set of columns.

A solution on the working set is proved optimal by one pass over the data; columns that violate
the optimality conditions join the set, and the set is kept from one solve to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from gmcp_bandit.glm.design import Columns, Dense, Design, Sparse
from gmcp_bandit.glm.families import Family
from gmcp_bandit.glm.merging import KeptRows, Rows, Targets, merged
from gmcp_bandit.glm.optimality import Pass, Violations, violations
from gmcp_bandit.glm.restricted import Restricted, restrict
from gmcp_bandit.kernel import Floats, Ints, kernel

# Up to this size, taking every column at once is cheaper than finding out which are needed.
_SMALL_WIDTH, _SMALL_WORK = 128, 10_000_000
_ABSENT = np.zeros(0)
# Columns whose gradient is this share of their penalty are watched. A bound needs room as well, and as much
# for a lightly penalised column as for any other.
_NEAR, _ROOM_FOR_BOUNDS = 0.8, 0.3
_FIRST_BATCH = 64
# Picking a column out of dense rows costs about as much as reading this many.
_FEW = 16


class Solution(NamedTuple):
    """The non-zero coefficients, in the columns' own units."""

    columns: Ints
    values: Floats
    intercept: float
    converged: bool = True
    # The last pass over the data that proved it, or a solution before it, optimal.
    proof: Pass | None = None

    def on(self, columns: Ints) -> Floats:
        """The coefficients laid out on sorted `columns`, which include this solution's."""
        return _lay_out(self.columns, self.values, columns)

    def dense(self, width: int) -> Floats:
        out = np.zeros(width)
        out[self.columns] = self.values
        return out

    def predict(self, design: Design, offset: Floats | None = None) -> Floats:
        """The linear predictor."""
        if isinstance(design, Dense) and _FEW * len(self.columns) < design.shape[1]:
            eta = design.select(self.columns).predict(self.values) + self.intercept
        else:
            eta = design.predict(self.dense(design.shape[1])) + self.intercept
        return eta if offset is None else eta + offset


class TwoSteps(NamedTuple):
    """Both steps of 2sWL, and the columns worth watching when more rows arrive."""

    lasso: Solution
    final: Solution
    watched: Ints
    kept: KeptRows | None = None


class Penalty(NamedTuple):
    """Σ wⱼ·sⱼ|βⱼ| + Σ max(ridge·pⱼ², least_ridge)·(sⱼβⱼ)²/2, with s the `scale` and p the `penalty_factor`.

    wⱼ = λ·pⱼ; or given `lasso`, max(0, λ·pⱼ − sⱼ|lassoⱼ|/a): the slope of MCP, as step 2 needs.
    """

    lambda_: float
    a: float
    scale: Floats | None = None
    penalty_factor: Floats | None = None
    ridge: float = 0.0
    least_ridge: float = 0.0
    lasso: Solution | None = None

    def as_arrays(self) -> tuple[Floats, Floats]:
        """`scale` and `penalty_factor` for a kernel, to which an empty array means ones."""
        return (
            _ABSENT if self.scale is None else self.scale,
            _ABSENT if self.penalty_factor is None else self.penalty_factor,
        )

    def on(self, columns: Ints) -> tuple[Floats, Floats]:
        """The weights of |βⱼ| and of βⱼ²/2."""
        lasso = _ABSENT if self.lasso is None else self.lasso.on(columns)
        return _weights(columns, self.lambda_, self.a, self.ridge, self.least_ridge, *self.as_arrays(), lasso)


class Solver:
    """Solves one data set under any number of penalties.

    `tol` bounds each violation of the optimality conditions, relative to the spread of that
    column times the spread of `y`.

    Give the columns' `norms` only if a warm start's data are the first rows of these. Optimality
    can then often be proved from its last pass and the new rows alone, and its working set's rows are kept.
    """

    def __init__(
        self,
        design: Columns,
        targets: Targets,
        family: Family,
        fit_intercept: bool,
        tol: float,
        norms: Floats | None = None,
    ) -> None:
        self._norms = norms
        self._design, self._targets, self._family = design, targets, family
        self._fit_intercept, y = fit_intercept, targets.y
        if family.name == "linear" and targets.offset is not None:
            y = y - targets.offset
        self._tolerance = tol * (_spread(y) or float(np.abs(y).max()) or 1.0)
        n, d = design.shape
        self._complete = d <= _SMALL_WIDTH and n * d * d <= _SMALL_WORK
        self._near = self._columns = np.arange(d if self._complete else 0)
        self._restricted: Restricted | None = None
        self._kept: KeptRows | None = None

    def two_steps(self, penalty: Penalty, warm: TwoSteps | None = None) -> TwoSteps:
        """The Lasso, then the Lasso again with the weights that its result earns."""
        if warm is not None and self._restricted is None:
            self._include(np.concatenate([warm.watched, warm.lasso.columns, warm.final.columns]))
            if warm.kept and self._norms is not None and len(warm.kept.columns) <= 2 * len(self._columns):
                self._include(warm.kept.columns)
                self._kept = warm.kept
        lasso = final = self.solve(penalty, warm.lasso if warm else None)
        near = self._near
        if len(lasso.columns):
            final = self.solve(penalty._replace(lasso=lasso), warm.final if warm else lasso)
        final = final._replace(converged=lasso.converged and final.converged)
        watched = near[:0] if self._complete else np.concatenate([near, self._near])
        return TwoSteps(lasso, final, watched, self._kept)

    def solve(self, penalty: Penalty, start: Solution | None = None) -> Solution:
        """Minimise the mean negative log-likelihood plus the penalty."""
        solution = start or self._flat()
        if self._restricted is None and start is not None:
            self._include(start.columns)
        proof = solution.proof if self._norms is not None else None
        while True:
            if self._restricted is None:
                self._restricted = restrict(
                    self._rows, self._targets, self._family, self._fit_intercept, self._tolerance
                )
            beta, intercept, converged = self._restricted.solve(
                solution.on(self._columns), solution.intercept, *penalty.on(self._columns)
            )
            kept = beta.nonzero()[0]
            solution = Solution(self._columns[kept], beta[kept], intercept, converged)
            if self._complete:
                return solution
            found, proof = self._check(penalty, self._restricted.residual(), proof)
            self._near = found.near
            if not len(found.outside):
                return solution._replace(proof=proof)
            room = max(_FIRST_BATCH, 3 * len(self._columns))
            worst = slice(None) if len(found.outside) <= room else np.argpartition(-found.excess, room)[:room]
            self._include(found.outside[worst])

    def residual(self) -> Floats:
        """mean − y at the last solution."""
        assert self._restricted is not None
        return self._restricted.residual()

    def predictor(self) -> Floats:
        """The linear predictor at the last solution, offset included."""
        assert self._restricted is not None
        return self._restricted.predictor()

    def _rows(self, targets: Targets) -> Rows:
        """Those of the working set."""
        kept, rows = self._kept, None
        if kept and isinstance(self._design, Sparse) and np.array_equal(kept.columns, self._columns):
            rows = kept.extended(self._design, targets)
        rows = rows or merged(self._design.select(self._columns), targets)
        self._kept = None if self._norms is None else KeptRows.of(self._columns, rows)
        return rows

    def _flat(self) -> Solution:
        intercept = self._targets.flat_intercept(self._family) if self._fit_intercept else 0.0
        return Solution(self._columns[:0], np.zeros(0), intercept)

    def _check(
        self, penalty: Penalty, residual: Floats, proof: Pass | None
    ) -> tuple[Violations, Pass | None]:
        if self._fit_intercept:
            # Otherwise a column far from zero would magnify what is left of the intercept's gradient.
            weights = self._targets.weights
            residual -= residual.sum() / len(residual) * (1 if weights is None else weights)
        limits = (penalty.lambda_ * len(residual), *penalty.as_arrays(), self._columns)
        if self._norms is None:
            return violations(self._design.correlate(residual), *limits, _NEAR), None
        if proof is not None and isinstance(self._design, Dense | Sparse):
            found = violations(
                proof.bound(self._design, self._norms, residual), *limits, _NEAR, _ROOM_FOR_BOUNDS / 2
            )
            if not len(found.outside):
                return found, proof
        proof = Pass(residual, self._design.correlate(residual))
        return violations(proof.gradient, *limits, _NEAR, _ROOM_FOR_BOUNDS), proof

    def _include(self, columns: Ints) -> None:
        if not self._complete:
            merged = np.sort(np.concatenate([self._columns, columns]))
            self._columns = np.concatenate([merged[:1], merged[1:][merged[1:] != merged[:-1]]])
            self._restricted = None


def _spread(y: Floats) -> float:
    centred = y - y.sum() / len(y)
    return math.sqrt(centred @ centred / len(y))


@kernel
def _lay_out(own: Ints, values: Floats, columns: Ints) -> Floats:
    out = np.zeros(len(columns))
    k = 0
    for i in range(len(columns)):
        if k < len(own) and own[k] == columns[i]:
            out[i] = values[k]
            k += 1
    return out


@kernel
def _weights(
    columns: Ints,
    lambda_: float,
    a: float,
    ridge: float,
    least: float,
    scale: Floats,
    penalty_factor: Floats,
    lasso: Floats,
) -> tuple[Floats, Floats]:
    l1, l2 = np.empty(len(columns)), np.empty(len(columns))
    for i, j in enumerate(columns):
        unit, part = scale[j] if len(scale) else 1.0, penalty_factor[j] if len(penalty_factor) else 1.0
        l1[i] = max(0.0, lambda_ * part - (abs(lasso[i]) * unit / a if len(lasso) else 0.0)) * unit
        l2[i] = max(ridge * part**2, least) * unit**2
    return l1, l2
