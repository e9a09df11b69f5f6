"""The stored totals of the lift among requests with a unit, and each side's sums by bucket from them.

An arm can change its unit's later covariates, and so their predictions. To subtract such a prediction would
take that part of the arm's effect away, or invent one. So with q a prediction, and q̄ the mean of such:

    y = r − (q − q̄)   for a unit's opening decision, before which its side can have changed nothing
    y = r             for its later ones

Against uniform play each decision is drawn anew, so both sides share one past, and every prediction serves.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gmcp_bandit.evaluation.strata import MOST_SPREAD, Residuals, Totals, residual_terms
from gmcp_bandit.evaluation.sums import ONE, fixed, times
from gmcp_bandit.kernel import Floats
from gmcp_bandit.policy.baseline import Against, Contrast
from gmcp_bandit.training.ledger import Visit
from gmcp_bandit.units import BUCKETS

# Every commit of decisions writes a row for each of these that it touches, so they are fewer.
COARSE = BUCKETS // 2


def terms(contrast: Contrast, drawn: bool, reward: float, visit: Visit) -> dict[str, int]:
    """What a settled decision adds to the totals, which are stored under these names.

    By bucket, for the bandit's side (b) and the other (o): Σ w (n), Σ w·y but for q̄ (y), and Σ w where q is
    used (q). A correction knows no opening. It needs none, as all but the reward's own part cancels.
    """
    weights = {"b": fixed(contrast.bandit_weight), "o": fixed(contrast.baseline_weight)}
    k, weight = f"#{visit.bucket}", weights["b"] - weights["o"]
    sums = {"settled": ONE, f"settled#{visit.bucket % COARSE}": weight, "all_drawn": ONE * drawn}
    if not visit.surplus:
        modelled = not math.isnan(contrast.expected)
        predicted = fixed(contrast.expected) if modelled else 0
        is_used = modelled and (visit.is_opening or contrast.against == "uniform")
        error, kind = fixed(reward) - predicted, "used" if is_used else "unused" if modelled else "unmodelled"
        sums |= {"n": ONE, "spread": fixed(min(contrast.spread, MOST_SPREAD))}
        sums |= {kind: ONE, f"{kind}1": predicted, f"{kind}2": times(predicted, predicted)}
        sums |= {"units": ONE * visit.is_first, "drawn_units": ONE * visit.is_first_drawn}
        sums |= residual_terms(error, modelled) | {
            "e1": error * modelled,
            f"first{k}": weight * visit.is_first,
        }
        for side, own in weights.items():
            sums |= {f"{side}n{k}": own, f"{side}q{k}": own * is_used, f"{side}ww": times(own, own)}
            sums[f"{side}y{k}"] = times(own, error if is_used else fixed(reward))
    return {f"{contrast.against}/{name}": value for name, value in sums.items() if value}


class UnitSums(NamedTuple):
    totals: Mapping[str, int]
    # Those that are not by bucket.
    overall: Totals
    against: Against

    def each(self, name: str, count: int = BUCKETS) -> Floats:
        return np.array([self.totals.get(f"{self.against}/{name}#{k}", 0) / ONE for k in range(count)])

    def sides(self) -> tuple[Floats, Floats]:
        """Σ w and Σ w·y. Each has a row for the bandit's side, one for the other, and a column by bucket."""
        s = self.overall
        mean = float(s["used1"] / s["used"]) if s["used"] else 0.0
        weights, earned = self._both("n"), self._both("y") + mean * self._both("q")
        if s["n"] > s["used"] + s["unused"] + s["unmodelled"]:
            weights += self._both("w")
            earned += self._earned_before_upgrade(weights[1].sum() / float(s["oww"] or 1))
        return weights, earned

    @property
    def unused_variance(self) -> float:
        """What the predictions that are not subtracted add to the variance of y."""
        s = self.overall
        return (
            max(float((s["unused2"] - s["unused1"] ** 2 / s["unused"]) / s["n"]), 0) if s["unused"] else 0.0
        )

    def _earned_before_upgrade(self, share: float) -> Floats:
        """Earlier releases subtracted every prediction. They kept Σ w (w), Σ w·(r − q) (e), Σ w without a
        model (u), Σ q (predicted), and the bandit's side's Σ w·r less the other's (reward).
        """
        s, weights, errors, unmodelled = self.overall, *map(self._both, "weu")
        n, without = s["n"] - s["used"] - s["unused"] - s["unmodelled"], s["r0"] - s["unmodelled"]
        if self.against == "uniform" or s["units"] == s["n"]:
            centre = Residuals.of(s).centre
            return (
                errors - float(centre) * unmodelled + float((s["predicted"] + centre * without) / n) * weights
            )
        earned = errors + float(s["predicted"] / (n - without or 1)) * (weights - unmodelled)
        # The sides' predictions stand this far apart. Weighted by their numbers they average 0, which splits
        # the gap exactly if the share never changed.
        return earned + np.outer([share, share - 1], self.each("reward") - (earned[0] - earned[1]))

    def _both(self, name: str) -> Floats:
        return np.array([self.each(side + name) for side in "bo"])
