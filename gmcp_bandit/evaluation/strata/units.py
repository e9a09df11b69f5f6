"""The lift among the requests that carry a unit.

A unit's decisions are not independent, and how many there are may depend on its side. So each side has a
ratio of its own (Hájek), and units are summed in random buckets, whose scatter gives the variance. With y
a reward as it is adjusted below, and w a side's weight:

    μ = Σ w·y / Σ w        variance = Σ over buckets (the change in μ_bandit − μ_baseline without it)²

Sums by bucket can be subtracted for a period, and corrected, and they name nobody.

An arm can change its unit's later covariates, and so their predictions. To subtract such a prediction would
take that part of the arm's effect away, or invent one. So with q a prediction, and q̄ the mean of such:

    y = r − (q − q̄)   for a unit's opening decision, before which its side can have changed nothing
    y = r             for its later ones

Against uniform play each decision is drawn anew, so both sides share one past, and every prediction serves.
"""

import math
from typing import NamedTuple

import numpy as np

from gmcp_bandit.evaluation.means import effective, jackknife
from gmcp_bandit.evaluation.strata.stored import NAMES, OfUnits
from gmcp_bandit.evaluation.strata.stratum import (
    FEWEST_ON_A_SIDE,
    MOST_SPREAD,
    Imbalance,
    Residuals,
    Stratum,
    common_terms,
)
from gmcp_bandit.evaluation.sums import ONE, fixed, times
from gmcp_bandit.kernel import Floats
from gmcp_bandit.policy.baseline import Against, Contrast
from gmcp_bandit.training.ledger import Visit
from gmcp_bandit.units import BUCKETS

# Every commit of decisions writes a row for each of these that it touches, so they are fewer.
COARSE = BUCKETS // 2


class Returns(NamedTuple):
    """How far, in standard errors, the bandit's units exceed the baseline's in what each adds up to."""

    decisions: float = 0.0
    reward: float = 0.0
    # The first, as a share of the decisions.
    excess: float = 0.0


def made(contrast: Contrast, bucket: int) -> dict[str, float]:
    names, weight = NAMES[contrast.against].of_units, contrast.bandit_weight - contrast.baseline_weight
    return {names.made: 1, names.made_weights[bucket % COARSE]: weight}


def terms(contrast: Contrast, drawn: bool, reward: float, visit: Visit) -> dict[str, int]:
    """A correction knows no opening. It needs none, as all but the reward's own part cancels."""
    names, k = NAMES[contrast.against].of_units, visit.bucket
    ours, theirs = fixed(contrast.bandit_weight), fixed(contrast.baseline_weight)
    sums = {names.settled: ONE, names.settled_weights[k % COARSE]: ours - theirs, names.drawn: ONE * drawn}
    if not visit.surplus:
        modelled = not math.isnan(contrast.expected)
        is_used = modelled and (visit.is_opening or contrast.against == "uniform")
        earned, q = fixed(reward), fixed(contrast.expected) if modelled else 0
        sums |= common_terms(names, fixed(min(contrast.spread, MOST_SPREAD)), earned - q, modelled)
        sums |= {names.units: ONE * visit.is_first, names.drawn_units: ONE * visit.is_first_drawn}
        sums[names.first_weights[k]] = (ours - theirs) * visit.is_first
        if modelled:
            kind = names.used if is_used else names.unused
            sums |= {kind.count: ONE, kind.total: q, kind.squares: times(q, q), names.errors: earned - q}
        else:
            sums[names.unmodelled] = ONE
        for side, w in ((names.bandit, ours), (names.other, theirs)):
            sums |= {side.weights[k]: w, side.weight_squares: times(w, w), side.adjusted[k]: w * is_used}
            sums[side.earned[k]] = times(w, earned - q * is_used)
    return {name: value for name, value in sums.items() if value}


class ByBucket:
    def __init__(self, s: OfUnits, against: Against) -> None:
        self._s, self._against, self._sides = s, against, (s.bandit, s.other)
        mean = float(s.used.total / s.used.count) if s.used.count else 0.0
        # Σ w and Σ w·y, with a row for each side and a column for each bucket.
        self._weights = np.array([side.weights for side in self._sides])
        self._earned = np.array([side.earned + mean * side.adjusted for side in self._sides])
        if s.decisions > s.used.count + s.unused.count + s.unmodelled:
            self._weights += [side.old_weights for side in self._sides]
            self._earned += self._earned_before_upgrade()

    def stratum(self) -> Stratum | None:
        """None until each side has enough units."""
        s, weights = self._s, self._weights
        if np.count_nonzero(weights, axis=1).min() < FEWEST_ON_A_SIDE:
            return None
        n, residuals, totals = float(s.decisions), Residuals.of(s), weights.sum(1)
        # What the predictions miss on both sides alike cancels. Those that are not subtracted add variance.
        variance = max(residuals.variance - float(s.errors / s.decisions) ** 2, 0)
        if (unused := s.unused).count:
            variance += max(float((unused.squares - unused.total**2 / unused.count) / s.decisions), 0)
        residuals, means = residuals._replace(variance=variance), self._earned.sum(1) / totals
        baseline, difference = means.item(1), means.item(0) - means.item(1)
        moves = np.array(list(map(jackknife, self._earned - means[:, None] * weights, weights, totals)))
        # Until the thinner side has met a large reward, it shows less variance than it has.
        independent = residuals.variance * float(s.spread) / n**2
        variance = max(float(np.sum((moves[0] - moves[1]) ** 2)), independent)
        if self._against == "holdout":
            sizes = totals**2 / [float(side.weight_squares) for side in self._sides]
            pooled = np.average(np.sum(moves**2, axis=1) * sizes, weights=sizes)
            variance = max(variance, float(pooled * np.sum(1 / sizes)))
        design_effect = variance / independent if independent else 1.0
        return Stratum(
            n,
            baseline,
            difference,
            0.0 if residuals.are_round_off(baseline, difference) else variance,
            residuals.start(float(s.spread) / n) * design_effect,
            residuals.large,
            max(min(map(effective, weights)) - 1, 1),
        )

    def returns(self) -> Returns:
        """Chance in how many units each side got is regressed out. Only a holdout keeps a unit on a side."""
        if self._against != "holdout":
            return Returns()
        first, excess = self._s.first_weights, self._weights[0] - self._weights[1]
        visits, reward = (_beyond(first, total) for total in (excess, self._earned[0] - self._earned[1]))
        share = abs(float(visits.sum())) / float(self._s.decisions)
        return Returns(_z(visits, excess), _z(reward, reward), share)

    def imbalance(self, returns: Returns) -> Imbalance:
        """Where one side's units come back more, that side also has more decisions that merely wait."""
        s, made = self._s, self._s.made_weights[:COARSE]
        if not s.made or min(abs(returns.decisions), abs(_z(made, made))) > 2:
            return Imbalance(0.0, 0.0)
        missing = min(float(s.settled / s.made), 1) * made - s.settled_weights[:COARSE]
        return Imbalance(abs(_z(missing, made)), float(missing.sum()))

    def _earned_before_upgrade(self) -> Floats:
        s = self._s
        old = [(side.old_weights, side.old_errors, side.old_unmodelled) for side in self._sides]
        weights, errors, unmodelled = np.swapaxes(old, 0, 1)
        n = s.decisions - s.used.count - s.unused.count - s.unmodelled
        without = s.without_model - s.unmodelled
        if self._against == "uniform" or s.units == s.decisions:
            centre = Residuals.of(s).centre
            level = float((s.old_predicted + centre * without) / n)
            return np.asarray(errors - float(centre) * unmodelled + level * weights)
        earned = errors + float(s.old_predicted / (n - without or 1)) * (weights - unmodelled)
        # The sides' predictions stand this far apart. Weighted by their numbers they average 0, which splits
        # the gap exactly if the share never changed.
        share = self._weights[1].sum() / float(s.other.weight_squares or 1)
        return np.asarray(earned + np.outer([share, share - 1], s.old_gap - (earned[0] - earned[1])))


def _beyond(first: Floats, totals: Floats) -> Floats:
    centred = first - first.mean()
    scatter = float(centred @ centred)
    return totals - first * (centred @ totals / scatter if scatter else 0.0)


def _z(sums: Floats, scale: Floats) -> float:
    """Student's t of their mean, as a normal deviate. What is round-off beside `scale` counts as 0."""
    freedom, scatter = len(sums) - 2, float(np.sum((sums - sums.mean()) ** 2) + 1e-12 * scale @ scale)
    squared = float(sums.sum()) ** 2 / len(sums) / scatter if scatter else 0.0
    return math.copysign(math.sqrt(freedom * math.log1p(squared)), sums.sum())
