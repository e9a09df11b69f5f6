"""A study, made ready for claims: its usable rows, their residuals, and the arms that can be judged."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gmcp_bandit.analysis.evidence import overlap
from gmcp_bandit.analysis.evidence.conditions import Conditions
from gmcp_bandit.analysis.evidence.regression import baseline, within
from gmcp_bandit.analysis.evidence.study import Study, numbered
from gmcp_bandit.errors import quoted
from gmcp_bandit.evaluation.means import Cells, Estimate, signed
from gmcp_bandit.kernel import Floats

# A mean is trusted to show its own variance once it rests on so many large rewards.
_LARGE_REWARDS = 30
MOST_SEARCHED_ARMS = 20
_UNITS_IN_A_BLOCK = 10


@dataclass(frozen=True)
class Evidence:
    study: Study
    conditions: Conditions
    # Each row's expected reward whichever arm it gets, and what it earned beyond that.
    expected: Floats
    residuals: Floats
    arms: list[int]
    # For each of the other arms, why nothing can be said.
    reasons: dict[int, str]
    # The covariates that are not used.
    barred: set[str]

    @classmethod
    def of(
        cls, whole: Study, seed: int, uses: Callable[[str], bool], like: "Evidence | None" = None
    ) -> "Evidence | str":
        """Or why there is none. It has the same rows as the one that it is `like`."""
        rewarded = whole.where(~np.isnan(whole.rewards))
        cure = overlap.cure(whole.setup, len(rewarded), len(whole.arms))
        if not len(rewarded):
            return "no decision has a reward yet"
        if np.isnan(rewarded.probabilities).all():
            if np.ptp(whole.strata):
                return (
                    "no stratum holds two arms; if the arms were drawn for whole strata, give --unit instead"
                )
            return "no row with a reward is known to have had its arm drawn at random"
        if not len(study := rewarded.where(overlap.explored(rewarded))):
            return f"the log is too greedy to tell, as nearly every user was sure of one arm; {cure}"
        if np.ptp(study.rewards) == 0:
            return "every reward is the same"
        conditions, reasons = like.conditions if like else Conditions.of(study), dict[int, str]()
        barred = {term.covariate for term in conditions.terms if not uses(term.covariate)}
        study = _blocked(study)
        for arm in range(len(study.arms)):
            if not overlap.is_enough(study, weights := study.weights(arm)):
                more = f"wait for more, or {cure}" if study.is_adaptive else "it needs more"
                size = study.effective(weights)
                reasons[arm] = f"its randomised rows are worth a sample of only {size:.0f}; {more}"
            elif study.is_adaptive and (
                (off := overlap.imbalance(study, conditions, arm) - barred)
                or overlap.lacks_weight(study, arm)
            ):
                where = f" in {', '.join(map(quoted, sorted(off)[:3]))}" * bool(off)
                reasons[arm] = (
                    f"those who got it cannot stand for everyone{where}: some had next to no chance of it, "
                    f"or its outcomes are missing more often; for the first, {cure}"
                )
        expected = baseline(study, conditions, barred, seed)
        arms = [arm for arm in range(len(study.arms)) if arm not in reasons]
        return cls(study, conditions, expected, study.rewards - expected, arms, reasons, barred)

    @cached_property
    def most_played(self) -> list[int]:
        study = self.study
        return sorted(self.arms, key=lambda arm: -study.effective(study.weights(arm)))[:MOST_SEARCHED_ARMS]

    def mean(self, arm: int) -> Estimate:
        """The augmented inverse-probability estimate: mean(expected) + Σ w·residual / Σ w."""
        study, weights = self.study, self.study.weights(arm)
        everyone = study.everyone(arm)
        level = float(np.average(self.expected, weights=everyone))
        known = everyone * (self.expected - level) / everyone.sum()
        return study.contrast(level + self.residuals, [(1, weights)], self.least_noise(weights), known)

    def difference(self, cells: Cells) -> Estimate:
        """Of two means of residuals. A unit on both sides takes its own level out of it."""
        kept = min(self.study.design_effect(signed(cells)), 1)
        noise = max(self.least_noise(own) for _, own in cells) * (1 - self._correlation * (1 - kept))
        return self.study.contrast(self.residuals, cells, noise)

    def least_noise(self, weights: Floats) -> float:
        """The variance of a row that a mean with these weights is taken to have at least."""
        variance, kurtosis = self._moments
        return variance * min(1.0, _LARGE_REWARDS * kurtosis / self.study.effective(weights))

    @cached_property
    def _noise(self) -> Floats:
        return within(self.residuals, self.study.chosen + 1)

    @cached_property
    def _correlation(self) -> float:
        """Between two rows of one unit."""
        repeats, noise = len(self.study) - self.study.unit_count, self._noise
        if not repeats or not noise.any():
            return 0.0
        return max(1 - float(np.sum(within(noise, self.study.units) ** 2) / repeats / np.mean(noise**2)), 0)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        squares = self._noise**2
        variance = float(squares.mean())
        return variance, float(np.mean((squares / variance) ** 2)) if variance else 1.0


def _blocked(study: Study) -> Study:
    """Small strata of whole units, such as matched pairs, are themselves what is independent."""
    blocks = numbered(study.strata)
    count = int(blocks.max()) + 1
    if count < overlap.fewest(study) or count * _UNITS_IN_A_BLOCK <= study.unit_count:
        return study
    return replace(study, units=blocks) if numbered(study.units, blocks).max() < study.unit_count else study
