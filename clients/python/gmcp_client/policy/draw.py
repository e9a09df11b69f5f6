"""The last step: a candidate for each slot, by the bandit or by the holdout's rule."""

from collections.abc import Callable, Iterator, Sequence
from operator import add
from typing import NamedTuple

from gmcp_client.policy.distribution import Distribution
from gmcp_client.policy.scores import Score


class Baseline(NamedTuple):
    """The other rule: its share of the requests, and its candidates by slot. Beyond those it is uniform."""

    share: float = 0.0
    picks: Sequence[int] = ()
    against: str = "uniform"
    compared_slots: int = 0


class Draw(NamedTuple):
    candidate: int
    probability: float
    mode: str
    # The bandit's, by candidate that was left.
    chances: dict[int, float]
    shadow: int | None = None
    # Where it is compared: each rule's weight, and the spread of their difference.
    weights: tuple[float, float, float] | None = None
    # And what the models expect of each rule, and of the chosen arm.
    prediction: tuple[float, float, float | None] | None = None


def draws(
    distribution_of: Callable[[list[int]], Distribution],
    rewards: list[Score],
    baseline: Baseline,
    held: bool,
    bounds: Sequence[float],
    uniform: Callable[[], float],
) -> Iterator[Draw]:
    """One for each slot, given those before it, until the candidates run out."""
    left, above, level, share = list(range(len(rewards))), (1.0, 1.0), None, baseline.share
    for slot in range(len(rewards)):
        found = distribution_of(left)
        chosen, mode = _draw(found, uniform())
        chances = list(map(add, found.forced, found.greedy))
        by_candidate = dict(zip(left, chances, strict=True))
        if not (baseline.compared_slots or share):
            yield Draw(left.pop(chosen), min(chances[chosen], 1.0), mode, by_candidate)
            continue
        picks = [left.index(i) for i in baseline.picks if i in left]
        shadow = left[chosen] if held else None
        if held:
            mode, chosen = "holdout", picks[0] if picks else int(uniform() * len(left))
        spread = bandit = other = 0.0
        is_known, even = True, 0.0 if picks else above[1] / len(left)
        for k, chance in enumerate(chances):
            # The chance of this list so far under each rule, and under their mixture.
            ours, theirs = above[0] * chance, above[1] if picks and k == picks[0] else even
            logged, reward = (1 - share) * ours + share * theirs, rewards[left[k]]
            expected, is_known = _within(reward, bounds), is_known and reward.predictor is not None
            bandit, other = bandit + ours * expected, other + theirs * expected
            if ours != theirs and slot < baseline.compared_slots:
                spread += (ours - theirs) ** 2 / logged
            if k == chosen:
                probability, weights, own = logged, (ours / logged, theirs / logged), expected
        compared = None
        prediction: tuple[float, float, float | None] | None = None
        if slot < baseline.compared_slots:
            compared, prediction = (*weights, spread), (0.0, 0.0, None)
            if is_known:
                level = bandit if level is None else level
                prediction = bandit + (1 - above[0]) * level, other + (1 - above[1]) * level, own
        yield Draw(left.pop(chosen), min(probability, 1.0), mode, by_candidate, shadow, compared, prediction)
        above = weights


def _within(reward: Score, bounds: Sequence[float]) -> float:
    least, most = reward.value * bounds[0], reward.value * bounds[1]
    return least if reward.whole < least else most if reward.whole > most else reward.whole


def _draw(found: Distribution, uniform: float) -> tuple[int, str]:
    """The random draw takes the low end. What rounding leaves over goes to the last with a chance."""
    chosen, mode = 0, "random"
    for kind, chances in (
        ("random", found.forced),
        ("screened" if found.screened else "whole", found.greedy),
    ):
        for i, chance in enumerate(chances):
            if chance > 0:
                chosen, mode, uniform = i, kind, uniform - chance
                if uniform < 0:
                    return chosen, mode
    return chosen, mode
