"""The policy's last step: a candidate for each slot, by the bandit or by the holdout's rule."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
from msgspec import Struct

from gmcp_bandit.kernel import Floats, brief_kernel
from gmcp_bandit.policy.baseline import Baseline, Prediction, Weights, predict, weigh
from gmcp_bandit.policy.distribution import distribution
from gmcp_bandit.policy.scores import Scores

Mode: TypeAlias = Literal["random", "screened", "whole", "holdout"]


class Draw(Struct, frozen=True):
    candidate: int
    probability: float
    mode: Mode
    # The bandit's, by candidate that was left. Only under prices.
    chances: Floats | None
    # In the holdout, what the bandit would have chosen.
    shadow: int | None = None
    # Only in the slots that are compared with the baseline.
    weights: Weights | None = None
    prediction: Prediction | None = None


def draw(
    scores: Scores,
    slots: int,
    baseline: Baseline,
    held: bool,
    bounds: tuple[float, float],
    uniform: Callable[[], float],
    shipped: int | None = None,
) -> list[Draw]:
    """Each slot's probability is given the slots before it. `bounds` are those of a plausible reward."""
    left = list(range(scores.table.shape[1]))
    draws: list[Draw] = []
    above, level = (1.0, 1.0), np.nan
    while True:
        found = distribution(scores, None if draws else shipped)
        chosen, at_random, probability = _draw(found.parts, uniform())
        mode: Mode = "random" if at_random else "screened" if found.screened else "whole"
        chances = None if scores.prices is None else found.chances
        if slots == 1 and not (baseline.compared_slots or baseline.share):
            return [Draw(chosen, probability, mode, chances)]
        pick = next((left.index(i) for i in baseline.picks if i in left), -1) if baseline.picks else -1
        shadow = weights = prediction = None
        if held:
            mode, shadow, chosen = "holdout", left[chosen], pick if pick >= 0 else int(uniform() * len(left))
        probability, weighed = weigh(found.parts, pick, above, chosen, baseline.share)
        if len(draws) < baseline.compared_slots:
            level, predicted = predict(found.parts, pick, above, chosen, scores.reward_table, bounds, level)
            weights, prediction = Weights(*weighed), Prediction(*predicted)
        draws.append(Draw(left.pop(chosen), probability, mode, chances, shadow, weights, prediction))
        if len(draws) == slots or not left:
            return draws
        above, scores = weighed[:2], scores.without(chosen)


def summed_chances(draws: list[Draw]) -> Floats:
    """By candidate, over all the slots."""
    total, taken = draws[0].chances, [each.candidate for each in draws]
    assert total is not None
    for slot, each in enumerate(draws[1:], 1):
        assert each.chances is not None
        total[np.delete(np.arange(len(total)), taken[:slot])] += each.chances
    return total


@brief_kernel
def _draw(parts: Floats, uniform: float) -> tuple[int, bool, float]:
    """A candidate, whether by the random draw, and its chance. That draw takes the low end of `uniform`."""
    # Should rounding leave something over, the last candidate with a chance gets it.
    chosen, at_random = 0, False
    for row in range(2):
        for i in range(parts.shape[1]):
            if parts[row, i] > 0 and uniform >= 0:
                chosen, at_random = i, row == 0
                uniform -= parts[row, i]
    return chosen, at_random, min(parts[0, chosen] + parts[1, chosen], 1.0)
