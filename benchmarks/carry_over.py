"""Simulated customers whose later covariates, orders or visits depend on the arms that they got before."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gmcp_bandit import Bandit
from gmcp_bandit.kernel import Floats

ARMS = ("old", "new")


class Shop(NamedTuple):
    """Each round a customer uses up some stock, and may order what has been used since the last order."""

    customers: int = 600
    rounds: int = 12
    # The chance of an order in a round, without "new" and with it.
    orders: tuple[float, float] = (0.25, 0.25)
    # What "new" adds to the round's reward.
    gain: float = 0.0
    # What each "new" takes from the customer's score, a covariate that otherwise tells how much they use.
    mark: float = 0.0
    # The chance of coming in a round, once they last got "new".
    stays: float = 1.0


_REMINDER = Shop(orders=(0.25, 0.8), gain=-2.0)
CASES = {
    "a reminder pulls orders forward, at a cost": _REMINDER,
    "the same, and it halves the visits": _REMINDER._replace(stays=0.5, rounds=16),
    "an arm changes a covariate, and no reward": Shop(orders=(1, 1), mark=0.5),
    "the same, and it gains": Shop(orders=(1, 1), mark=-0.5, gain=1.5),
    "each comes once, and a covariate tells much": Shop(6_000, 1, (1, 1), 0.3),
}


class Look(NamedTuple):
    bandit: Bandit
    # Per decision: what the bandit's customers earned, less what the same would have under the old rule.
    truth: float


def looks(shop: Shop, seed: int) -> Iterator[Look]:
    """After each round. The bandit has learned from a trial, in which "new" paid at once."""
    rng = np.random.default_rng(seed)
    bandit = Bandit(ARMS, seed=rng, refit_growth=0.5, holdout={"share": 0.3, "arm": "old"})
    usage = rng.gamma(4, 1, shop.customers)
    for k, score in enumerate(rng.gamma(4, 1, 400).tolist()):
        used = score * rng.geometric(shop.orders[0])
        reward = shop.orders[k % 2] * used + k % 2 * max(shop.gain, 0.5) + rng.normal()
        bandit.observe(_covariates(shop, score, used), ARMS[k % 2], reward, randomised=True)
    # The second row is each customer's twin, who stays on the old rule.
    used, scores = np.tile(usage * rng.geometric(shop.orders[0], shop.customers), (2, 1)), usage.copy()
    is_new, is_held = np.zeros((2, shop.customers), bool)
    earned, visits = np.zeros((2, 2, shop.customers))
    for _ in range(shop.rounds):
        comes = np.array([rng.random(shop.customers) < np.where(is_new, shop.stays, 1), np.ones_like(is_new)])
        decisions = {
            i: bandit.decide(_covariates(shop, scores[i], used[0, i]), unit=i)
            for i in np.flatnonzero(comes[0]).tolist()
        }
        for i, decision in decisions.items():
            is_new[i], is_held[i] = decision.arm == "new", decision.mode == "holdout"
        treated = np.array([is_new, np.zeros_like(is_new)]) & comes
        orders = comes & (rng.random(shop.customers) < np.where(treated, *shop.orders[::-1]))
        rewards = orders * used + treated * shop.gain + comes * rng.normal(size=shop.customers)
        for i, decision in decisions.items():
            bandit.feedback(decision, rewards[0, i])
        used, scores = np.where(orders, 0, used) + usage, scores - shop.mark * treated[0]
        earned, visits = earned + rewards, visits + comes
        means: Floats = earned[:, ~is_held].sum(1) / visits[:, ~is_held].sum(1)
        yield Look(bandit, float(means[0] - means[1]))


def _covariates(shop: Shop, score: float, used: float) -> dict[str, float]:
    return {"score": score} if shop.orders[0] == 1 else {"score": score, "used": used}


class Run(NamedTuple):
    """The first two and the verdict are those at the end."""

    truth: float
    difference: float
    always_held: bool
    verdict: str


def run(name: str, seed: int) -> Run:
    seen = [(bandit.lift(), truth) for bandit, truth in looks(CASES[name], seed)]
    held = all(
        lift["interval"][0] <= truth <= lift["interval"][1] for lift, truth in seen if lift["interval"]
    )
    lift, truth = seen[-1]
    return Run(truth, np.nan if lift["difference"] is None else lift["difference"], held, lift["verdict"])
