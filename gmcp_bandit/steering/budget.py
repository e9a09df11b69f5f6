"""What a limit can still afford, going by what has really happened.

Its debt is what the decisions so far cost beyond the limit: those that were heard of at their real values,
and the others at what was expected of them. With H the horizon, the next decisions may cost

    target = limit − debt/H − (what real values exceed the models by) − (what choices exceed the plan by)
"""

import math

from msgspec.structs import astuple, replace

from gmcp_bandit.prices import Price, Tally
from gmcp_bandit.recipe import Steering


class Budget:
    """One limit's, brought up to date. All its figures are times the limit's `sign`."""

    def __init__(self, price: Price, tally: Tally, sign: float, bound: float, recipe: Steering) -> None:
        self._bound, self._horizon = sign * bound, recipe.least_horizon + recipe.horizon * tally.made
        new = Tally(*(now - then for now, then in zip(astuple(tally), astuple(price.seen), strict=True)))
        unplanned, surprise = price.unplanned, sign * (new.total_foreseen - new.heard_expected)
        if price.planned is not None:
            excess = sign * new.made_expected - new.made_foreseen * price.planned
            unplanned = _faded(unplanned, excess, new.made_foreseen, recipe.least_horizon)
        unexpected = _faded(price.unexpected, surprise, new.heard_foreseen, recipe.least_horizon)
        self._unplanned, spread = (
            recipe.calibrated * unplanned[0] / (unplanned[1] + recipe.prior),
            _spread(tally),
        )
        price = replace(price, unplanned=unplanned, unexpected=unexpected, seen=tally)
        self._unexpected = understated(price, recipe)
        debt = self._spent(tally, sign) - self._bound * tally.made
        lapsed = max(price.lapsed, -debt - recipe.credit * spread * math.sqrt(self._horizon))
        debt, noise = debt + lapsed, spread * math.sqrt(tally.made)
        tolerated = min(recipe.tolerance * noise, recipe.most_tolerated * abs(bound) * tally.made)
        self._debt = debt - tolerated + recipe.urgency * max(debt - 2 * noise, 0.0)
        self.price = replace(price, lapsed=lapsed)

    def is_out_of_reach(self, least: float) -> bool:
        """The models alone may say so for a moment, as when an arm is new."""
        return least + self._unexpected > self._bound and self._debt > 0

    @property
    def steady(self) -> float:
        """The cost, in the models' terms, that just keeps the limit from now on."""
        return self._bound - self._unplanned - self._unexpected

    @property
    def target(self) -> float:
        return self.steady - self._debt / self._horizon

    def _spent(self, tally: Tally, sign: float) -> float:
        """Those of which nothing was expected cost what their like did, or else the limit."""
        foreseen, like = tally.made_foreseen - tally.heard_foreseen, tally.heard - tally.heard_foreseen
        usual = sign * (tally.total - tally.total_foreseen) / like if like >= 1 else self._bound
        pending = sign * (tally.made_expected - tally.heard_expected) + foreseen * self._unexpected
        return sign * tally.total + pending + (tally.made - tally.heard - foreseen) * usual


def _faded(sums: tuple[float, float], amount: float, count: float, memory: float) -> tuple[float, float]:
    """More than the `memory` at once count as just that many."""
    kept, share = math.exp(-max(count, 0) / memory), min(memory / count, 1) if count > 0 else 1
    return kept * sums[0] + share * amount, kept * sums[1] + share * count


def understated(price: Price, recipe: Steering) -> float:
    """By how much real values exceed the models', beyond what chance explains."""
    total, count = price.unexpected
    # A fading sum has half the variance of a plain one.
    beyond = max(abs(total) - recipe.chance * _spread(price.seen) * math.sqrt(max(count, 0) / 2), 0.0)
    return recipe.calibrated * math.copysign(beyond, total) / (count + recipe.prior)


def _spread(tally: Tally) -> float:
    return (
        math.sqrt(max(tally.squares / tally.heard - (tally.total / tally.heard) ** 2, 0))
        if tally.heard
        else 0.0
    )
