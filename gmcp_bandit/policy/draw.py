"""The policy's third step: a candidate for each slot, by the bandit or by the holdout's rule."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from gmcp_bandit.kernel import Floats, brief_kernel
from gmcp_bandit.policy.distribution import distribution
from gmcp_bandit.policy.scores import PREDICTOR, VALUE, WHOLE, Scores

Mode: TypeAlias = Literal["random", "screened", "whole", "holdout"]
Against: TypeAlias = Literal["holdout", "uniform"]


class Baseline(NamedTuple):
    """The other rule: its share of the requests, and its candidates by slot. Beyond those it is uniform."""

    share: float = 0.0
    picks: Sequence[int] = ()
    # What the decisions can be compared with, and in how many of the first slots.
    against: Against = "uniform"
    compared_slots: int = 0


class Contrast(NamedTuple):
    """All that the lift needs of a decision besides its reward r, which is taken times the arm's value.

    bandit_model + bandit_weight·(r − expected) is unbiased for the bandit's reward, whoever chose; and
    likewise for the baseline's. The service stores these fields, in this order.
    """

    against: Against
    slots: int
    bandit_weight: float
    baseline_weight: float
    bandit_model: float
    baseline_model: float
    # NaN without a reward model; the two before are then 0.
    expected: float
    # The mean square of the weights' difference, over all the arms that might have been drawn.
    spread: float


class Draw(NamedTuple):
    candidate: int
    probability: float
    mode: Mode
    # In the holdout, what the bandit would have chosen.
    shadow: int | None
    contrast: Contrast | None


def draw(
    scores: Scores, slots: int, baseline: Baseline, bounds: tuple[float, float], uniform: Callable[[], float]
) -> list[Draw]:
    """Each slot's probability is given the slots before it. `bounds` are those of a plausible reward."""
    held = baseline.share > 0 and uniform() < baseline.share
    left, draws = list(range(scores.table.shape[1])), list[Draw]()
    # The chance of the slots so far, under each rule, over their chance under the mixture.
    by_bandit = by_baseline = 1.0
    level, compared = np.nan, min(slots, len(left), baseline.compared_slots)
    while True:
        forced, greedy, screened = distribution(scores)
        pick = next((left.index(i) for i in baseline.picks if i in left), -1) if baseline.picks else -1
        chosen, at_random = _draw(forced, greedy, uniform())
        mode: Mode = "random" if at_random else "screened" if screened else "whole"
        if slots == 1 and not (compared or baseline.share):
            return [Draw(chosen, min(forced.item(chosen) + greedy.item(chosen), 1.0), mode, None, None)]
        shadow = None
        if held:
            mode, shadow, chosen = "holdout", left[chosen], pick if pick >= 0 else int(uniform() * len(left))
        probability, level, *figures = _contrast(
            scores.table, forced, greedy, pick, chosen, baseline.share, by_bandit, by_baseline, level, *bounds
        )
        contrast = Contrast(baseline.against, compared, *figures) if len(draws) < compared else None
        draws.append(Draw(left.pop(chosen), probability, mode, shadow, contrast))
        if len(draws) == slots or not left:
            return draws
        by_bandit, by_baseline = figures[:2]
        scores = scores.without(chosen)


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


@brief_kernel
def _contrast(
    table: Floats,
    forced: Floats,
    greedy: Floats,
    pick: int,
    chosen: int,
    share: float,
    by_bandit: float,
    by_baseline: float,
    level: float,
    lowest: float,
    highest: float,
) -> tuple[float, float, float, float, float, float, float, float]:
    """The chosen candidate's probability, the request's typical reward, and the figures of a `Contrast`."""
    bandit_model = baseline_model = spread = expected = probability = bandit_weight = baseline_weight = 0.0
    modelled = True
    for i in range(len(forced)):
        ours = by_bandit * (forced[i] + greedy[i])
        theirs = by_baseline * (1 / len(forced) if pick < 0 else 1.0 * (i == pick))
        chance = (1 - share) * ours + share * theirs
        reward = min(max(table[WHOLE, i], table[VALUE, i] * lowest), table[VALUE, i] * highest)
        modelled &= not np.isnan(table[PREDICTOR, i])
        bandit_model += ours * reward
        baseline_model += theirs * reward
        spread += (ours - theirs) ** 2 / chance if ours != theirs else 0.0
        if i == chosen:
            probability, expected, bandit_weight, baseline_weight = (
                chance,
                reward,
                ours / chance,
                theirs / chance,
            )
    if not modelled:
        return min(probability, 1.0), level, bandit_weight, baseline_weight, 0.0, 0.0, np.nan, spread
    # The weights of the earlier slots average 1, so a constant taken out of them only spares noise.
    level = bandit_model if np.isnan(level) else level
    bandit_model, baseline_model = (
        bandit_model + (1 - by_bandit) * level,
        baseline_model + (1 - by_baseline) * level,
    )
    return (
        min(probability, 1.0),
        level,
        bandit_weight,
        baseline_weight,
        bandit_model,
        baseline_model,
        expected,
        spread,
    )
