"""Meets the bounds on arms' shares by a price for each. Each process paces its own traffic."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass

from gmcp_client.policy.distribution import Price, upper_bound
from gmcp_client.policy.scores import Scores

_MOST_DEBT, _MEMORY, _LUCK_MEMORY, _TEMPERATURE = 40.0, 64.0, 500.0, 0.1


@dataclass(slots=True)
class _Arm:
    least: float
    most: float
    debt_to_least: float = 0.0
    debt_to_most: float = 0.0
    luck: float = 0.0
    count: int = 0
    # The running mean of its advantage over the arms without a price, and the spread of that.
    centre: float = 0.0
    spread: float = 0.0
    seen: int = 0
    is_priced: bool = False

    @property
    def debt_limit(self) -> float:
        return min(_MOST_DEBT, 5 + math.sqrt(self.count))

    def learn(self, advantage: float, reach: float) -> None:
        self.seen += 1
        rate = 1 / min(self.seen, _MEMORY)
        self.centre += rate * (advantage - self.centre)
        self.spread += rate * (abs(advantage - self.centre) + 0.01 * reach - self.spread)

    def price(self, spread: float) -> float:
        def by_debt(debt: float) -> float:
            return (
                spread * math.tan(math.pi / 2 * min(max(debt / self.debt_limit, -0.999), 0.999)) - self.centre
            )

        subsidy = max(by_debt(self.debt_to_least), 0.0) if self.least > 0 else 0.0
        return subsidy + (min(by_debt(self.debt_to_most), 0.0) if self.most < 1 else 0.0)

    def book(self, chance: float, was_chosen: bool, slots: int) -> None:
        self.luck += was_chosen - chance
        made_up = self.luck * slots / _LUCK_MEMORY
        self.luck -= made_up
        self.count += slots
        got, limit = chance + made_up, self.debt_limit
        self.debt_to_least = min(max(self.debt_to_least + slots * self.least - got, -limit), 2 * limit)
        self.debt_to_most = min(max(self.debt_to_most + slots * self.most - got, -2 * limit), limit)


class Pacer:
    def __init__(self, shares: Mapping[str, tuple[float, ...]], previous: "Pacer | None") -> None:
        """An arm goes on as it was, if its bounds are the same."""
        self.arms: dict[str, _Arm] = {}
        for name, (least, most) in shares.items():
            old = previous.arms.get(name) if previous else None
            self.arms[name] = old if old and (old.least, old.most) == (least, most) else _Arm(least, most)
        self._learned: dict[str, _Arm] = {}

    def quote(self, scores: Scores, names: Sequence[str], slots: int) -> list[Price]:
        """What it learns from the request counts only if `book` follows."""
        bounds = [upper_bound(score, 0.0, scores.family, scores.sign) for score in scores.each]
        best = max(bounds)
        worths = [bound - best if math.isfinite(bound) else 0.0 for bound in bounds]
        learned = self._learned = {name: copy(self.arms[name]) for name in names if name in self.arms}
        own = dict(zip(names, worths, strict=True))
        unpriced = [name for name in names if name not in learned or not learned[name].is_priced]
        for name, arm in learned.items():
            # The last candidate without a price that would get a slot, were this one not there.
            rivals = sorted((own[other] for other in unpriced if other != name), reverse=True)[:slots]
            arm.learn(own[name] - (rivals[-1] if rivals else sum(worths) / len(worths)), -min(worths))
        widest = max([1e-100, *(arm.spread for arm in learned.values())])
        prices, temperature = {}, _TEMPERATURE * widest
        for name, arm in learned.items():
            spread = max(arm.spread, 0.02 * widest)
            prices[name], temperature = arm.price(spread), min(temperature, _TEMPERATURE * spread)
            arm.is_priced = prices[name] != 0
        return [
            Price(worth / temperature, prices[name] / temperature, learned[name].least, learned[name].most)
            if name in learned
            else Price(worth / temperature, 0.0, 0.0, 1.0)
            for name, worth in own.items()
        ]

    def book(self, chances: Mapping[str, float], chosen: Sequence[str]) -> None:
        """`chances` are summed over the slots. An arm is due its share of every request, eligible or not."""
        self.arms |= self._learned
        for name, arm in self.arms.items():
            arm.book(chances.get(name, 0.0), name in chosen, len(chosen))
