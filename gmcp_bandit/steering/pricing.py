"""The next prices: those at which the recent users would cost just what each limit can still afford."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import astuple, replace

from gmcp_bandit.compiling.compiler import Policy
from gmcp_bandit.compiling.goal import aimed
from gmcp_bandit.evaluation import watch
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.guardrails import Limit
from gmcp_bandit.prices import Price, Prices, Record, Tally, Trust
from gmcp_bandit.recipe import RECIPE, Recipe, Steering
from gmcp_bandit.steering.budget import Budget
from gmcp_bandit.steering.market import Asked, Market

# With fewer values, the holdout's mean is no limit to steer by.
_FEWEST_HELD = 30


def reprice(
    policy: Policy,
    further: Mapping[str, Policy],
    requests: Sequence[Asked],
    totals: Sums,
    previous: Prices,
    recipe: Recipe = RECIPE,
) -> Prices:
    """The policies are as for `aimed`. The newest request comes last, and the `totals` are `watch`'s."""
    spec, steering = policy.spec, recipe.steering
    trusts = {
        name: _trust(previous.trusts.get(name, Trust()), watch.record(totals, name), steering)
        for name in spec.steering
    }
    limits = spec.limits
    prices = Prices({limit.key: previous.limits.get(limit.key, Price()) for limit in limits}, trusts)
    if not (limits and requests):
        return prices
    market = Market(aimed(policy, further, prices, recipe).snapshot, requests, steering.softness)
    (steady, targets), found = np.full((2, len(limits)), math.inf), dict(prices.limits)
    for k, limit in enumerate(limits):
        tally = watch.tally(totals, limit.guardrail.key)
        if market.is_open[k] and (bound := bound_of(limit, tally)) is not None:
            budget, least = Budget(found[limit.key], tally, limit.sign, bound, steering), market.least(k)
            steady[k], targets[k] = budget.steady, budget.target
            found[limit.key] = replace(budget.price, is_out_of_reach=budget.is_out_of_reach(least))
    # The last of the way down to the least cost would lose most of the goal, so a debt may have to wait.
    cleared = market.prices(targets, steering.surcharge * market.prices(steady))
    for k, cost in enumerate(market.plan(cleared).costs.tolist()):
        if targets[k] < math.inf:
            own = found[limits[k].key]
            found[limits[k].key] = replace(
                own, price=cleared.item(k), softness=market.softness.item(k), planned=cost
            )
    return Prices(found, trusts)


def bound_of(limit: Limit, tally: Tally) -> float | None:
    """In its metric's units, if that is known yet."""
    if limit.guardrail.times is None:
        return limit.bound
    return limit.bound * tally.held_total / tally.held if tally.held >= _FEWEST_HELD else None


def _trust(trust: Trust, record: Record, recipe: Steering) -> Trust:
    """By least squares, on values that were foreseen before they came."""
    kept = math.exp(
        -max(record.count - trust.seen.count, 0) / (recipe.least_horizon + recipe.horizon * record.count)
    )
    parts = zip(astuple(trust.recent), astuple(record), astuple(trust.seen), strict=True)
    recent = Record(*(kept * old + now - then for old, now, then in parts))
    slope = recent.products / recent.departures if recent.departures > 0 else 0.5
    weight = recent.count / (recent.count + recipe.prior)
    share = 0.5 + weight * (min(max(slope, 0.0), 1.0) - 0.5)
    return Trust(share if recipe.trust is None else recipe.trust, recent, record)
