"""The costly half of `auto`: cross-validation of one arm, and what it tells the other arms.

It is a function of the arm's first `checkpoint(n)` samples alone. So it is redone only O(log n)
times, in any order and on any worker, and equal samples always give equal models.
"""

import math

import numpy as np
from msgspec import Struct

from gmcp_bandit.data.outliers import tamed
from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.families import FAMILIES
from gmcp_bandit.glm.solver import Penalty, Solution, Solver, TwoSteps
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.options import Spec
from gmcp_bandit.training.auto.grid import GRID, GridPoint, eligibility, stiffness, typical_curvature

# With few samples, a few more change the answer, and a cross-validation costs little.
_EARLY_GROWTH, _EARLY_SIZE, _GROWTH = 1.2, 100, 1.4
_FOLDS = 3
_MAX_ROWS = 50_000
# Room for 2,000 vectors of 10,000. With far fewer, a sparse penalty could never show its worth.
_MAX_ENTRIES = 20_000_000
_LISTED = 128
# A penalty that is this far behind in log-likelihood ends the search: denser ones would be no better.
HOPELESS = 30.0


class CrossValidation(Struct, frozen=True):
    """Stored by field name."""

    samples: int
    features: int
    reward_variance: float
    # Per point of the grid, the held-out mean square error.
    errors: list[float]
    # The commonest and the most telling features.
    names: list[str]
    scales: list[float]
    z_scores: list[float]


def checkpoint(samples: int) -> int:
    """The largest size up to `samples` at which an arm is cross-validated."""
    size = 0
    while (
        following := max(size + 1, int(size * (_EARLY_GROWTH if size < _EARLY_SIZE else _GROWTH)))
    ) <= samples:
        size = following
    return size


def cross_validate(data: Data, spec: Spec) -> CrossValidation:
    """There must be a sample. Of very many, the newest stand for all."""
    size = min(len(data), _MAX_ROWS, max(200, len(data) * _MAX_ENTRIES // max(data.design.entries, 1)))
    data = tamed(data.span(len(data) - size, len(data)), spec.family != "logistic")
    y, scale = data.rewards, data.moments.scale(spec.fit_intercept)
    variance = float(y.var())
    errors, z_scores = [variance] * len(GRID), np.zeros(len(scale))
    if size >= _FOLDS and y.min() < y.max() and scale.any():
        unit = np.where(scale > 0, scale, 1.0) if spec.standardize else np.ones(len(scale))
        errors, best = _held_out_errors(data, spec, unit)
        fit = Solver(data.design, y, FAMILIES[spec.family], spec.fit_intercept, 1e-4).two_steps(best).final
        z_scores = _z_scores(data, spec, fit, math.sqrt(min(errors)), scale)
    varied = np.flatnonzero(scale)
    listed = np.union1d(*(_largest(varied, by) for by in (z_scores, data.moments.counts)))
    names = [data.names[j] for j in listed]
    return CrossValidation(
        size, len(varied), variance, errors, names, scale[listed].tolist(), z_scores[listed].tolist()
    )


def _largest(columns: Ints, by: Floats) -> Ints:
    return columns[np.argsort(-by[columns], kind="stable")[:_LISTED]]


def _held_out_errors(data: Data, spec: Spec, scale: Floats) -> tuple[list[float], Penalty]:
    family, n = FAMILIES[spec.family], len(data)
    d, stiff = int(np.count_nonzero(data.moments.counts)), stiffness(family, data.rewards)
    # Not in turn, which would line the folds up with any cycle in the traffic.
    fold_of = np.random.default_rng(0).permutation(n) % _FOLDS
    held_out = [data.take(np.flatnonzero(fold_of == fold)) for fold in range(_FOLDS)]
    training = [data.take(np.flatnonzero(fold_of != fold)) for fold in range(_FOLDS)]
    solvers = [Solver(part.design, part.rewards, family, spec.fit_intercept, 3e-3) for part in training]
    shares = [eligibility(part) for part in training]
    warm: list[TwoSteps | None] = [None] * _FOLDS

    def error(point: GridPoint, noise: float) -> float:
        total = 0.0
        for fold, (train, test) in enumerate(zip(training, held_out, strict=True)):
            if train.rewards.min() == train.rewards.max():
                mean = np.full(len(test), family.smoothed_mean(train.rewards))
            else:
                penalty = point.penalty(train, noise, stiff, d, scale, shares[fold])
                steps = warm[fold] = solvers[fold].two_steps(penalty, warm[fold])
                mean = family.mean(steps.final.predict(test.design))
            total += float(((mean - test.rewards) ** 2).sum())
        return max(total / n, floor)

    # λ needs the noise, which only a fit reveals: start from all the variance and work down.
    least = float(data.rewards.var())
    floor = 1e-8 * least
    errors: list[float] = []
    for point in GRID:
        while (found := error(point, math.sqrt(least))) < 0.5 * least:
            least = found
        least = min(least, found)
        errors.append(found)
        if n / 2 * math.log(found / min(errors)) > HOPELESS:
            break
    errors += errors[-1:] * (len(GRID) - len(errors))
    best = GRID[int(np.argmin(errors))]
    return errors, best.penalty(data, math.sqrt(least), stiff, d, scale, eligibility(data))


def _z_scores(data: Data, spec: Spec, fit: Solution, noise: float, scale: Floats) -> Floats:
    """How many standard errors each feature's effect is from zero, given the other features."""
    family = FAMILIES[spec.family]
    residual = data.rewards - family.mean(fit.predict(data.design))
    spread = data.moments.spread(spec.fit_intercept)[fit.columns]
    pull = data.design.correlate(residual - residual.mean() * spec.fit_intercept) / len(data)
    pull[fit.columns] += fit.values * spread**2 * typical_curvature(family, data.rewards)
    z_scores: Floats = np.abs(pull) * math.sqrt(len(data)) / (noise * np.where(scale > 0, scale, np.inf))
    return z_scores
