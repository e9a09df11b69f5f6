"""Differences of weighted means, with errors that take units as independent."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri, stdtr, stdtrit

from gmcp_bandit.analysis.study import Cells, Study
from gmcp_bandit.kernel import Floats

Z95 = 1.959963984540054


class Estimate(NamedTuple):
    value: float
    error: float
    freedom: float

    @property
    def z(self) -> float:
        """Its distance from 0, as a normal deviate."""
        t = abs(self.value) / self.error if self.error else 0.0
        tail = float(stdtr(self.freedom, -t))
        return (
            -float(ndtri(tail))
            if tail > 1e-300
            else math.sqrt(self.freedom * math.log1p(t * t / self.freedom))
        )

    def interval(self, z: float = Z95) -> tuple[float, float]:
        margin = -float(stdtrit(self.freedom, ndtr(-z))) * self.error
        return self.value - margin, self.value + margin


def contrast(
    study: Study,
    y: Floats,
    cells: Cells,
    noise: float | Floats,
    known: Floats | None = None,
) -> Estimate:
    """Σ sign·μ over the cells, each with its weights w, where μ = Σ w·y / Σ w.

    The variance is the jackknife's over units; but at least what rows with this much `noise` would give, as
    a cell that has not met a large reward yet shows too little. `known` is a further part of each row's
    influence.
    """
    value, freedom, normalised = 0.0, math.inf, np.zeros(len(y))
    influence = np.zeros(study.unit_count) if known is None else study.by_unit(known).copy()
    for sign, weights in cells:
        totals = study.by_unit(weights)
        mean = float(weights @ y / (total := totals.sum()))
        influence += sign * study.by_unit(weights * (y - mean)) / np.maximum(total - totals, 1e-9 * total)
        normalised += sign / total * weights
        value, freedom = value + sign * mean, min(freedom, total**2 / (totals @ totals) - 1)
    variance = max(float(influence @ influence), float(np.sum(noise * normalised**2)))
    return Estimate(value, math.sqrt(variance * study.inflation), max(float(freedom), 1))


def critical(risk: float) -> float:
    """The z that chance exceeds, in either direction, with this risk."""
    return -float(ndtri(risk / 2))


def after_selection(lead: float, most: float) -> float:
    """The z for a 95% interval of a winner that led, by so many errors, both its rivals and the critical z.

    A narrow winner was probably lucky. This is the lesser of two bounds: that of a normal law cut off at the
    runner-up, and the `most` that holds for all candidates at once (Andrews, Kitagawa and McCloskey, 2024).
    Either can fail, so each has half of the 2.5%.
    """

    def excess(z: float) -> float:
        return float(log_ndtr(-z) - log_ndtr(lead - z)) - math.log(0.0125)

    return most if lead <= 0 or excess(most) >= 0 else float(brentq(excess, Z95, most))
