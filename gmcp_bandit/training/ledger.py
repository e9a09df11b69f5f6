"""What each unit has added so far: whether its next sample is over its quota, and whether it is new."""

from typing import NamedTuple

from gmcp_bandit.recipe import RECIPE, Quota
from gmcp_bandit.units import bucket_of


class Account(NamedTuple):
    """One unit's. These fields are stored, in this order."""

    # The level of its leaky bucket, as of the time when `at` samples had been kept.
    load: float = 0.0
    at: int = 0
    # The last comparison that it was in; and there, the numbers of its newest sample, and of its newest
    # on the baseline's side.
    comparison: int = -1
    last: int = 0
    last_drawn: int = 0

    def level(self, kept: int, quota: Quota) -> float:
        return max(self.load - quota.share * max(kept - self.at, 0), 0.0)


class Visit(NamedTuple):
    """A unit's settled decision, as the lift takes it."""

    bucket: int
    surplus: bool = False
    is_first: bool = False
    is_first_drawn: bool = False
    # No decision was made for the unit before it. Rewards may come in another order.
    is_opening: bool = False


class Ledger:
    """`accounts` need only hold the units that are about to come.

    `repeats` counts the kept samples that were not their unit's first. One without a unit is a first.
    """

    def __init__(self, accounts: dict[str, Account], repeats: int = 0, quota: Quota | None = RECIPE.quota):
        self.accounts, self.repeats, self._quota = accounts, repeats, quota

    def admit(self, unit: str, kept: int, besides: str = "") -> bool:
        """After `kept` samples of all units. The reward has no say, so what is kept is a fair sample.

        `besides` names a second account of the same unit, which counts too but is not changed.
        """
        account, other = self.accounts.get(unit), self.accounts.get(besides) if besides else None
        if not (account or other) or self._quota is None:
            self.accounts[unit] = (account or Account())._replace(load=1.0, at=kept)
            return True
        if account and account.at > kept:
            # An import was replaced by a smaller one.
            account = self.accounts[unit] = account._replace(at=kept)
        own = account.level(kept, self._quota) if account else 0.0
        load = own + (other.level(kept, self._quota) if other else 0.0)
        average = max(kept - load, 0) / max(kept - self.repeats - 1, 1)
        if load >= self._quota.burst + self._quota.times_average * average:
            return False
        self.accounts[unit] = (account or Account())._replace(load=own + 1, at=kept)
        self.repeats += 1
        return True

    def was_compared(self, unit: str) -> bool:
        return unit in self.accounts and self.accounts[unit].comparison >= 0

    def visit(self, unit: str, number: int, comparison: int, drawn: bool) -> Visit:
        """Note an admitted sample that is compared."""
        account = self.accounts[unit]
        if comparison < account.comparison:
            # That one has ended, and the account no longer says whether the unit was in it.
            return Visit(bucket_of(unit))
        is_first = account.comparison != comparison
        before = 0 if is_first else account.last_drawn
        self.accounts[unit] = account._replace(
            comparison=comparison, last=number, last_drawn=number if drawn else before
        )
        return Visit(bucket_of(unit), False, is_first, drawn and not before)
