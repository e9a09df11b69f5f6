"""The costly half of `auto`: cross-validation of one arm, and what it tells the other arms.

A survey is a function of the arm's first `checkpoint(n)` samples alone. So it is redone only
O(log n) times, in any order and on any worker, and equal samples always give equal models.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from app.bandit.families import FAMILIES, Family
from app.bandit.kernel import Floats
from app.bandit.knobs import P
from app.bandit.outliers import tamed
from app.bandit.samples import Data
from app.bandit.solver import Penalty, Solution, Solver, TwoSteps
from app.bandit.spec import Spec

_GROWTH = P["sg"]
_FOLDS = P["folds"]
_MAX_ROWS = 20_000
_MAX_ENTRIES = 3_000_000
_LISTED = 128


class Setting(NamedTuple):
    """λ = c·σ·√(2 log d / n), and a ridge worth `ridge` samples."""

    c: float
    ridge: float

    def penalty(
        self, noise: float, curvature: float, n: int, d: int, scale: Floats, share: Floats | None = None
    ) -> Penalty:
        # Dividing a by the loss's curvature gives MCP the same shape in every family.
        level = self.c * noise * math.sqrt(2 * math.log(max(d, 2)) / n)
        return Penalty(level, P["a"] / curvature, scale, share, self.ridge * curvature / n)


# From a few strong effects to many weak ones. c stays above 0, so that models stay sparse.
LADDER = [Setting(*s) for s in P["ladder"]]


class Survey(Struct, frozen=True):
    """Stored by field name. A change to LADDER needs a migration that clears stored surveys."""

    samples: int
    reward_mean: float
    reward_variance: float
    # Per rung of LADDER, the held-out mean square error.
    errors: list[float]
    # The commonest and the most telling features.
    names: list[str]
    scales: list[float]
    z_scores: list[float]


def checkpoint(samples: int) -> int:
    """The largest size up to `samples` at which an arm is surveyed."""
    size = 0
    while (following := max(size + 1, int(size * _GROWTH))) <= samples:
        size = following
    return size


def typical_curvature(family: Family, rewards: Floats) -> float:
    curvature = family.curvature(np.array([family.smoothed_mean(rewards)]))
    return 1.0 if curvature is None else float(curvature[0])


def prior_curvature(family, rewards):
    return (
        1.0
        if family.name == "linear"
        else typical_curvature(family, rewards) ** P["gam"] * P["cv"] ** (1 - P["gam"])
    )


def rarity(data: Data) -> Floats:
    """A feature seen once, such as an id, explains its own row and nothing else."""
    return np.where(data.moments.counts < P["minc"], 1e6, 1.0)


def predict(data: Data, solution: Solution) -> Floats:
    """The linear predictor."""
    return data.design.predict(solution.dense(data.design.shape[1])) + solution.intercept


def survey(data: Data, spec: Spec) -> Survey:
    """Survey samples, of which there is at least one."""
    size = min(len(data), _MAX_ROWS, max(200, len(data) * _MAX_ENTRIES // max(data.design.entries, 1)))
    data = tamed(data.span(len(data) - size, len(data)), spec.family != "logistic")
    family, y = FAMILIES[spec.family], data.rewards
    scale = data.moments.scale(spec.fit_intercept)
    variance = float(y.var())
    errors, z_scores = [variance] * len(LADDER), np.zeros(len(scale))
    if size >= _FOLDS and y.min() < y.max() and scale.any():
        unit = np.where(scale > 0, scale, 1.0) if spec.standardize else np.ones(len(scale))
        errors, best = _cross_validate(data, spec, unit)
        solver = Solver(data.design, y, family, spec.fit_intercept, 1e-4)
        z_scores = _z_scores(data, family, solver.two_steps(best).final, math.sqrt(min(errors)), spec)
    varied = np.flatnonzero(scale)
    listed = np.union1d(
        *(varied[np.argsort(-by[varied], kind="stable")[:_LISTED]] for by in (z_scores, data.moments.counts))
    )
    names = [data.names[j] for j in listed]
    return Survey(
        size, float(y.mean()), variance, errors, names, scale[listed].tolist(), z_scores[listed].tolist()
    )


def _cross_validate(data: Data, spec: Spec, scale: Floats) -> tuple[list[float], Penalty]:
    family, n = FAMILIES[spec.family], len(data)
    d = int(np.count_nonzero(data.moments.counts))
    curvature = prior_curvature(family, data.rewards)
    fold_of = np.arange(n) % _FOLDS
    held_out = [data.take(np.flatnonzero(fold_of == fold)) for fold in range(_FOLDS)]
    training = [data.take(np.flatnonzero(fold_of != fold)) for fold in range(_FOLDS)]
    solvers = [Solver(part.design, part.rewards, family, spec.fit_intercept, 3e-3) for part in training]
    shares = [rarity(part) for part in training]
    warm: list[TwoSteps | None] = [None] * _FOLDS

    def error(setting: Setting, noise: float) -> float:
        total = 0.0
        for fold, (train, test) in enumerate(zip(training, held_out, strict=True)):
            if train.rewards.min() == train.rewards.max():
                mean = np.full(len(test), family.smoothed_mean(train.rewards))
            else:
                penalty = setting.penalty(noise, curvature, len(train), d, scale, shares[fold])
                steps = warm[fold] = solvers[fold].two_steps(penalty, warm[fold])
                mean = family.mean(predict(test, steps.final))
            total += float(((mean - test.rewards) ** 2).sum())
        return max(total / n, floor)

    # λ needs the noise, which only a fit reveals: start from all the variance and work down.
    least = float(data.rewards.var())
    floor = 1e-8 * least
    errors: list[float] = []
    for setting in LADDER:
        while (found := error(setting, math.sqrt(least))) < 0.5 * least:
            least = found
        least = min(least, found)
        errors.append(found)
        if n * math.log(found / min(errors)) > P["stop"]:
            break
    errors += errors[-1:] * (len(LADDER) - len(errors))
    return errors, LADDER[int(np.argmin(errors))].penalty(
        math.sqrt(least), curvature, n, d, scale, rarity(data)
    )


def _z_scores(data: Data, family: Family, fit: Solution, noise: float, spec: Spec) -> Floats:
    """How many standard errors each feature's effect is from zero, given the other features."""
    residual = data.rewards - family.mean(predict(data, fit))
    spread = data.moments.spread(spec.fit_intercept)
    pull = data.design.correlate(residual - residual.mean() * spec.fit_intercept) / len(data)
    pull[fit.columns] += fit.values * spread[fit.columns] ** 2 * typical_curvature(family, data.rewards)
    scale = data.moments.scale(spec.fit_intercept)
    z_scores: Floats = np.abs(pull) * math.sqrt(len(data)) / (noise * np.where(scale > 0, scale, np.inf))
    return z_scores
