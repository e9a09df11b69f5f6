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
from gmcp_bandit.policy.candidates import Roster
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

    def __init__(self, roster: Roster, saved: Mapping[str, Sequence[float]]) -> None:
        """An arm goes on from what is `saved` of it, if its bounds are the same."""
        self._roster, self.names = roster, list(roster.shares)
        # By place among the registered arms, its column; with a last for any other arm.
        self.columns = np.full(len(roster.names) + 1, -1)
        self.state = np.zeros((len(_ROWS), len(self.names)))
        for column, (name, shares) in enumerate(roster.shares.items()):
            self.columns[roster.positions[name]], self.state[_LEAST:, column] = column, shares
            if tuple(saved.get(name, ())[_LEAST:]) == shares:
                self.state[:, column] = saved[name]

    def following(self, roster: Roster) -> "Pacer":
        """The pacer for the next snapshot."""
        return self if roster is self._roster else Pacer(roster, self.saved())

    def saved(self) -> dict[str, list[float]]:
        return dict(zip(self.names, self.state.T.tolist(), strict=True))

    def ticket(self) -> "Ticket | None":
        return Ticket(self) if self.names else None


class _Quote(NamedTuple):
    prices: Floats
    columns: Ints
    # The state, with this request in its rows from `_CENTRE` to `_IS_PRICED`.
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
    """`Scores.prices`, and the state once it has learned from this request."""
    worths, learned, widest = _worths(table, link, sign), state.copy(), 1e-100
    unpriced, reach = _best_unpriced(worths, columns, state, slots + 1), -worths.min()
    for i, k in enumerate(columns):
        if k >= 0:
            rival = _rival(worths, i, unpriced, not state[_IS_PRICED, k], slots)
            _learn(learned[:, k], worths[i] - rival, reach)
            widest = max(widest, learned[_SPREAD, k])
    prices, temperature = np.zeros((4, len(columns))), _TEMPERATURE * widest
    for i, k in enumerate(columns):
        prices[LEAST, i], prices[MOST, i] = (state[_LEAST, k], state[_MOST, k]) if k >= 0 else (0.0, 1.0)
        if k >= 0:
            spread = max(learned[_SPREAD, k], 0.02 * widest)
            temperature = min(temperature, _TEMPERATURE * spread)
            prices[PRICE, i] = _price(learned[:, k], spread)
            learned[_IS_PRICED, k] = prices[PRICE, i] != 0
    for i in range(len(columns)):
        prices[GAP, i], prices[PRICE, i] = worths[i] / temperature, prices[PRICE, i] / temperature
    return prices, learned


@brief_kernel
def _worths(table: Floats, link: int, sign: float) -> Floats:
    """Each candidate's upper confidence bound, less the best. What nothing is known of may be the best."""
    worths, best = np.empty(table.shape[1]), -np.inf
    for i in range(len(worths)):
        worths[i] = np.nan if math.isnan(table[PREDICTOR, i]) else upper_bound(table, i, 0.0, link, sign)
        best = max(best, worths[i]) if math.isfinite(worths[i]) else best
    for i in range(len(worths)):
        worths[i] = worths[i] - best if math.isfinite(worths[i]) else 0.0
    return worths


@brief_kernel
def _best_unpriced(worths: Floats, columns: Ints, state: Floats, most: int) -> Floats:
    """The `most` greatest worths among the candidates without a price, in falling order."""
    best, found = np.empty(most + 1), 0
    for i, k in enumerate(columns):
        if k < 0 or not state[_IS_PRICED, k]:
            place = found
            while place and best[place - 1] < worths[i]:
                best[place] = best[place - 1]
                place -= 1
            best[place], found = worths[i], min(found + 1, most)
    return best[:found]


@brief_kernel
def _rival(worths: Floats, i: int, unpriced: Floats, is_among_them: bool, slots: int) -> float:
    """The worth of the last candidate without a price that would get a slot, were i not there."""
    others = len(unpriced) - 1 if is_among_them else len(unpriced)
    if others == 0:
        return float(worths.mean())
    last = min(slots, others) - 1
    return float(unpriced[last + 1 if is_among_them and worths[i] >= unpriced[last] else last])


@brief_kernel
def _learn(arm: Floats, advantage: float, reach: float) -> None:
    """Move c and σ in an arm's column. A little of the candidates' `reach` keeps σ above 0."""
    arm[_SEEN] += 1
    rate = 1 / min(arm[_SEEN], _MEMORY)
    arm[_CENTRE] += rate * (advantage - arm[_CENTRE])
    arm[_SPREAD] += rate * (abs(advantage - arm[_CENTRE]) + 0.01 * reach - arm[_SPREAD])


@brief_kernel
def _price(arm: Floats, spread: float) -> float:
    """λ, over both of an arm's bounds."""
    subsidy = max(_by_debt(arm, _DEBT_TO_LEAST, spread), 0.0) if arm[_LEAST] > 0 else 0.0
    charge = min(_by_debt(arm, _DEBT_TO_MOST, spread), 0.0) if arm[_MOST] < 1 else 0.0
    return subsidy + charge


@brief_kernel
def _by_debt(arm: Floats, debt: int, spread: float) -> float:
    part = min(max(arm[debt] / _debt_limit(arm[_COUNT]), -0.999), 0.999)
    return float(spread * math.tan(math.pi / 2 * part) - arm[_CENTRE])


@brief_kernel
def _book(state: Floats, columns: Ints, learned: Floats, chances: Floats, chosen: Ints) -> Floats:
    """Returns what it added to the first rows. An arm is due its share of every request, eligible or not."""
    before, served, slots = state[:_CENTRE].copy(), np.zeros(state.shape[1]), len(chosen)
    for i, k in enumerate(columns):
        if k >= 0:
            served[k] = chances[i]
            state[_LUCK, k] -= chances[i]
            for row in range(_CENTRE, _LEAST):
                state[row, k] = learned[row, k]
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
