"""The three GLM families, each with its canonical link."""

import math
from typing import Literal, Protocol, TypeAlias

import numpy as np

from gmcp_bandit.kernel import Floats

FamilyName: TypeAlias = Literal["linear", "logistic", "poisson"]

# exp(60) is far above the largest count that is accepted, and far below overflow.
MAX_LOG_MEAN = 60.0


class Family(Protocol):
    name: FamilyName

    def mean(self, eta: Floats) -> Floats: ...

    def evaluate(self, eta: Floats) -> tuple[Floats, Floats]:
        """b(η) and the mean b′(η), where a sample's negative log-likelihood is b(η) − yη."""

    def curvature(self, mean: Floats) -> Floats | None:
        """The loss's second derivative per sample, or None where it is always 1."""

    def link(self, mean: float) -> float: ...

    def smoothed_mean(self, y: Floats) -> float:
        """The mean of `y`, moved half a sample inwards if its link would be infinite."""


class _Linear:
    name: FamilyName = "linear"

    def mean(self, eta: Floats) -> Floats:
        return eta

    def evaluate(self, eta: Floats) -> tuple[Floats, Floats]:
        return eta**2 / 2, eta

    def curvature(self, mean: Floats) -> None:
        return None

    def link(self, mean: float) -> float:
        return mean

    def smoothed_mean(self, y: Floats) -> float:
        return float(y.mean()) if len(y) else 0.0


class _Logistic:
    name: FamilyName = "logistic"

    def mean(self, eta: Floats) -> Floats:
        mean: Floats = np.maximum(eta, -700.0)
        np.exp(np.negative(mean, out=mean), out=mean)
        mean += 1
        return np.reciprocal(mean, out=mean)

    def evaluate(self, eta: Floats) -> tuple[Floats, Floats]:
        # log(1 + eᵑ) = η − log(mean), so one exp and one log serve both results.
        eta = np.maximum(eta, -700)
        inverse = np.exp(-eta)
        inverse += 1
        eta += np.log(inverse)
        return eta, np.reciprocal(inverse, out=inverse)

    def curvature(self, mean: Floats) -> Floats:
        curvature = 1.0 - mean
        curvature *= mean
        return np.maximum(curvature, 1e-12, out=curvature)

    def link(self, mean: float) -> float:
        return math.log(mean / (1 - mean))

    def smoothed_mean(self, y: Floats) -> float:
        mean = float(y.mean()) if len(y) else 0.0
        return mean if 1e-12 < mean < 1 - 1e-12 else (float(y.sum()) + 0.5) / (len(y) + 1)


class _Poisson:
    name: FamilyName = "poisson"

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, MAX_LOG_MEAN))

    def evaluate(self, eta: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(eta)
        return np.where(eta < MAX_LOG_MEAN, mean, np.inf), mean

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


def matching_intercept(
    family: Family,
    offset: Floats | None,
    mean: float,
    guess: float | None = None,
    counts: Floats | None = None,
) -> float:
    """The b for which the means at `offset` + b, each taken `counts` times, average `mean`.

    `guess` is where the search starts.
    """

    def total(values: Floats) -> float:
        return float(values.sum() if counts is None else values @ counts)

    if offset is None or not len(offset):
        return family.link(mean)
    n = len(offset) if counts is None else float(counts.sum())
    if family.name == "linear":
        return mean - total(offset) / n
    # The answer lies between those for the largest and the smallest offset alone.
    low, high = family.link(mean) - float(offset.max()), family.link(mean) - float(offset.min())
    intercept = family.link(mean) - total(offset) / n if guess is None else guess
    for _ in range(100 if low < high else 0):
        fitted = family.mean(offset + intercept)
        excess = total(fitted) - mean * n
        step = excess / total(curvatures(family, fitted))
        # What is left after a Newton step is about its square.
        if abs(step) < 1e-4:
            return intercept - step
        low, high = (low, min(high, intercept)) if excess > 0 else (max(low, intercept), high)
        intercept = intercept - step if low < intercept - step < high else (low + high) / 2
    return intercept if low < high else low


def curvatures(family: Family, mean: Floats) -> Floats:
    curvature = family.curvature(mean)
    return np.ones(len(mean)) if curvature is None else curvature
