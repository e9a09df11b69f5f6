"""The costly half of `auto`: cross-validation of one arm, and what it tells the other arms.

It is a function of the arm's first `checkpoint(n)` samples and of the shared effects. So it is redone
only O(log n) times, in any order and on any worker.
"""

import math
from functools import lru_cache

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.families import FAMILIES, Family
from gmcp_bandit.glm.solver import Penalty, Solution, Solver, TwoSteps
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.metric import Metric
from gmcp_bandit.options import Fitting
from gmcp_bandit.recipe import GridPoint, Penalties
from gmcp_bandit.training.penalties import Problem, eligibility, sample_curvature, typical_curvature

# With few samples, a few more change the answer, and a cross-validation costs little.
_EARLY_GROWTH, _EARLY_SIZE, _GROWTH = 1.2, 100, 1.4
_FOLDS = 3
_MAX_ROWS = 50_000
# Room for 2,000 vectors of 10,000. With far fewer, a sparse penalty could never show its worth.
_MAX_ENTRIES = 20_000_000
_LISTED = 128
# A penalty that is this far behind in log-likelihood ends the search: denser ones would be no better.
HOPELESS = 30.0


class Basis(Struct, frozen=True):
    """What a cross-validation was made from."""

    # How many samples the arm had seen, since its change point if it has one.
    size: int
    change_point: float | None = None
    pooled_amounts: bool = False
    # That of the shared model.
    checkpoint: int = 0

    def serves(self, due: "Basis", exactly: bool) -> bool:
        """Slightly older shared effects do no harm, except to the equality of models from equal samples."""
        return self == (due if exactly else replace(due, checkpoint=self.checkpoint))


class CrossValidation(Struct, frozen=True):
    """Stored by field name."""

    basis: Basis
    samples: int
    features: int
    reward_variance: float
    # Per point of the grid, the held-out mean square error.
    errors: list[float]
    # The commonest and the most telling features.
    names: list[str]
    scales: list[float]
    z_scores: list[float]


@lru_cache(maxsize=1_024)
def checkpoint(samples: int) -> int:
    """The largest size up to `samples` at which an arm is cross-validated."""
    size = 0
    while (
        following := max(size + 1, int(size * (_EARLY_GROWTH if size < _EARLY_SIZE else _GROWTH)))
    ) <= samples:
        size = following
    return size


def cross_validate(
    data: Data, metric: Metric, fitting: Fitting, basis: Basis, recipe: Penalties
) -> CrossValidation:
    """There must be a sample. Of very many, the newest stand for all."""
    size = min(len(data), _MAX_ROWS, max(200, len(data) * _MAX_ENTRIES // max(data.users.design.entries, 1)))
    data, family = data.span(len(data) - size, len(data)), FAMILIES[metric.family]
    y, scale = data.rewards, data.users.moments.scale(fitting.fit_intercept)
    variance = _unexplained(data, family)
    errors, z_scores = [variance] * len(recipe.grid), np.zeros(len(scale))
    if size >= _FOLDS and y.min() < y.max() and variance and scale.any():
        unit = np.where(scale > 0, scale, 1.0) if fitting.standardize else np.ones(len(scale))
        is_sure = family.name == "logistic" and metric.share_of_successes(float(y.mean())) > recipe.sure
        errors, best = _search(_Folds(data, family, fitting, unit), recipe, variance, is_sure)
        solver = Solver(data.users.design, data.targets, family, fitting.fit_intercept, 1e-4)
        fit = solver.two_steps(best).final
        z_scores = _z_scores(data, family, fitting, fit, math.sqrt(min(errors)), scale)
    varied = np.flatnonzero(scale)
    listed = np.union1d(*(_largest(varied, by) for by in (z_scores, data.users.moments.counts)))
    names = data.users.names.take(listed)
    return CrossValidation(
        basis,
        size,
        len(varied),
        variance,
        errors,
        names,
        scale[listed].tolist(),
        z_scores[listed].tolist(),
    )


def _unexplained(data: Data, family: Family) -> float:
    """The variance of the rewards about what the shared effects predict."""
    if data.offset is None or data.rewards.min() == data.rewards.max():
        return float(data.rewards.var())
    return float((data.rewards - family.mean(data.offset + data.targets.flat_intercept(family))).var())


def _largest(columns: Ints, by: Floats) -> Ints:
    return columns[np.argsort(-by[columns], kind="stable")[:_LISTED]]


class _Folds:
    def __init__(self, data: Data, family: Family, fitting: Fitting, scale: Floats) -> None:
        self._data, self._family, self._scale, self.size = data, family, scale, len(data)
        self._features = int(np.count_nonzero(data.users.moments.counts))
        self._curvature = sample_curvature(family, data.rewards)
        # Not in turn, which would line the folds up with any cycle in the traffic.
        fold_of = np.random.default_rng(0).permutation(len(data)) % _FOLDS
        self._held_out = [data.take(np.flatnonzero(fold_of == fold)) for fold in range(_FOLDS)]
        self._training = [data.take(np.flatnonzero(fold_of != fold)) for fold in range(_FOLDS)]
        self._solvers = [
            Solver(part.users.design, part.targets, family, fitting.fit_intercept, 3e-3)
            for part in self._training
        ]
        self._factors = [eligibility(part) for part in self._training]
        self._warm: list[TwoSteps | None] = [None] * _FOLDS

    def penalty(self, point: GridPoint, variance: float, fold: int | None = None) -> Penalty:
        """For a fold's training rows, or for all rows."""
        rows = self._data if fold is None else self._training[fold]
        factor = eligibility(rows) if fold is None else self._factors[fold]
        problem = Problem(math.sqrt(variance), self._curvature, self._features, self._scale, factor)
        return problem.penalty(point, len(rows))

    def error(self, point: GridPoint, variance: float) -> float:
        """The held-out mean square, if the noise has this variance."""
        total = 0.0
        for fold, (train, test) in enumerate(zip(self._training, self._held_out, strict=True)):
            if train.rewards.min() == train.rewards.max():
                mean = np.full(len(test), self._family.smoothed_mean(train.rewards))
            else:
                steps = self._solvers[fold].two_steps(self.penalty(point, variance, fold), self._warm[fold])
                self._warm[fold] = steps
                mean = self._family.mean(steps.final.predict(test.users.design, test.offset))
            total += float(((mean - test.rewards) ** 2).sum())
        return total / self.size


def _search(folds: _Folds, recipe: Penalties, variance: float, is_sure: bool) -> tuple[list[float], Penalty]:
    """Each point's error, and the best one's penalty. Points that are not worth a fit get a poor error.

    λ needs the noise, which only a fit reveals: so start from all the `variance` and work down, as the
    scaled lasso does (Sun and Zhang, 2012).
    """
    grid, useful = recipe.grid, recipe.most_left_for_light * variance
    heavy, floor = sum(not point.is_light for point in grid), 1e-8 * variance
    errors: list[float] = []
    for point in grid[:heavy]:
        while (found := max(folds.error(point, variance), floor)) < 0.5 * variance:
            variance = found
        variance = min(variance, found)
        errors.append(found)
        if folds.size / 2 * math.log(found / min(errors)) > HOPELESS:
            break
    errors += errors[-1:] * (heavy - len(errors))
    # The last two differ in their ridge alone. The light points go on from there while less is better,
    # and for a sure arm in any case.
    dense = heavy - 2
    for point in grid[heavy:] if is_sure or errors[dense] < min(errors[dense + 1], useful) else ():
        errors.append(max(folds.error(point, variance), floor))
        if not is_sure and errors[-1] > min(errors[dense:]):
            break
    errors += [max(errors[dense:])] * (len(grid) - len(errors))
    return errors, folds.penalty(grid[int(np.argmin(errors))], variance)


def _z_scores(
    data: Data, family: Family, fitting: Fitting, fit: Solution, noise: float, scale: Floats
) -> Floats:
    """How many standard errors each feature's effect is from zero, given the other features.

    That is the score at βⱼ = 0, xⱼᵀ(y − μ)/n + βⱼ·var(xⱼ)·curvature, over its standard error σ·sd(xⱼ)/√n.
    """
    residual = data.rewards - family.mean(fit.predict(data.users.design, data.offset))
    spread = data.users.moments.spread(fitting.fit_intercept)[fit.columns]
    score = data.users.design.correlate(residual - residual.mean() * fitting.fit_intercept) / len(data)
    score[fit.columns] += fit.values * spread**2 * typical_curvature(family, data.rewards)
    z_scores: Floats = np.abs(score) * math.sqrt(len(data)) / (noise * np.where(scale > 0, scale, np.inf))
    return z_scores
