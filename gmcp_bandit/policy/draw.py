"""The policy's last step: a candidate for each slot, by the bandit or by the holdout's rule."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from gmcp_bandit.kernel import Floats, brief_kernel
from gmcp_bandit.policy.baseline import Baseline, Contrast, compare
from gmcp_bandit.policy.distribution import distribution
from gmcp_bandit.policy.scores import Scores

Mode: TypeAlias = Literal["random", "screened", "whole", "holdout"]


class Draw(NamedTuple):
    candidate: int
    probability: float
    mode: Mode
    # In the holdout, what the bandit would have chosen.
    shadow: int | None
    contrast: Contrast | None
    # The bandit's, by candidate that was left. Only under prices.
    chances: Floats | None = None


def draw(
    scores: Scores,
    slots: int,
    baseline: Baseline,
    held: bool,
    bounds: tuple[float, float],
    uniform: Callable[[], float],
) -> list[Draw]:
    """Each slot's probability is given the slots before it. `bounds` are those of a plausible reward."""
    left, draws = list(range(scores.table.shape[1])), list[Draw]()
    # The chance of the slots so far, under each rule, over their chance under the mixture.
    by_bandit = by_baseline = 1.0
    level, compared = np.nan, min(slots, len(left), baseline.compared_slots)
    while True:
        forced, greedy, screened = distribution(scores)
        pick = next((left.index(i) for i in baseline.picks if i in left), -1) if baseline.picks else -1
        chosen, at_random = _draw(forced, greedy, uniform())
        mode: Mode = "random" if at_random else "screened" if screened else "whole"
        chances = None if scores.prices is None else forced + greedy
        if slots == 1 and not (compared or baseline.share):
            return [
                Draw(chosen, min(forced.item(chosen) + greedy.item(chosen), 1.0), mode, None, None, chances)
            ]
        shadow = None
        if held:
            mode, shadow, chosen = "holdout", left[chosen], pick if pick >= 0 else int(uniform() * len(left))
        probability, level, figures = compare(
            scores.table, forced, greedy, pick, chosen, baseline.share, by_bandit, by_baseline, level, *bounds
        )
        contrast = Contrast(baseline.against, compared, *figures) if len(draws) < compared else None
        draws.append(Draw(left.pop(chosen), probability, mode, shadow, contrast, chances))
        if len(draws) == slots or not left:
            return draws
        by_bandit, by_baseline = figures[:2]
        scores = scores.without(chosen)


def summed_chances(draws: list[Draw]) -> Floats:
    """By candidate, over all the slots."""
    total, taken = draws[0].chances, [each.candidate for each in draws]
    assert total is not None
    for slot, each in enumerate(draws[1:], 1):
        assert each.chances is not None
        total[np.delete(np.arange(len(total)), taken[:slot])] += each.chances
    return total


@brief_kernel
def _draw(forced: Floats, greedy: Floats, uniform: float) -> tuple[int, bool]:
    """The random draw takes the low end of `uniform`."""
    # Should rounding leave something over, the last candidate with a chance gets it.
    chosen, at_random = 0, False
    for is_forced, chances in ((True, forced), (False, greedy)):
        for i in range(len(chances)):
            if chances[i] > 0 and uniform >= 0:
                chosen, at_random = i, is_forced
                uniform -= chances[i]
    return chosen, at_random
