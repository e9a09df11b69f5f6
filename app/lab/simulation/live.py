"""Simulated live traffic: rewards wait, levels drift, and arms come and go."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from app.lab.simulation.scenarios import Stream
from gmcp_bandit.kernel import Floats, Ints

Rng = np.random.Generator
_CATEGORIES, _NUMBERS = {"segment": 6, "device": 3, "region": 10}, 10
_INDICATORS = sum(_CATEGORIES.values())


class Users(NamedTuple):
    covariates: list[dict[str, Any]]
    codes: dict[str, Ints]
    # A column for each value of each category, and then the numbers.
    matrix: Floats

    @classmethod
    def drawn(cls, rng: Rng, count: int) -> "Users":
        codes = {name: rng.integers(size, size=count) for name, size in _CATEGORIES.items()}
        numbers = rng.standard_normal((count, _NUMBERS)).round(3)
        columns = {name: np.char.add("v", values.astype(str)) for name, values in codes.items()}
        columns |= {f"x{j}": column for j, column in enumerate(numbers.T)}
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        indicators = [codes[name][:, None] == np.arange(size) for name, size in _CATEGORIES.items()]
        return cls(
            [dict(zip(columns, row, strict=True)) for row in rows], codes, np.hstack([*indicators, numbers])
        )

    def effects(self, rng: Rng, arms: int, each: int, size: float) -> Floats:
        """By user and arm, of `each` columns that push by `size` either way, or half that for a number."""
        result = np.zeros((len(self.matrix), arms))
        for arm in range(arms):
            columns = rng.choice(self.matrix.shape[1], each, replace=False)
            sizes = rng.choice([-size, size], each) / np.where(columns < _INDICATORS, 1, 2)
            result[:, arm] = self.matrix[:, columns] @ sizes
        return result


def clicks(rng: Rng, covariates: list[dict[str, Any]], logits: Floats, **rest: Any) -> Stream:
    """One draw for each user, so that whoever clicks a poor arm would have clicked a better one."""
    means, arms = expit(logits), [f"arm-{k + 1}" for k in range(logits.shape[1])]
    clicked = (rng.random((len(means), 1)) < means).astype(float)
    return Stream(arms, np.ones(len(arms)), "logistic", covariates, means, clicked, **rest)


def _banners(rng: Rng, steps: int, change: Callable[[Floats], Floats] = lambda own: own) -> Stream:
    """Five banners near 10%. Some users click more on all, and each banner suits some."""
    users = Users.drawn(rng, steps)
    own = rng.normal(0, 0.3, 5) + users.effects(rng, 5, 3, 0.7)
    return clicks(rng, users.covariates, logit(0.1) + users.effects(rng, 1, 6, 0.5) + change(own))


def switch(rng: Rng, steps: int) -> Stream:
    return _banners(
        rng, steps, lambda own: np.vstack([own[: steps // 2], np.roll(own[steps // 2 :], 1, axis=1)])
    )


def drift(rng: Rng, steps: int) -> Stream:
    return _banners(rng, steps, lambda own: own + rng.normal(0, 0.8 / np.sqrt(steps), own.shape).cumsum(0))


def tide(rng: Rng, steps: int) -> Stream:
    time = np.arange(steps)[:, None] / steps
    return _banners(
        rng, steps, lambda own: own + np.sin(2 * np.pi * (5 * time + rng.random())) / 2 + 1 - 2 * time
    )


def nightly(rng: Rng, steps: int) -> Stream:
    return replace(_banners(rng, steps), batch=3_000)


def crowd(rng: Rng, steps: int, arms: int = 20, best: float = 0.15, others: float = 0.05) -> Stream:
    rates = np.where(np.arange(arms) == rng.integers(arms), best, others)
    return clicks(rng, [{}] * steps, np.tile(logit(rates), (steps, 1)), batch=1_000)


def small_effects(rng: Rng, steps: int) -> Stream:
    users = Users.drawn(rng, steps)
    common = 120 + users.matrix @ rng.normal(0, 3, (users.matrix.shape[1], 1))
    means = common + rng.normal(0, 0.5, 3) + users.effects(rng, 3, 2, 3)
    outcomes = means + rng.normal(0, 3, (steps, 1))
    return Stream(["arm-1", "arm-2", "arm-3"], np.ones(3), "linear", users.covariates, means, outcomes)


def revenue(rng: Rng, steps: int) -> Stream:
    buyers, baskets = _banners(rng, steps), rng.lognormal(np.log(50) - 0.72, 1.2, (steps, 1))
    return replace(
        buyers, family="linear", means=50 * buyers.means, rewards=(buyers.rewards * baskets).round(2)
    )


def interactions(rng: Rng, steps: int) -> Stream:
    users = Users.drawn(rng, steps)
    by_pair = rng.normal(0, 0.7, (6, 3, 4))[users.codes["segment"], users.codes["device"]]
    in_band = np.abs(users.matrix[:, _INDICATORS : _INDICATORS + 4]) < 0.6
    return clicks(rng, users.covariates, logit(0.1) + by_pair + 0.8 * in_band)


def _items(rng: Rng, offered: Ints, own_spread: float) -> Stream:
    users, count = Users.drawn(rng, len(offered)), int(offered.max()) + 1
    topics = rng.integers(8, size=count)
    formats = rng.integers(3, size=count)
    lengths = rng.standard_normal(count)
    appeal = rng.normal(0, 0.3, 8)[topics] - 0.2 * lengths + rng.normal(0, own_spread, count)
    tastes = rng.choice([-0.9, 0, 0.9], (6, 8), p=[0.2, 0.6, 0.2])[
        users.codes["segment"][:, None], topics[offered]
    ]
    suits = rng.normal(0, 0.3, (3, 3))[users.codes["device"][:, None], formats[offered]]
    logits = logit(0.05) + users.effects(rng, 1, 6, 0.5) + appeal[offered] + tastes + suits
    described = zip(topics.tolist(), formats.tolist(), lengths.round(3).tolist(), strict=True)
    features = [
        {"topic": f"t{topic}", "format": f"f{form}", "length": length} for topic, form, length in described
    ]
    return clicks(rng, users.covariates, logits, offered=offered, features=features)


def news(rng: Rng, steps: int) -> Stream:
    return _items(rng, np.add.outer(np.arange(steps) // 150, np.arange(20)), 0.4)


def catalogue(rng: Rng, steps: int, size: int = 1_500, candidates: int = 20) -> Stream:
    return _items(rng, np.array([rng.choice(size, candidates, replace=False) for _ in range(steps)]), 0.2)


class Live(NamedTuple):
    title: str
    make: Callable[[Rng, int], Stream]
    steps: int = 30_000


LIVE = {
    "steady": Live("Five banners, and nothing changes", _banners),
    "switch": Live("Halfway, each banner takes over its neighbour's appeal", switch),
    "drift": Live("Each banner's level wanders", drift),
    "tide": Live("All banners rise and fall together", tide),
    "nightly": Live("The clicks come 3,000 decisions at a time", nightly),
    "crowd": Live("Twenty banners, and the clicks 1,000 decisions at a time", crowd, 15_000),
    "small-effects": Live("The patient explains far more than the treatment", small_effects, 4_000),
    "revenue": Live("Few buy, and a few of those spend much", revenue),
    "interactions": Live("The truth is not linear", interactions, 20_000),
    "news": Live("Twenty stories at a time, and a new one every 150 users", news),
    "catalogue": Live("Twenty candidates out of 1,500 products", catalogue),
}
