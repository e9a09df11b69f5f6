"""The second step: each candidate's exact chance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gmcp_client.policy.scores import MEANS, Score, Scores

_HALVINGS, _TIE, _RUNNER_UP, _NEGLIGIBLE = 24, 1e-12, 1e-3, 1e-6


class Price(NamedTuple):
    """In temperatures, a candidate's gap to the best and its price; then the bounds on its share."""

    gap: float
    price: float
    least: float
    most: float


class Distribution(NamedTuple):
    # By candidate: its chance by the random draw, and by the two-level choice.
    forced: list[float]
    greedy: list[float]
    screened: bool


def distribution(scores: Scores, prices: Sequence[Price] | None, least_rate: float) -> Distribution:
    each, sign = scores.each, scores.sign
    count, first = len(each), each[0].value
    lowest = _lowest_tie(max([sign * s.random for s in each])) - max([s.margin for s in each])
    passed = [i for i, s in enumerate(each) if sign * s.random >= lowest]
    probe = min(scores.probes / max(sum([s.level.starved for s in each]), 1.0), 1 / count)
    forced = [max(s.level.forced / count, s.level.starved * probe) for s in each]
    # At equal values the predictors decide, which still differ where the means saturate.
    family = "linear" if first > 0 and [s.value for s in each].count(first) == count else scores.family
    greedy, left = [0.0] * count, 1 - sum(forced)
    if left > 1e-14:
        chances = _two_level_choice([each[i] for i in passed], family, sign)
        scale = left / sum(chances)
        for i, chance in zip(passed, chances, strict=True):
            greedy[i] = chance * scale
        if scores.temperature:
            greedy = _softened(greedy, each, scores.temperature)
    if prices and any(p.price or chance > p.most for p, chance in zip(prices, forced, strict=True)):
        return _tilted(forced, greedy, each, prices, least_rate / count)
    return Distribution(forced, greedy, len(passed) == 1)


def upper_bound(score: Score, share: float, family: str, sign: float) -> float:
    """Once it has had `share` of the pending decisions."""
    if score.predictor is None:
        return -math.inf
    bonus = score.bonus / math.sqrt(1 + share * score.crowding) if share else score.bonus
    return sign * score.value * MEANS[family](score.predictor + sign * bonus)


def _lowest_tie(score: float) -> float:
    return score * (1 - _TIE if score > 0 else 1 + _TIE)


def _two_level_choice(each: list[Score], family: str, sign: float) -> list[float]:
    """In proportion to the chances: the shares that give all who get any the same bound."""
    bounds = [upper_bound(score, 0.0, family, sign) for score in each]
    crowded = [
        upper_bound(s, 1.0, family, sign) if s.crowding else b for s, b in zip(each, bounds, strict=True)
    ]
    low, high = max(crowded), max(bounds)
    floor, top = _lowest_tie(low), _lowest_tie(high)
    if low < top and len(rivals := [i for i, bound in enumerate(bounds) if bound >= floor]) > 1:
        above = [0.0] * len(rivals)
        below = [_share(each[i], low, family, sign) if crowded[i] < floor else 1.0 for i in rivals]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            shares = [_share(each[i], middle, family, sign) if bounds[i] > middle else 0.0 for i in rivals]
            if sum(shares) >= 1:
                low, below = middle, shares
            else:
                high, above = middle, shares
        part, chances = (1 - sum(above)) / (sum(below) - sum(above)), [0.0] * len(each)
        for i, least, most in zip(rivals, above, below, strict=True):
            chances[i] = least + part * (most - least)
        return chances
    chances = [float(bound >= top) for bound in bounds]
    if family != "linear" and sum(chances) > 1 and high > -math.inf:
        _break_ties(chances, each, sign, high)
    return chances


def _break_ties(chances: list[float], each: list[Score], sign: float, high: float) -> None:
    """A saturated mean rounds unequal predictors to one number; the predictors then decide."""
    tied = {
        i: sign * (s.predictor or 0.0) + s.bonus for i, s in enumerate(each) if chances[i] and s.value > 0
    }
    for i, own in tied.items():
        for j, other in tied.items():
            if chances[j] and (each[i].value == each[j].value or high == 0) and own < _lowest_tie(other):
                chances[i] = 0.0


def _share(score: Score, bound: float, family: str, sign: float) -> float:
    """The inverse of `upper_bound`, up to 1."""
    eta = sign * bound / score.value
    if family == "logistic":
        eta = eta / (1 - eta) if eta != 1 else math.inf
    if family != "linear":
        eta = math.log(eta) if eta > 0 else -math.inf if eta == 0 else math.nan
    needed = sign * (eta - (score.predictor or 0.0))
    if not needed > 0:
        return 1.0
    share = ((score.bonus / needed) ** 2 - 1) / score.crowding
    return 1.0 if share >= 1 else share if share > 0 else 0.0


def _softened(greedy: list[float], each: list[Score], temperature: float) -> list[float]:
    """Near rivals get a chance too."""
    bounds = [upper_bound(score, 0.0, "linear", 1.0) for score in each]
    best, most = max(bounds), max(greedy)
    nearness = [math.exp((bound - best) / temperature) for bound in bounds]
    weights = [
        max(own / most, near if near > _NEGLIGIBLE else 0.0)
        for own, near in zip(greedy, nearness, strict=True)
    ]
    scale = sum(greedy) / sum(weights)
    return [weight * scale for weight in weights]


def _tilted(
    forced: list[float], greedy: list[float], each: list[Score], prices: Sequence[Price], floor: float
) -> Distribution:
    """Under the prices of the arms' shares."""
    needed = sum(max(chance, price.least) for chance, price in zip(forced, prices, strict=True))
    room, spare = 1.0, 0.0
    for i, price in enumerate(prices):
        if each[i].predictor is None and forced[i] > floor:
            greedy[i], forced[i] = forced[i] - floor, floor
        forced[i] = min(forced[i], price.most)
        room, spare = room - max(floor, price.least), spare + max(forced[i] - floor, 0)
    total, best, logs = sum(greedy), max(price.gap for price in prices), []
    for i, price in enumerate(prices):
        if needed > 1 and forced[i] > floor:
            forced[i] = floor + (forced[i] - floor) * min(max(room, 0) / spare, 1)
        own = math.log(greedy[i] / total) if greedy[i] > 0 else -math.inf
        logs.append(max(own, math.log(_RUNNER_UP) + price.gap - best) + price.price)
    top = max(logs)
    greedy = [math.exp(log - top) if log - top > math.log(_NEGLIGIBLE) else 0.0 for log in logs]
    scale = max(1 - sum(forced), 0) / sum(greedy)
    for i, score in enumerate(each):
        greedy[i] *= scale
        if score.predictor is None:
            forced[i], greedy[i] = forced[i] + greedy[i], 0.0
    return Distribution(forced, greedy, False)
