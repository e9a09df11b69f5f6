"""Simulated traffic whose truth bends: hours, ages, skewed sums and thresholds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from app.lab.simulation.live import LIVE, Live, Rng, clicks
from app.lab.simulation.scenarios import Stream


def _users(columns: Mapping[str, NDArray[Any]]) -> list[dict[str, Any]]:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def shop(rng: Rng, steps: int) -> Stream:
    """Each of four offers has its hour and its age. One wins back idle users, one new ones on a phone."""
    hour, age, idle = rng.integers(24, size=steps), rng.integers(16, 80, steps), rng.geometric(0.03, steps)
    spent = np.where(rng.random(steps) < 0.7, rng.lognormal(3.5, 1.6, steps).round(2), 0)
    device = rng.choice(["phone", "desktop"], steps, p=[0.6, 0.4])
    best_hours, best_ages, levels = rng.uniform(0, 24, 4), rng.uniform(20, 70, 4), rng.normal(0, 0.15, 4)
    by_hour = np.cos(np.subtract.outer(hour, best_hours) * np.pi / 12)
    by_age = np.exp(-np.square(np.subtract.outer(age, best_ages)) / 100)
    targeted = np.column_stack([idle > 60, (device == "phone") & (spent == 0), np.zeros((steps, 2))])
    common = logit(0.06) + (np.log1p(spent) - 2.5) / 4
    noise = {f"x{j}": column for j, column in enumerate(rng.standard_normal((10, steps)).round(3))}
    users = _users({"hour": hour, "age": age, "spent": spent, "days_idle": idle, "device": device} | noise)
    return clicks(rng, users, common[:, None] + levels + 0.6 * by_hour + 0.9 * (by_age + targeted))


def ward(rng: Rng, steps: int) -> Stream:
    """The first treatment harms weak kidneys, the second suits a band of weights, the third older smokers."""
    age, smoker = rng.integers(25, 90, steps), rng.random(steps) < 0.35
    kidney, weight = np.maximum(rng.normal(75, 22, steps), 10).round(), rng.normal(80, 16, steps).round(1)
    weak, middle = rng.uniform(50, 65), rng.uniform(70, 90)
    own = [
        np.where(kidney < weak, -8, 4),
        np.where(abs(weight - middle) < 9, 7, 0),
        np.where(smoker & (age > 55), 9, 1),
    ]
    means = (60 + kidney / 20 - (age - 45) ** 2 / 125 + np.array(own)).T
    labs = {f"lab{j}": column for j, column in enumerate(rng.lognormal(size=(40, steps)).round(2))}
    users = _users({"age": age, "kidney": kidney, "weight": weight, "smoker": smoker} | labs)
    arms = ["treatment-a", "treatment-b", "treatment-c"]
    return Stream(arms, np.ones(3), "linear", users, means, means + rng.normal(0, 5, (steps, 1)))


CURVED = {
    "shop": Live("Each offer has its time of day and its ages", shop, 40_000),
    "ward": Live("One treatment harms below a level of kidney function", ward, 4_000),
}
STREAMS = LIVE | CURVED


def played(name: str, steps: int | None, rng: Rng) -> Stream:
    return STREAMS[name].make(rng, steps or STREAMS[name].steps)
