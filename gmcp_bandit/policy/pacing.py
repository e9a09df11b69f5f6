"""Meets the bounds on arms' shares by a price for each, so that a scarce arm goes where it earns most.

The best allocation under such bounds gives each user the arm with the greatest Uₖ + λₖ, for the linear
programme's dual prices λ. They are found online, from each bound's debt q: what the arm was due so far, less
what it got (Balseiro, Lu and Mirrokni, 2020). With c the running mean of the arm's advantage over the arms
without a price, and σ its spread among users:

    λ = σ·tan(π/2 · q/Q) − c        kept ≥ 0 for a least share, and ≤ 0 for a greatest

So the price needs no unit, follows the models as they change, and grows without limit as the debt nears
Q decisions. Each process paces its own traffic, and so all of them together keep the bounds.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gmcp_bandit.kernel import Floats, Ints, brief_kernel
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.distribution import upper_bound
from gmcp_bandit.policy.scores import GAP, LEAST, MOST, PREDICTOR, PRICE, Scores

# The rows of a pacer's state, which has a column for each bounded arm. A `Bandit` saves them in this order.
(
    _DEBT_TO_LEAST,
    _DEBT_TO_MOST,
    _LUCK,  # How much more it was drawn than its probabilities say, and that is not in the debts yet.
    _COUNT,
    _CENTRE,
    _SPREAD,
    _SEEN,
    _IS_PRICED,
    _LEAST,
    _MOST,
) = _ROWS = range(10)

# Q. A smaller one keeps shares tighter, and prices less steady.
_MOST_DEBT = 40.0
# In requests: the memory of c and σ; and how slowly luck is made up for, so that probabilities stay steady.
_MEMORY, _LUCK_MEMORY = 64.0, 500.0
# In spreads. Users this close to the price get the arm by lot, as all must where none differ.
_TEMPERATURE = 0.1


class Pacer:
    """The prices of one experiment in one process."""

    def __init__(self, spec: Spec, running: Sequence[str], saved: Mapping[str, Sequence[float]]) -> None:
        """An arm goes on from what is `saved` of it, if its bounds are the same."""
        is_running = set(running)
        bounded = {k: arm for k, arm in enumerate(spec.arms) if arm.is_bounded and arm.name in is_running}
        self.names = [arm.name for arm in bounded.values()]
        # By place among the registered arms, its column; with a last for any other arm.
        self.columns = np.full(len(spec.arms) + 1, -1)
        self.columns[list(bounded)] = np.arange(len(bounded))
        self.state = np.zeros((len(_ROWS), len(bounded)))
        for column, arm in enumerate(bounded.values()):
            self.state[_LEAST:, column] = arm.shares
            if tuple(saved.get(arm.name, ())[_LEAST:]) == arm.shares:
                self.state[:, column] = saved[arm.name]

    def saved(self) -> dict[str, list[float]]:
        return dict(zip(self.names, self.state.T.tolist(), strict=True))

    def ticket(self) -> "Ticket | None":
        return Ticket(self) if self.names else None


class _Quote(NamedTuple):
    prices: Floats
    columns: Ints
    # The state's rows from `_CENTRE` to `_IS_PRICED`, with this request in them.
    learned: Floats


class Ticket:
    """One request's dealings with a pacer. Its prices are fixed when they are first asked for."""

    def __init__(self, pacer: Pacer) -> None:
        self._pacer = pacer
        self._quote: _Quote | None = None
        self._booked: Floats | None = None

    @property
    def is_booked(self) -> bool:
        return self._booked is not None

    def prices(self, scores: Scores, positions: Ints, slots: int) -> Floats:
        if self._quote is None:
            columns = self._pacer.columns[positions]
            prices, learned = _quote(
                scores.table, scores.link, scores.sign, columns, self._pacer.state, slots
            )
            self._quote = _Quote(prices, columns, learned)
        return self._quote.prices

    def book(self, chances: Floats, chosen: Sequence[int]) -> None:
        """`chances` are by candidate, summed over the slots."""
        assert self._quote
        self._booked = _book(self._pacer.state, *self._quote[1:], chances, np.array(chosen))

    def refund(self) -> None:
        """The decisions were not made after all."""
        if self._booked is not None:
            self._pacer.state[:_CENTRE] -= self._booked
            self._booked = None


@brief_kernel
def _debt_limit(count: float) -> float:
    """At first it is about what chance would do."""
    return min(_MOST_DEBT, 5 + math.sqrt(max(count, 0.0)))


@brief_kernel
def _quote(
    table: Floats, link: int, sign: float, columns: Ints, state: Floats, slots: int
) -> tuple[Floats, Floats]:
    count = len(columns)
    worth, free, learned = np.empty(count), np.empty(count), state[_CENTRE:_LEAST].copy()
    best, worst, frees = -np.inf, np.inf, 0
    for i in range(count):
        worth[i] = np.nan if math.isnan(table[PREDICTOR, i]) else upper_bound(table, i, 0.0, link, sign)
        if math.isfinite(worth[i]):
            best, worst = max(best, worth[i]), min(worst, worth[i])
    best, worst = (best, worst) if best >= worst else (0.0, 0.0)
    for i in range(count):
        # What nothing is known of may be the best.
        worth[i] = worth[i] - best if math.isfinite(worth[i]) else 0.0
        if columns[i] < 0 or not state[_IS_PRICED, columns[i]]:
            place = frees
            while place and free[place - 1] < worth[i]:
                free[place] = free[place - 1]
                place -= 1
            # Only the first few are needed in order.
            free[place], frees = worth[i], min(frees + 1, slots + 1)
    widest = 1e-100
    for i, k in enumerate(columns):
        if k >= 0:
            # Its rival is the last arm without a price that would get a slot, were it not there.
            others = frees - (not state[_IS_PRICED, k])
            place = min(slots, others) - 1
            if others > 0 and not state[_IS_PRICED, k] and worth[i] >= free[place]:
                place += 1
            advantage = worth[i] - (free[place] if others > 0 else worth.mean())
            learned[_SEEN - _CENTRE, k] += 1
            rate = 1 / min(learned[_SEEN - _CENTRE, k], _MEMORY)
            learned[0, k] += rate * (advantage - learned[0, k])
            deviation = abs(advantage - learned[0, k]) + 0.01 * (best - worst)
            learned[_SPREAD - _CENTRE, k] += rate * (deviation - learned[_SPREAD - _CENTRE, k])
            widest = max(widest, learned[_SPREAD - _CENTRE, k])
    prices, temperature = np.zeros((4, count)), _TEMPERATURE * widest
    for i, k in enumerate(columns):
        prices[MOST, i] = 1.0
        if k >= 0:
            spread = max(learned[_SPREAD - _CENTRE, k], 0.02 * widest)
            temperature, limit = min(temperature, _TEMPERATURE * spread), _debt_limit(state[_COUNT, k])
            for debt, is_set in (
                (_DEBT_TO_LEAST, state[_LEAST, k] > 0),
                (_DEBT_TO_MOST, state[_MOST, k] < 1),
            ):
                price = (
                    spread * math.tan(math.pi / 2 * min(max(state[debt, k] / limit, -0.999), 0.999))
                    - learned[0, k]
                )
                if is_set and (price > 0) == (debt == _DEBT_TO_LEAST):
                    prices[PRICE, i] += price
            prices[LEAST, i], prices[MOST, i] = state[_LEAST, k], state[_MOST, k]
            learned[_IS_PRICED - _CENTRE, k] = prices[PRICE, i] != 0
    for i in range(count):
        prices[GAP, i], prices[PRICE, i] = worth[i] / temperature, prices[PRICE, i] / temperature
    return prices, learned


@brief_kernel
def _book(state: Floats, columns: Ints, learned: Floats, chances: Floats, chosen: Ints) -> Floats:
    """Returns what it added to the first rows. An arm is due its share of every request, eligible or not."""
    before, served, slots = state[:_CENTRE].copy(), np.zeros(state.shape[1]), len(chosen)
    for i, k in enumerate(columns):
        if k >= 0:
            served[k] = chances[i]
            state[_LUCK, k] -= chances[i]
            for row in range(_CENTRE, _LEAST):
                state[row, k] = learned[row - _CENTRE, k]
    for i in chosen:
        if columns[i] >= 0:
            state[_LUCK, columns[i]] += 1
    for k in range(state.shape[1]):
        made_up = state[_LUCK, k] * slots / _LUCK_MEMORY
        state[_LUCK, k] -= made_up
        state[_COUNT, k] += slots
        # Little credit is kept, so that no later stretch can break the bound by spending it.
        got, limit = served[k] + made_up, _debt_limit(state[_COUNT, k])
        state[_DEBT_TO_LEAST, k] = min(
            max(state[_DEBT_TO_LEAST, k] + slots * state[_LEAST, k] - got, -limit), 2 * limit
        )
        state[_DEBT_TO_MOST, k] = min(
            max(state[_DEBT_TO_MOST, k] + slots * state[_MOST, k] - got, -2 * limit), limit
        )
    for row in range(_CENTRE):
        for k in range(state.shape[1]):
            before[row, k] = state[row, k] - before[row, k]
    return before
