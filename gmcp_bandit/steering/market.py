"""What the models expect of the recent users at any prices; and the prices that meet given limits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.features import Features
from gmcp_bandit.kernel import Floats, Ints, kernel
from gmcp_bandit.policy.candidates import Candidates
from gmcp_bandit.policy.distribution import forced_chances
from gmcp_bandit.policy.goal import KNOWN, MEAN, OPTIMISM, expectations, is_among, worth
from gmcp_bandit.policy.scores import FORCED, STARVED, score
from gmcp_bandit.policy.snapshot import Snapshot

# As many of the newest requests as are priced on, and as many of their candidates.
RECENT_REQUESTS, _MOST_CANDIDATES = 500, 20_000
# A price is sought between these powers of 10 times what is at stake in the goal over that in its metric.
_CHEAPEST, _DEAREST, _HALVINGS, _SWEEPS = -3.0, 2.0, 12, 3


class Asked(NamedTuple):
    """A request that the bandit decided."""

    features: Features
    candidates: Candidates
    slots: int = 1


class Plan(NamedTuple):
    """Means per decision: of the goal; and by limit, of its metric times its sign, among its users."""

    goal: float
    costs: Floats


class Market:
    def __init__(self, snapshot: Snapshot, requests: Sequence[Asked], softness: float) -> None:
        """The newest request comes last. There is at least one."""
        goal = snapshot.goal
        assert goal
        sizes = np.cumsum([len(each.candidates.names) for each in reversed(requests)])
        requests = requests[-max(1, int(np.searchsorted(sizes, _MOST_CANDIDATES, "right"))) :]
        expected, forced = [], []
        for features, candidates, _ in requests:
            reward = score(snapshot, features, candidates)
            expected.append(expectations(goal, reward, features, candidates))
            forced.append(forced_chances(reward.table[FORCED], reward.table[STARVED], reward.probes))
        self._expected, self._forced = np.concatenate(expected, axis=2), np.concatenate(forced)
        self._starts = np.cumsum([0, *map(len, forced)])
        self._slots = np.array([each.slots for each in requests])
        # By limit and request.
        self._members = np.array(
            [[is_among(c.group, r.features) for r in requests] for c in goal.charges], float
        )
        self._metrics, self._signs = (
            np.array([c.metric for c in goal.charges], np.int64),
            np.array([c.sign for c in goal.charges]),
        )
        self._weights, self._doubt = np.array(goal.weights), goal.doubt
        # Whether it has users, and anything is known of its metric.
        self.is_open = self._members.any(axis=1) & self._expected[self._metrics, KNOWN].any(axis=1)
        self._stakes = np.array(list(map(self._stake, self._expected[self._metrics, MEAN], self._members)))
        self.softness = softness * self._stakes
        self._goal_stake = self._stake(self._weights @ self._expected[:, MEAN], np.ones(len(requests)))
        self._goal_stake += float(np.abs(self._weights) @ self._expected[:, OPTIMISM].mean(axis=1))

    def plan(self, prices: Floats) -> Plan:
        charges = np.array([self._signs, prices, self.softness])
        arrays = self._expected, self._forced, self._starts, self._slots, self._members, self._metrics
        means = _plan(*arrays, charges, self._weights, self._doubt)
        return Plan(float(means[0]), means[1:])

    def least(self, limit: int) -> float:
        """The lowest cost that any price can bring about."""
        prices = np.zeros(len(self._signs))
        prices[limit] = self._price(limit, _DEAREST)
        return float(self.plan(prices).costs[limit])

    def prices(self, targets: Floats, most: Floats | None = None) -> Floats:
        """The least at which each cost is within its target, by bisection on one limit at a time.

        A cost falls as its price rises. Where no price is enough, it is the dearest.
        """
        prices = np.zeros(len(targets))
        for _ in range(_SWEEPS if len(targets) > 1 else 1):
            before = prices.copy()
            for k, target in enumerate(targets):
                prices[k], low, high = 0.0, _CHEAPEST, _DEAREST
                if not self._stakes[k] or self.plan(prices).costs[k] <= target:
                    continue
                for _ in range(_HALVINGS):
                    prices[k] = self._price(k, middle := (low + high) / 2)
                    low, high = (low, middle) if self.plan(prices).costs[k] <= target else (middle, high)
                prices[k] = min(self._price(k, high), math.inf if most is None else most[k])
            if np.array_equal(before, prices):
                break
        return prices

    def _price(self, limit: int, power: float) -> float:
        stake = self._stakes[limit]
        return float(10**power * (self._goal_stake or 1.0) / stake) if stake else 0.0

    def _stake(self, values: Floats, members: Floats) -> float:
        """How far a request's candidates lie apart, on average."""
        spreads = np.maximum.reduceat(values, self._starts[:-1]) - np.minimum.reduceat(
            values, self._starts[:-1]
        )
        return float(spreads @ members / max(members.sum(), 1))


@kernel
def _plan(
    expected: Floats,
    forced: Floats,
    starts: Ints,
    slots: Ints,
    members: Floats,
    metrics: Ints,
    charges: Floats,
    weights: Floats,
    doubt: float,
) -> Floats:
    """The choice as in `policy.goal`. The rows of `charges` are signs, prices and softnesses."""
    sums, counts = np.zeros(len(metrics) + 1), np.zeros(len(metrics) + 1)
    for r in range(len(slots)):
        charged, temperature, first = np.zeros(len(weights)), 1e-300, starts[r]
        for k in range(len(metrics)):
            charged[metrics[k]] += members[k, r] * charges[0, k] * charges[1, k]
            temperature += members[k, r] * charges[1, k] * charges[2, k]
        bounds = np.empty(starts[r + 1] - first)
        for i in range(len(bounds)):
            total, optimism, _ = worth(expected, first + i, weights, charged, doubt)
            bounds[i] = total + optimism
        at_random, chances = forced[first : starts[r + 1]], np.empty(len(bounds))
        for _ in range(min(slots[r], len(bounds))):
            best, total = bounds.argmax(), 0.0
            for i in range(len(bounds)):
                chances[i] = math.exp((bounds[i] - bounds[best]) / temperature)
                total += chances[i]
            left, bounds[best] = max(1 - at_random.sum(), 0.0), -np.inf
            for i in range(len(bounds)):
                chance = at_random[i] + left * chances[i] / total
                for m in range(len(weights)):
                    sums[0] += chance * weights[m] * expected[m, MEAN, first + i]
                for k in range(len(metrics)):
                    sums[k + 1] += (
                        members[k, r] * chance * charges[0, k] * expected[metrics[k], MEAN, first + i]
                    )
            counts[0] += 1
            counts[1:] += members[:, r]
    return sums / np.maximum(counts, 1)
