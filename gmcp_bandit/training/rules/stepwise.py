"""A GLM with normal priors on a few hundred dense columns, which come and go by their evidence."""

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.glm.families import Family, curvatures
from gmcp_bandit.kernel import Floats, kernel
from gmcp_bandit.training.rules.histograms import Singles

_NEWTON_STEPS = 2


class Stepwise:
    """`columns` is by column and sample. `predictor` already holds them, with the coefficients `beta`."""

    def __init__(
        self,
        family: Family,
        rewards: Floats,
        predictor: Floats,
        columns: Singles,
        beta: Floats,
        priors: Floats,
    ) -> None:
        self._family, self._y, self.predictor, self._columns = family, rewards, predictor, columns
        self.beta, self.priors = beta, priors
        self._measure()

    def offer(self, columns: Singles, prior: float, costs: Floats) -> NDArray[np.bool_]:
        """Which of the old columns and these stay: those whose doubled log Bayes factor passes their cost."""
        columns = np.vstack([self._columns, columns])
        new = len(columns) - len(self.beta)
        beta, priors = np.r_[self.beta, np.zeros(new)], np.r_[self.priors, np.full(new, prior)]
        precision = _precision(columns, self.information, priors)
        scores = _times(columns, self.scores) - beta / priors + precision @ beta
        kept = select(precision, scores, priors, costs, len(self.beta))
        self.predictor = self.predictor - _times(columns.T, beta * ~kept)
        self._columns, self.beta, self.priors = columns[kept], beta[kept], priors[kept]
        self._fit()
        return kept

    def deviance(self) -> float:
        """−2·log of the marginal likelihood up to a constant, by Laplace's method."""
        self._fit()
        weights = curvatures(self._family, self._family.mean(self.predictor)) / self.dispersion
        volume = np.linalg.slogdet(_precision(self._columns, weights, self.priors))[1]
        return 2 * self._loss(self.predictor, self.beta) + float(volume + np.log(self.priors).sum())

    def _fit(self) -> None:
        for _ in range(1 if self._family.name == "linear" else _NEWTON_STEPS):
            mean, before = self._family.mean(self.predictor), self._loss(self.predictor, self.beta)
            precision = _precision(
                self._columns, curvatures(self._family, mean) / self.dispersion, self.priors
            )
            scores = _times(self._columns, self._y - mean) / self.dispersion - self.beta / self.priors
            step: Floats = np.linalg.solve(precision, scores).astype(float)
            move = _times(self._columns.T, step)
            for share in 0.5 ** np.arange(10):
                if (after := self._loss(self.predictor + share * move, self.beta + share * step)) < before:
                    self.predictor, self.beta = self.predictor + share * move, self.beta + share * step
                    break
            if after > before - 2:
                break
        self._measure()

    def _loss(self, eta: Floats, beta: Floats) -> float:
        misfit = float(self._family.evaluate(eta)[0].sum() - self._y @ eta) / self.dispersion
        return misfit + float(beta @ (beta / self.priors)) / 2

    def _measure(self) -> None:
        """A sample's information is half the model's and half its squared score.

        Where the model holds, the two agree on average. Where it does not, or rewards are rare, a few large
        residuals cannot pass for an effect: m samples give a z² of at most 2m.
        """
        mean = self._family.mean(self.predictor)
        weights, residuals = curvatures(self._family, mean), self._y - mean
        freedom = max(len(mean) - len(self.beta), len(mean) / 2) * float(weights.mean())
        noise = float(residuals @ residuals) / freedom
        least = 1e-4 * float(self._y.var()) if self._family.name == "linear" else 1.0
        self.dispersion: float = 1.0 if self._family.name == "logistic" else max(noise, least)
        self.scores = residuals / self.dispersion
        self.information = (weights / self.dispersion + self.scores**2) / 2


def _times(matrix: Singles, vector: Floats) -> Floats:
    """In single precision, whatever the rewards' unit."""
    unit = float(np.abs(vector).max()) or 1.0
    product: Floats = (matrix @ (vector / unit).astype(np.float32)).astype(float)
    return product * unit


def _precision(columns: Singles, weights: Floats, priors: Floats) -> Floats:
    unit = float(weights.max())
    scaled = columns * np.sqrt(weights / unit).astype(np.float32)
    precision: Floats = (scaled @ scaled.T).astype(float) * unit
    # The rest of a column that repeats others must not be round-off.
    precision.flat[:: len(priors) + 1] = precision.diagonal() * (1 + 1e-5) + 1 / priors
    return precision


@kernel
def select(precision: Floats, scores: Floats, priors: Floats, costs: Floats, old: int) -> NDArray[np.bool_]:
    """Stepwise selection on the quadratic bᵀβ − βᵀPβ/2, from the first `old` columns, by the sweep operator.

    With v a coefficient's variance and z² its squared mean over v, both given the other kept columns, it
    is worth z² − log(τ²/v) − cost. The worst goes while it is worth under 0; else the best comes.
    """
    size, kept = len(scores), np.zeros(len(scores), np.bool_)
    matrix, scores = precision.copy(), scores.copy()
    for j in range(old):
        _sweep(matrix, scores, kept, j)
    for _ in range(2 * size):
        coming, going, best, worst = -1, -1, 0.0, 0.0
        for j in range(size):
            pivot = abs(matrix[j, j])
            worth = scores[j] ** 2 / pivot - np.log(priors[j] * (1 / pivot if kept[j] else pivot)) - costs[j]
            if kept[j] and worth < worst:
                going, worst = j, worth
            elif not kept[j] and worth > best:
                coming, best = j, worth
        if max(coming, going) < 0:
            break
        _sweep(matrix, scores, kept, coming if going < 0 else going)
    return kept


@kernel
def _sweep(matrix: Floats, scores: Floats, kept: NDArray[np.bool_], j: int) -> None:
    pivot, line, score, sign = matrix[j, j], matrix[j].copy(), scores[j], -1.0 if kept[j] else 1.0
    for a in range(len(line)):
        factor = line[a] / pivot
        scores[a] -= factor * score
        for b in range(len(line)):
            matrix[a, b] -= factor * line[b]
    for a in range(len(line)):
        matrix[a, j] = matrix[j, a] = sign * line[a] / pivot
    matrix[j, j], scores[j], kept[j] = -1 / pivot, sign * score / pivot, not kept[j]
