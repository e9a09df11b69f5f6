"""Takes a commit's decisions from their arms' stocks, and from the burn-in."""

from collections import Counter
from collections.abc import Iterable, Sequence

from sqlalchemy import Connection

from app.service.decisions.answers import Filled
from app.service.experiments.catalog import Served
from app.store.setup import experiments
from app.store.totals import usage


def is_counted(served: Served, slots: Sequence[Filled]) -> bool:
    """Only such a request needs a `Stocks`, and its lock."""
    stocks = served.policy.roster.stocks
    return served.policy.snapshot.is_burning_in or bool(stocks and any(slot.arm in stocks for slot in slots))


class Stocks:
    """When one runs out, everything that was drawn while it was there is drawn again, whichever arm it got.

    Else the others' logged probabilities would be too small.
    """

    def __init__(self, connection: Connection, requests: Iterable[tuple[Served, Sequence[Filled]]]) -> None:
        self._connection, self._ended = connection, set[int]()
        self._given, self._drawn, arms = Counter[int](), dict[int, int](), dict[int, set[int]]()
        for served, slots in requests:
            id, stocks = served.experiment.id, served.policy.roster.stocks
            arms.setdefault(id, set()).update(slot.row.arm_id for slot in slots if slot.arm in stocks)
            if served.policy.snapshot.is_burning_in:
                self._drawn[id] = 0
        usage.lock(connection, arms)
        for id, arm_ids in arms.items():
            self._given.update(usage.given(connection, id, arm_ids))
        self._drawn = {id: usage.drawn(connection, id) for id in self._drawn}

    def take(self, served: Served, slots: Sequence[Filled]) -> bool:
        """False if the request must be drawn again."""
        id, stocks = served.experiment.id, served.policy.roster.stocks
        if id in self._ended:
            return False
        stocked = (
            [(slot.row.arm_id, stocks[slot.arm]) for slot in slots if slot.arm in stocks] if stocks else []
        )
        is_there = all(self._given[arm_id] < stock for arm_id, stock in stocked)
        self._given.update(arm_id for arm_id, _ in stocked)
        if any(self._given[arm_id] >= stock for arm_id, stock in stocked):
            self._ended.add(id)
        if served.policy.snapshot.is_burning_in:
            self._drawn[id] += sum(slot.row.mode != "holdout" for slot in slots)
            if self._drawn[id] >= served.policy.spec.burn_in:
                self._ended.add(id)
        return is_there

    def announce(self) -> None:
        experiments.revise(self._connection, self._ended)
