"""A study, made ready for claims: its usable rows, their residuals, and the arms that can be judged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmcp_bandit.analysis import overlap
from gmcp_bandit.analysis.conditions import Conditions
from gmcp_bandit.analysis.regression import baseline
from gmcp_bandit.analysis.study import Study
from gmcp_bandit.errors import quoted
from gmcp_bandit.kernel import Floats

# A mean is trusted to show its own variance once it rests on so many large rewards.
_LARGE_REWARDS = 30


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
    # The covariates that differ between the arms, and so cannot have been there before the draw.
    barred: set[str]

    @classmethod
    def of(cls, whole: Study, seed: int) -> "Evidence | str":
        """Or why there is none."""
        rewarded = whole.where(~np.isnan(whole.rewards))
        cure = overlap.cure(len(rewarded), len(whole.arms))
        if not len(rewarded):
            return "no decision has a reward yet"
        if np.isnan(rewarded.probabilities).all():
            return "no row with a reward is known to have had its arm drawn at random"
        if not len(study := rewarded.where(overlap.explored(rewarded))):
            return f"the log is too greedy to tell, as nearly every user was sure of one arm; {cure}"
        if np.ptp(study.rewards) == 0:
            return "every reward is the same"
        conditions, reasons, barred = Conditions.of(study), dict[int, str](), set[str]()
        for arm in range(len(study.arms)):
            size = study.effective(study.weights(arm))
            if size < overlap.fewest(study):
                more = f"wait for more, or {cure}" if study.is_adaptive else "it needs more"
                reasons[arm] = f"its randomised rows are worth a sample of only {size:.0f}; {more}"
                continue
            covariates, is_gross = overlap.imbalance(study, conditions, arm)
            if study.is_adaptive and (covariates or overlap.lacks_weight(study, arm)):
                reasons[arm] = (
                    "those who got it cannot stand for everyone: some had next to no chance of it, or its "
                    f"outcomes are missing more often; for the first, {cure}"
                )
            elif is_gross:
                reasons[arm] = (
                    "those who got it differ too much in "
                    f"{', '.join(map(quoted, sorted(covariates)[:3]))} to have been "
                    "drawn at random; give each row's probability, or ignore what was measured after the draw"
                )
            barred |= set() if study.is_adaptive else covariates
        expected = baseline(study, conditions, barred, seed)
        arms = [arm for arm in range(len(study.arms)) if arm not in reasons]
        return cls(study, conditions, expected, study.rewards - expected, arms, reasons, barred)

    def least_noise(self, weights: Floats) -> float:
        """The variance of a row that a mean with these weights is taken to have at least."""
        variance, kurtosis = self._moments
        return variance * min(1.0, _LARGE_REWARDS * kurtosis / self.study.effective(weights))

    @cached_property
    def _moments(self) -> tuple[float, float]:
        groups = self.study.chosen + 1
        means = np.bincount(groups, self.residuals) / np.maximum(np.bincount(groups), 1)
        squares = (self.residuals - means[groups]) ** 2
        variance = float(squares.mean())
        return variance, float(np.mean((squares / variance) ** 2)) if variance else 1.0
