"""The three GLM families, each with its canonical link."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from app.bandit.kernel import Floats
from app.bandit.spec import FamilyName

# exp(60) is far above the largest count that is accepted, and far below overflow.
MAX_LOG_MEAN = 60.0


class Evaluation(NamedTuple):
    """The mean negative log-likelihood at η, and the means that its gradient Xᵀ(mean − y)/n needs."""

    loss: float
    mean: Floats


class Family(Protocol):
    name: FamilyName

    def mean(self, eta: Floats) -> Floats: ...

    def evaluate(self, eta: Floats, y: Floats) -> Evaluation: ...

    def curvature(self, mean: Floats) -> Floats | None:
        """The loss's second derivative per sample, or None where it is always 1."""

    def link(self, mean: float) -> float: ...

    def smoothed_mean(self, y: Floats) -> float:
        """The mean of `y`, moved half a sample inwards if its link would be infinite."""


class _Linear:
    name: FamilyName = "linear"

    def mean(self, eta: Floats) -> Floats:
        return eta

    def evaluate(self, eta: Floats, y: Floats) -> Evaluation:
        residual = eta - y
        return Evaluation(float(residual @ residual) / (2 * len(y)), eta)

    def curvature(self, mean: Floats) -> None:
        return None

    def link(self, mean: float) -> float:
        return mean

    def smoothed_mean(self, y: Floats) -> float:
        return float(y.mean()) if len(y) else 0.0


class _Logistic:
    name: FamilyName = "logistic"

    def mean(self, eta: Floats) -> Floats:
        mean: Floats = 1 / (1 + np.exp(-np.maximum(eta, -700)))
        return mean

    def evaluate(self, eta: Floats, y: Floats) -> Evaluation:
        # log(1 + eᵑ) = η − log(mean), so one exp and one log serve both results.
        eta = np.maximum(eta, -700)
        inverse = np.exp(-eta)
        inverse += 1
        loss = eta.sum() - eta @ y + np.log(inverse).sum()
        return Evaluation(float(loss) / len(y), np.reciprocal(inverse, out=inverse))

    def curvature(self, mean: Floats) -> Floats:
        return np.maximum(mean * (1 - mean), 1e-12)

    def link(self, mean: float) -> float:
        return math.log(mean / (1 - mean))

    def smoothed_mean(self, y: Floats) -> float:
        mean = float(y.mean()) if len(y) else 0.0
        return mean if 1e-12 < mean < 1 - 1e-12 else (float(y.sum()) + 0.5) / (len(y) + 1)


class _Poisson:
    name: FamilyName = "poisson"

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, MAX_LOG_MEAN))

    def evaluate(self, eta: Floats, y: Floats) -> Evaluation:
        mean = self.mean(eta)
        loss = float(mean.sum() - eta @ y) / len(y)
        return Evaluation(loss if eta.max() < MAX_LOG_MEAN else math.inf, mean)

    def curvature(self, mean: Floats) -> Floats:
        return np.maximum(mean, 1e-12)

    def link(self, mean: float) -> float:
        return math.log(mean)

    def smoothed_mean(self, y: Floats) -> float:
        if not len(y):
            return 1.0
        mean = float(y.mean())
        return mean if mean > 1e-12 else 0.5 / len(y)


FAMILIES: dict[FamilyName, Family] = {"linear": _Linear(), "logistic": _Logistic(), "poisson": _Poisson()}
