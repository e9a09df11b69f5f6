"""The goal and the guardrails' prices, added to a policy that was compiled for the reward."""

from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from gmcp_bandit.compiling.compiler import Policy
from gmcp_bandit.kernel import Floats
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.snapshot import Charge, Goal, Outlook
from gmcp_bandit.prices import Price, Prices, Trust
from gmcp_bandit.recipe import RECIPE, Recipe


def outlook_spec(spec: Spec, name: str) -> Spec:
    """The options to compile a further metric under. Its optimism points where the experiment wants it."""
    wanted = spec.weights.get(name) or -next(
        each.sign for each in spec.limits if each.guardrail.metric == name
    )
    return spec.rewarding(spec.metric_named(name)._replace(lower_is_better=wanted < 0))


def aimed(policy: Policy, further: Mapping[str, Policy], prices: Prices, recipe: Recipe = RECIPE) -> Policy:
    """`further` has each metric of `spec.steering`. A limit that `prices` does not know has no price yet."""
    spec = policy.spec
    if not spec.is_steered:
        return policy
    names, charges, outlooks = [REWARD_NAME, *spec.steering], [], []
    for key, guardrail, sign, _ in spec.limits:
        own, metric = prices.limits.get(key, Price()), names.index(guardrail.metric)
        charges.append(Charge(guardrail.key, metric, sign, guardrail.group, own.price, own.softness))
    for name in names[1:]:
        trust = prices.trusts.get(name, Trust())
        carried = _carried(policy, further[name], trust, recipe.steering.arm_prior)
        outlooks.append(Outlook(name, further[name].snapshot, carried))
    goal = Goal(outlooks, [spec.weights.get(name, 0.0) for name in names], charges, recipe.steering.doubt)
    return replace(policy, snapshot=replace(policy.snapshot, goal=goal))


def _carried(reward: Policy, metric: Policy, trust: Trust, prior: float) -> Floats:
    """Each arm's mean of the metric over its mean reward; or, if rewards can be negative, just the first.

    All arms together stand for `prior` samples of each, and for an arm without any.
    """
    carried, record = np.zeros((3, len(reward.roster.names) + 1)), trust.recent
    carried[2] = trust.share
    if not record.count:
        return carried + np.nan
    own, rewards = metric.layout.summary, reward.layout.summary.reward_mean
    counts = np.append(np.where(np.isfinite(own.reward_mean + rewards), own.samples, 0), 0)
    totals = counts * np.append(np.nan_to_num(own.reward_mean), 0) + prior * record.total / record.count
    if reward.snapshot.reward_bounds[0] >= 0 and record.rewards > 0:
        carried[1] = totals / (
            counts * np.append(np.nan_to_num(rewards), 0) + prior * record.rewards / record.count
        )
    else:
        carried[0] = totals / (counts + prior)
    if metric.spec.family != "linear":
        # On a log scale the shared effects multiply, so an arm's own fit already has their shape.
        carried[:, counts > 0] = np.nan
    return carried
