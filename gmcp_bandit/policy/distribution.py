"""The policy's second step: each candidate's exact chance."""

import math

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from gmcp_bandit.kernel import Floats, brief_kernel
from gmcp_bandit.policy.scores import (
    BONUS,
    CROWDING,
    FORCED,
    GAP,
    IDENTITY,
    LEAST,
    LOGIT,
    MARGIN,
    MOST,
    PREDICTOR,
    PRICE,
    RANDOM,
    STARVED,
    VALUE,
    Scores,
    mean,
)

_HALVINGS = 24
# Scores that differ by less than this part of their size tie, since the order of a sum is not fixed.
_TIE = 1e-12
# Under prices: the weight of a candidate that was only just passed over; and a chance too small to keep.
_RUNNER_UP, _NEGLIGIBLE = 1e-3, 1e-6


class Distribution(Struct, frozen=True):
    # Two rows, by candidate: its chance by the random draw, and its chance by the two-level choice.
    parts: Floats
    # Whether β-random's screen left a single candidate.
    screened: bool

    @property
    def chances(self) -> Floats:
        return self.parts[0, :] + self.parts[1, :]


def distribution(scores: Scores, shipped: int | None = None) -> Distribution:
    """An ε draw; else, of those within h/2 of the best under β-random, the best under β-whole."""
    if shipped is not None:
        parts = np.zeros((2, scores.table.shape[1]))
        parts[1, shipped] = 1
        return Distribution(parts, False)
    parts, screened = _distribution(scores.table, scores.link, scores.sign, scores.probes)
    if scores.temperature:
        _soften(parts, scores.table, scores.temperature)
    if scores.prices is not None and _tilt(parts, scores.table, scores.prices, scores.least_rate):
        screened = False
    return Distribution(parts, screened)


@brief_kernel
def _soften(parts: Floats, table: Floats, temperature: float) -> None:
    """Give near rivals a chance, in place. Where users do not differ, only a lot can meet a limit."""
    greedy, best = parts[1], -np.inf
    total, most = greedy.sum(), greedy.max()
    if total <= 0:
        return
    for i in range(len(greedy)):
        if not math.isnan(table[PREDICTOR, i]):
            best = max(best, table[PREDICTOR, i] + table[BONUS, i])
    for i in range(len(greedy)):
        near = math.exp((table[PREDICTOR, i] + table[BONUS, i] - best) / temperature)
        greedy[i] = max(greedy[i] / most, near if near > _NEGLIGIBLE else 0.0)
    greedy *= total / greedy.sum()


@brief_kernel
def _tilt(parts: Floats, table: Floats, prices: Floats, least_rate: float) -> bool:
    """Apply the prices, in place. False if no bound has any effect.

    The random draws keep as much of their chances as the bounds allow. The rest is divided in proportion to

        max(greedyᵢ, ε·exp(gapᵢ))·exp(priceᵢ)

    so that the users who are moved first are those to whom it matters least. An arm without a model has no
    greedy chance. Its random draws above `least_rate` are divided in the same way instead.
    """
    forced, greedy = parts[0], parts[1]
    count, needed, is_bound = len(forced), 0.0, False
    for i in range(count):
        needed += max(forced[i], prices[LEAST, i])
        is_bound |= prices[PRICE, i] != 0 or forced[i] > prices[MOST, i]
    if not is_bound:
        return False
    floor, room, spare = least_rate / count, 1.0, 0.0
    for i in range(count):
        if math.isnan(table[PREDICTOR, i]) and forced[i] > floor:
            greedy[i], forced[i] = forced[i] - floor, floor
        forced[i] = min(forced[i], prices[MOST, i])
        room, spare = room - max(floor, prices[LEAST, i]), spare + max(forced[i] - floor, 0)
    top, total, best = -np.inf, greedy.sum(), prices[GAP].max()
    for i in range(count):
        if needed > 1 and forced[i] > floor:
            forced[i] = floor + (forced[i] - floor) * min(max(room, 0) / spare, 1)
        own = math.log(greedy[i] / total) if greedy[i] > 0 else -np.inf
        greedy[i] = max(own, math.log(_RUNNER_UP) + prices[GAP, i] - best) + prices[PRICE, i]
        top = max(top, greedy[i])
    for i in range(count):
        greedy[i] = math.exp(greedy[i] - top) if greedy[i] - top > math.log(_NEGLIGIBLE) else 0.0
    scale = max(1 - forced.sum(), 0) / greedy.sum()
    for i in range(count):
        greedy[i] *= scale
        if math.isnan(table[PREDICTOR, i]):
            forced[i], greedy[i] = forced[i] + greedy[i], 0.0
    return True


@brief_kernel
def forced_chances(rates: Floats, starved: Floats, probes: float) -> Floats:
    """Each of K has its rate over K; a starved one at least its part of the `probes`, up to 1/K."""
    forced = np.empty(len(rates))
    probe = probes / max(starved.sum(), 1.0)
    for i in range(len(rates)):
        forced[i] = max(rates[i] / len(rates), starved[i] * min(probe, 1 / len(rates)))
    return forced


@brief_kernel
def _distribution(table: Floats, link: int, sign: float, probes: float) -> tuple[Floats, bool]:
    count, least, margin = table.shape[1], -np.inf, 0.0
    for i in range(count):
        least, margin = max(least, sign * table[RANDOM, i]), max(margin, table[MARGIN, i])
    passed, alike = np.empty(count, np.bool_), table[VALUE, 0] > 0
    for i in range(count):
        passed[i] = sign * table[RANDOM, i] >= _lowest_tie(least) - margin
        alike &= table[VALUE, i] == table[VALUE, 0]
    forced = forced_chances(table[FORCED], table[STARVED], probes)
    # At equal values the predictors decide, which still differ where the means saturate.
    greedy = _two_level_choice(table, passed, IDENTITY if alike else link, sign)
    left = 1 - forced.sum()
    parts, scale = np.empty((2, count)), left / greedy.sum() if left > 1e-14 else 0.0
    for i in range(count):
        parts[0, i], parts[1, i] = forced[i], greedy[i] * scale
    return parts, passed.sum() == 1


@brief_kernel
def _two_level_choice(table: Floats, passed: NDArray[np.bool_], link: int, sign: float) -> Floats:
    """In proportion to the chances.

    The decisions that are made before the next rewards come will shrink each arm's bonus, by as much
    as it gets of them. With the share sᵢ, an arm's upper confidence bound is

        Uᵢ(sᵢ) = valueᵢ·mean(ηᵢ + bonusᵢ / √(1 + sᵢ·crowdingᵢ))

    Bisection finds the shares, summing to 1, that give all arms which get any the same bound. It is
    the limit of batch UCB with hallucinated samples (Desautels, Krause and Burdick, 2014).
    """
    bounds, low, high = np.full(len(passed), -np.inf), -np.inf, -np.inf
    for i in range(len(passed)):
        if passed[i] and not math.isnan(table[PREDICTOR, i]):
            bounds[i] = upper_bound(table, i, 0.0, link, sign)
            low, high = max(low, upper_bound(table, i, 1.0, link, sign)), max(high, bounds[i])
    chances, rivals, floor = np.zeros(len(passed)), 0, _lowest_tie(low)
    for i in range(len(passed)):
        rivals += bounds[i] >= floor
    if low < _lowest_tie(high) and rivals > 1:
        above, below = np.zeros(len(passed)), np.zeros(len(passed))
        for i in range(len(passed)):
            below[i] = (
                _share(table, i, low, link, sign) if upper_bound(table, i, 1.0, link, sign) < floor else 1.0
            )
            below[i] = below[i] if bounds[i] >= floor else 0.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            for i in range(len(passed)):
                chances[i] = _share(table, i, middle, link, sign) if bounds[i] > middle else 0.0
            if chances.sum() >= 1:
                low, below, chances = middle, chances, below
            else:
                high, above, chances = middle, chances, above
        part = (1 - above.sum()) / (below.sum() - above.sum())
        for i in range(len(passed)):
            chances[i] = above[i] + part * (below[i] - above[i])
        return chances
    for i in range(len(passed)):
        chances[i] = passed[i] and bounds[i] >= _lowest_tie(high)
    # A saturated mean rounds unequal predictors to one number; the predictors then decide.
    for i in range(len(passed) if link != IDENTITY else 0):
        for j in range(len(passed) if chances[i] and table[VALUE, i] > 0 else 0):
            alike = table[VALUE, i] == table[VALUE, j] or (table[VALUE, j] > 0 and high == 0)
            own = sign * table[PREDICTOR, i] + table[BONUS, i]
            other = sign * table[PREDICTOR, j] + table[BONUS, j]
            if chances[j] and alike and own < _lowest_tie(other):
                chances[i] = 0
    return chances


@brief_kernel
def _lowest_tie(score: float) -> float:
    return score * (1 - _TIE if score > 0 else 1 + _TIE)


@brief_kernel
def upper_bound(table: Floats, i: int, share: float, link: int, sign: float) -> float:
    """Uᵢ: a candidate's upper confidence bound, once it has had `share` of the pending decisions."""
    bonus = table[BONUS, i] / math.sqrt(1 + share * table[CROWDING, i])
    return float(sign * table[VALUE, i] * mean(link, table[PREDICTOR, i] + sign * bonus))


@brief_kernel
def _share(table: Floats, i: int, bound: float, link: int, sign: float) -> float:
    """The inverse of `upper_bound`, up to 1."""
    eta = sign * bound / table[VALUE, i]
    if link != IDENTITY:
        eta = np.log(eta / (1 - eta) if link == LOGIT else eta)
    needed = sign * (eta - table[PREDICTOR, i])
    share = ((table[BONUS, i] / needed) ** 2 - 1) / table[CROWDING, i]
    return max(float(share), 0.0) if needed > 0 and share < 1 else 1.0
