"""Steering in memory, for a `Bandit`. In the service the totals are stored, and a worker sets the prices."""

from collections import deque
from collections.abc import Mapping, Sequence

from gmcp_bandit.compiling.compiler import Policy
from gmcp_bandit.evaluation import breaches, watch
from gmcp_bandit.evaluation.sums import Sums, fixed
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.policy import Choice
from gmcp_bandit.prices import Prices
from gmcp_bandit.recipe import Recipe
from gmcp_bandit.steering.market import RECENT_REQUESTS, Asked
from gmcp_bandit.steering.pricing import reprice

# Prices stand for so many requests and this share of those so far, up to a limit.
_SOONEST, _SHARE, _LATEST = 20, 0.04, 200
# A recent breach is sought from the start of each so many requests.
_PERIOD = 500


def origin_of(unit: str | None, time: float) -> watch.Origin:
    """Of the request at that time, as a `Bandit` counts it."""
    return watch.Origin(unit, f"{time:f}", int(time // _PERIOD))


class Helm:
    def __init__(self, recipe: Recipe) -> None:
        self._recipe, self.totals, self.prices = recipe, Sums(), Prices()
        self.requests = deque[Asked](maxlen=RECENT_REQUESTS)
        # How many requests there have been, and were at the last pricing.
        self.count = self.priced_at = 0
        # How many values have come since the last look for a breach.
        self.unseen = 0

    def made(self, spec: Spec, request: Asked, choices: Sequence[Choice], origin: watch.Origin) -> None:
        self.count += 1
        self.requests.append(request)
        for choice in choices:
            if choice.foreseen:
                for name, amount in watch.made(spec.guardrails, choice.foreseen, choice.mode, origin).items():
                    self.totals[name] += fixed(amount)

    def settled(
        self, spec: Spec, choice: Choice, metric: str, value: float, origin: watch.Origin, sign: int = 1
    ) -> None:
        if choice.foreseen:
            self.unseen += 1
            self.totals.add(
                watch.settled(spec.guardrails, choice.foreseen, choice.mode, metric, value, origin), sign
            )

    @property
    def is_due(self) -> bool:
        return self._is_many(self.count - self.priced_at)

    @property
    def has_news(self) -> bool:
        """Whether enough values have come to look for a breach again."""
        return self._is_many(self.unseen)

    def reprice(self, policy: Policy, further: Mapping[str, Policy]) -> None:
        self.prices = reprice(policy, further, list(self.requests), self.totals, self.prices, self._recipe)
        self.priced_at = self.count

    def look(self, spec: Spec) -> breaches.Guardrails:
        self.unseen = 0
        return breaches.guardrails(spec, self.totals, self.prices)

    def _is_many(self, new: int) -> bool:
        return new >= min(_SOONEST + _SHARE * self.count, _LATEST)
