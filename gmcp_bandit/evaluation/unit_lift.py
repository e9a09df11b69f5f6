"""The lift among the requests that carry a unit.

A unit's decisions are not independent, and how many there are may depend on its side. So each side has a
ratio of its own (Hájek), and units are summed in random buckets, whose scatter gives the variance. With y
a reward as `unit_sums` adjusts it, and w a side's weight:

    μ = Σ w·y / Σ w        variance = Σ over buckets (the change in μ_bandit − μ_baseline without it)²

Sums by bucket can be subtracted for a period, and corrected, and they name nobody.
"""

import math
from typing import NamedTuple, get_args

import numpy as np

from gmcp_bandit.evaluation.strata import FEWEST_ON_A_SIDE, Imbalance, Residuals, Stratum
from gmcp_bandit.evaluation.unit_sums import COARSE, UnitSums
from gmcp_bandit.kernel import Floats
from gmcp_bandit.policy.baseline import Against, Contrast

OF_DECISIONS = tuple(
    f"{a}/made{k}" for a in get_args(Against) for k in ("", *(f"#{k}" for k in range(COARSE)))
)


class Returns(NamedTuple):
    """How far, in standard errors, the bandit's units exceed the baseline's in what each adds up to."""

    decisions: float = 0.0
    reward: float = 0.0
    # The first, as a share of the decisions.
    excess: float = 0.0


def made(contrast: Contrast, bucket: int) -> dict[str, float]:
    weight = contrast.bandit_weight - contrast.baseline_weight
    return {f"{contrast.against}/made": 1, f"{contrast.against}/made#{bucket % COARSE}": weight}


class ByBucket:
    def __init__(self, sums: UnitSums) -> None:
        self._sums, self._s, self._against = sums, sums.overall, sums.against
        self._weights, self._earned = sums.sides()

    def stratum(self) -> Stratum | None:
        """None until each side has enough units."""
        s, weights = self._s, self._weights
        if np.count_nonzero(weights, axis=1).min() < FEWEST_ON_A_SIDE:
            return None
        n, residuals, totals = float(s["n"]), Residuals.of(s), weights.sum(1, keepdims=True)
        # What the predictions miss on both sides alike cancels.
        variance = max(residuals.variance - float(s["e1"] / s["n"]) ** 2, 0) + self._sums.unused_variance
        residuals, means = residuals._replace(variance=variance), self._earned.sum(1, keepdims=True) / totals
        baseline, difference = means.item(1), means.item(0) - means.item(1)
        jackknife = (self._earned - means * weights) / np.maximum(totals - weights, totals * 1e-9)
        # Until the thinner side has met a large reward, it shows less variance than it has.
        independent = residuals.variance * float(s["spread"]) / n**2
        variance = max(float(np.sum((jackknife[0] - jackknife[1]) ** 2)), independent)
        if self._against == "holdout":
            sizes = totals[:, 0] ** 2 / [float(s["bww"]), float(s["oww"])]
            pooled = np.average(np.sum(jackknife**2, axis=1) * sizes, weights=sizes)
            variance = max(variance, float(pooled * np.sum(1 / sizes)))
        design_effect = variance / independent if independent else 1.0
        return Stratum(
            n,
            baseline,
            difference,
            0.0 if residuals.are_round_off(baseline, difference) else variance,
            residuals.start(float(s["spread"]) / n) * design_effect,
            residuals.large,
            max(float(np.min(totals[:, 0] ** 2 / np.sum(weights**2, axis=1))) - 1, 1),
        )

    def returns(self) -> Returns:
        """Chance in how many units each side got is regressed out. Only a holdout keeps a unit on a side."""
        if self._against != "holdout":
            return Returns()
        first, excess = self._sums.each("first"), self._weights[0] - self._weights[1]
        visits, reward = (_beyond(first, total) for total in (excess, self._earned[0] - self._earned[1]))
        return Returns(_z(visits, excess), _z(reward, reward), abs(float(visits.sum())) / float(self._s["n"]))

    def imbalance(self, returns: Returns) -> Imbalance:
        """Where one side's units come back more, that side also has more decisions that merely wait."""
        s, made = self._s, self._sums.each("made", COARSE)
        if not s["made"] or min(abs(returns.decisions), abs(_z(made, made))) > 2:
            return Imbalance(0.0, 0.0)
        missing = min(float(s["settled"] / s["made"]), 1) * made - self._sums.each("settled", COARSE)
        return Imbalance(abs(_z(missing, made)), float(missing.sum()))


def _beyond(first: Floats, totals: Floats) -> Floats:
    centred = first - first.mean()
    scatter = float(centred @ centred)
    return totals - first * (centred @ totals / scatter if scatter else 0.0)


def _z(sums: Floats, scale: Floats) -> float:
    """Student's t of their mean, as a normal deviate. What is round-off beside `scale` counts as 0."""
    freedom, scatter = len(sums) - 2, float(np.sum((sums - sums.mean()) ** 2) + 1e-12 * scale @ scale)
    squared = float(sums.sum()) ** 2 / len(sums) / scatter if scatter else 0.0
    return math.copysign(math.sqrt(freedom * math.log1p(squared)), sums.sum())
