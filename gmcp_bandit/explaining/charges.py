"""What the goal and the limits make of one request's candidates, and which of them lost by a limit."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from gmcp_bandit.compiling.compiler import Policy
from gmcp_bandit.errors import quoted
from gmcp_bandit.guardrails import Limit
from gmcp_bandit.kernel import Floats
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.policy.goal import KNOWN, MEAN
from gmcp_bandit.policy.policy import Choice, Forecast, Request, forecast

# A smaller change of an arm's chance is not worth a word.
_NOTICEABLE = 1e-3


class _Item(NamedTuple):
    limit: Limit
    # By candidate: the metric's expected value, and the charge for it.
    values: Floats
    charges: Floats


class Bill:
    def __init__(self, policy: Policy, expected: Forecast) -> None:
        steered = expected.steered
        assert steered
        self._snapshot, self._expected, self._aim = policy.snapshot, expected, steered.goal
        self._metrics = [REWARD_NAME, *(outlook.name for outlook in steered.goal.outlooks)]
        self._means, self._known = steered.expected[:, MEAN], steered.expected[:, KNOWN]
        self._goals = np.array(steered.goal.weights) @ self._means
        limits = {(limit.guardrail.key, limit.sign): limit for limit in policy.spec.limits}
        self._items = [
            _Item(limits[c.key, c.sign], self._means[c.metric], c.sign * c.price * self._means[c.metric])
            for c in steered.charges
        ]

    def of(self, i: int) -> dict[str, object]:
        """The fields of candidate i's explanation."""
        charges = defaultdict[str, float](float)
        for item in self._items:
            charges[_spelt(item.limit)] += item.charges.item(i)
        metrics = {name: self._means.item(m, i) for m, name in enumerate(self._metrics) if self._known[m, i]}
        return {"metrics": metrics, "goal": self._goals.item(i), "charges": charges}

    def passed_over(self, request: Request, chosen: Choice | None) -> str | None:
        """Going by the chances that the candidates would have without any limit."""
        if not any(item.charges.any() for item in self._items):
            return None
        free = forecast(replace(self._snapshot, goal=replace(self._aim, charges=[])), request)
        chances, names = self._expected.chances, self._expected.candidates.names
        gains = chances - free.chances
        loser, winner = int(gains.argmin()), chosen.candidate if chosen else int(gains.argmax())
        is_by_worth = chosen.mode not in ("random", "holdout") if chosen else chances[winner] > chances[loser]
        limit, values, charges = max(self._items, key=lambda item: item.charges[loser] - item.charges[winner])
        if not is_by_worth or gains[winner] < _NOTICEABLE or charges[loser] <= charges[winner]:
            return None
        return (
            f"{quoted(names[loser])} {'would' if self._goals[loser] > self._goals[winner] else 'might'} work "
            f"better, and was passed over for {quoted(names[winner])} to keep {_spelt(limit)}: its "
            f"expected {limit.guardrail.metric} here is {values[loser]:.3g} against {values[winner]:.3g}."
        )


def _spelt(limit: Limit) -> str:
    own = limit.guardrail
    text = f"{own.metric} at {'most' if limit.sign > 0 else 'least'} {limit.bound:g}"
    return text + " times the holdout's" * bool(own.times) + f" where {own.where}" * bool(own.where)
