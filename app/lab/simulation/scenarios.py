"""Seeded streams of users, each with the reward that every arm would give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.kernel import Floats, Ints


@dataclass(frozen=True)
class Stream:
    """`means` and `rewards` have a row per user and a column per arm, before the arms' `values`."""

    arms: list[str]
    values: Floats
    family: FamilyName
    covariates: Sequence[Any] | Floats
    means: Floats
    rewards: Floats
    # The rewards come together, after so many decisions.
    batch: int = 1
    # Where each user has candidates of their own: the arm that each column stands for, and by arm its
    # features. `arms` and `values` are then those of the columns.
    offered: Ints | None = None
    features: Sequence[Mapping[str, Any]] = ()

    def __len__(self) -> int:
        return len(self.means)

    def candidates(self, t: int) -> list[dict[str, Any]] | None:
        if self.offered is None:
            return None
        return [{"name": f"item-{k}", "features": self.features[k]} for k in self.offered[t].tolist()]

    def options(self) -> dict[str, Any]:
        """Those of an experiment that plays it."""
        if self.offered is not None:
            return {"arms": [], "family": self.family, "open_arms": True}
        return {"arms": self.arm_options(), "family": self.family}

    def arm_options(self) -> list[dict[str, Any]]:
        return [
            {"name": arm, "value": float(value)} for arm, value in zip(self.arms, self.values, strict=True)
        ]


@dataclass(frozen=True)
class Labelled:
    """Users for each of whom exactly one arm is right."""

    covariates: Sequence[Mapping[str, Any]] | Floats
    labels: Sequence[str]


def _gaussian(rng: np.random.Generator, effects: Floats, d: int, steps: int) -> Stream:
    x = rng.standard_normal((steps, d))
    means = x[:, : effects.shape[1]] @ effects[:, :d].T
    arms = [f"arm-{k + 1}" for k in range(len(effects))]
    return Stream(arms, np.ones(len(arms)), "linear", x, means, means + rng.standard_normal(means.shape))


def study_1(rng: np.random.Generator, steps: int, d: int) -> Stream:
    """Two arms whose five effects differ by a tenth."""
    return _gaussian(rng, np.outer([1, 1.1], np.arange(1.0, 6.0)), d, steps)


def study_2(rng: np.random.Generator, steps: int, d: int, arms: int) -> Stream:
    """Many arms with standard normal effects on the same five covariates."""
    return _gaussian(rng, rng.standard_normal((arms, 5)), d, steps)


def search_ads(rng: np.random.Generator, steps: int) -> Stream:
    """Simulated in the shape of the paper's Tencent study, whose data cannot be had."""
    queries, common, bands = 169_744, 50, 6
    query = np.exp(rng.uniform(0, np.log(queries + 1), steps)).astype(int) - 1
    gender, age = rng.integers(2, size=steps), rng.integers(bands, size=steps)
    base = np.array([0.15, 0.035, 0.02])
    logits = np.tile(np.log(base / (1 - base)), (steps, 1))
    for ad in range(len(base)):
        by_query, by_age = np.zeros(queries), np.zeros(bands)
        by_query[rng.choice(common, 15, replace=False)] = rng.choice([-1, 1], 15) * rng.uniform(1, 2.5, 15)
        by_age[rng.choice(bands, 2, replace=False)] = rng.choice([-1, 1], 2)
        logits[:, ad] += by_query[query] + by_age[age]
    means = 1 / (1 + np.exp(-logits))
    users = [
        {"query": f"q{q + 1}", "gender": ("female", "male")[g], "age": f"band-{a + 1}"}
        for q, g, a in zip(query.tolist(), gender.tolist(), age.tolist(), strict=True)
    ]
    clicks = (rng.random(means.shape) < means).astype(float)
    return Stream(["ad-1", "ad-5", "ad-10"], np.array([1.0, 5.0, 10.0]), "logistic", users, means, clicks)


def rare_clicks(rng: np.random.Generator, steps: int) -> Stream:
    """Three ads clicked 0.5%, 0.6% and 1% of the time, whoever sees them: a test for lock-in."""
    means = np.tile([0.005, 0.006, 0.01], (steps, 1))
    clicks = (rng.random(means.shape) < means).astype(float)
    users = [{"device": device} for device in rng.choice(["phone", "tablet", "desktop"], steps).tolist()]
    return Stream(["poor", "fair", "good"], np.ones(3), "logistic", users, means, clicks)


def shuffled(rng: np.random.Generator, steps: int | None, table: Labelled) -> Stream:
    """The table's rows in random order; the right label earns 1 and any other 0."""
    order = rng.permutation(len(table.labels))[:steps]
    arms = sorted(set(table.labels))
    right = (np.array(table.labels)[order, None] == np.array(arms)).astype(float)
    return Stream(arms, np.ones(len(arms)), "linear", [table.covariates[i] for i in order], right, right)


# When the sale in `campaign` ends, and when its last arm is added, as shares of the stream.
SALE_ENDS, NEW_ARM_COMES = 0.35, 0.6


def campaign(rng: np.random.Generator, steps: int) -> Stream:
    """The demo's ads: the old rule's, an evening sale that fades, an app, and one that comes late."""
    visitor, device, age = rng.random(steps) < 0.4, rng.random(steps) < 0.6, rng.integers(18, 70, steps)
    faded = np.clip((np.arange(steps) / steps - SALE_ENDS) * 30, 0, 1)
    hour = rng.integers(24, size=steps)
    sale, daytime = 0.8 + 0.9 * (hour > 17) - 2.2 * faded, 0.7 * np.cos(2 * np.pi * (hour - 12) / 24)
    own = [np.zeros(steps), sale, np.where(device, 1.0, -0.5) - daytime, 1.4 - 0.02 * (age - 40) + daytime]
    means = 1 / (1 + np.exp(2.6 - 0.7 * visitor[:, None] - np.column_stack(own)))
    users = [
        {"returning": v, "device": "phone" if d else "desktop", "age": a, "hour": h}
        for v, d, a, h in zip(visitor.tolist(), device.tolist(), age.tolist(), hour.tolist(), strict=True)
    ]
    clicks = (rng.random(means.shape) < means).astype(float)
    return Stream(
        ["house-ad", "spring-sale", "get-the-app", "new-arrivals"],
        np.ones(4),
        "logistic",
        users,
        means,
        clicks,
    )
