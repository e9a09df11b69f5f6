"""What the models expect to earn if one limit were looser or tighter, and the others stayed."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gmcp_bandit.compiling.compiler import Policy
from gmcp_bandit.compiling.goal import aimed
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.evaluation import watch
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.kernel import Floats
from gmcp_bandit.options import Spec
from gmcp_bandit.prices import Price, Prices
from gmcp_bandit.recipe import RECIPE, Recipe
from gmcp_bandit.report import Report
from gmcp_bandit.steering.budget import understated
from gmcp_bandit.steering.market import Asked, Market
from gmcp_bandit.steering.pricing import bound_of

_POINTS = 11


class Tradeoff(Report):
    guardrail: int
    """The place among the options' guardrails of the one that is varied."""
    limit: float | None
    """The present one, which is among `limits`."""
    limits: list[float]
    """Rising, in the metric's units, over the range in which a limit can be kept and makes a difference."""
    goal: list[float]
    """For each limit, the goal per decision that the models expect."""
    reason: str | None = None
    """Why there is no curve yet."""


def guardrail_on(spec: Spec, metric: str, guardrail: int | None = None) -> int:
    """The place of the metric's first guardrail, unless another of them is named."""
    places = [k for k, each in enumerate(spec.guardrails) if each.metric == metric]
    if not places:
        problem = f"metric: {quoted(metric)} has no guardrail; add one, or name a metric that has"
    elif guardrail is None or guardrail in places:
        return places[0 if guardrail is None else places.index(guardrail)]
    else:
        problem = f"guardrail: {quoted(guardrail)} is not on {quoted(metric)}; name one of {places}"
    raise InvalidInputError("invalid_request", problem)


def tradeoff(
    policy: Policy,
    further: Mapping[str, Policy],
    requests: Sequence[Asked],
    totals: Sums,
    prices: Prices,
    metric: str,
    guardrail: int | None = None,
    recipe: Recipe = RECIPE,
) -> Tradeoff:
    """The first five are as for `reprice`. Of a guardrail's two limits, the dearer is varied."""
    spec, limits = policy.spec, policy.spec.limits
    place, priced = guardrail_on(spec, metric, guardrail), [prices.limits.get(e.key, Price()) for e in limits]
    own = [k for k, each in enumerate(limits) if each.guardrail is spec.guardrails[place]]
    k = max(own, key=lambda k: priced[k].price)
    bounds = [bound_of(each, watch.tally(totals, each.guardrail.key)) for each in limits]
    found, sign = Tradeoff(guardrail=place, limit=bounds[k], limits=[], goal=[]), limits[k].sign
    snapshot = aimed(policy, further, prices, recipe).snapshot
    market = Market(snapshot, requests, recipe.steering.softness) if requests else None
    if market is None or not market.is_open[k] or (present := bounds[k]) is None:
        reason = "too little is known of this metric for its users yet; wait for decisions and their values"
        return found.model_copy(update={"reason": reason})
    gaps = [understated(each, recipe.steering) for each in priced]
    targets = np.array(
        [
            each.sign * bound - gap if is_open and bound is not None else math.inf
            for each, bound, gap, is_open in zip(limits, bounds, gaps, market.is_open, strict=True)
        ]
    )
    curve = {sign * (cost + gaps[k]): goal for cost, goal in _curve(market, targets, k)}
    curve[present] = market.plan(market.prices(targets)).goal
    return found.model_copy(update={"limits": sorted(curve), "goal": [curve[x] for x in sorted(curve)]})


def _curve(market: Market, targets: Floats, k: int) -> list[tuple[float, float]]:
    """Limit k's costs, each with the goal at it, down to where another limit would have to give way."""
    targets, points = targets.copy(), []
    targets[k] = math.inf
    free = market.plan(market.prices(targets)).costs
    allowed = np.maximum(targets, free) + market.softness
    for cost in np.linspace(free[k], min(market.least(k), free[k]), _POINTS).tolist():
        targets[k], allowed[k] = cost, cost + market.softness[k]
        if ((plan := market.plan(market.prices(targets))).costs > allowed).any():
            break
        points.append((cost, plan.goal))
    return points
