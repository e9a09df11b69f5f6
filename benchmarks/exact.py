"""Simulated tasks in which one arm is right for each user by exact rules, so that rewards have no noise."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from app.lab.simulation.players import Rng
from app.lab.simulation.scenarios import Stream
from gmcp_bandit.kernel import Ints

_USERS = 2_500


def _stream(columns: Mapping[str, Any], labels: Ints) -> Stream:
    users = [
        dict(zip(columns, row, strict=True))
        for row in zip(*(c.tolist() for c in columns.values()), strict=True)
    ]
    hits = np.eye(arms := int(labels.max()) + 1)[labels]
    return Stream(list(map(str, range(arms))), np.ones(arms), "logistic", users, hits, hits)


def logic(rng: Rng) -> Stream:
    """Of thirty yes-or-no answers, any of four sets of three makes the case."""
    answers = rng.random((_USERS, 30)) < rng.uniform(0.3, 0.7, 30)
    wanted = [(rng.choice(30, 3, replace=False), rng.random(3) < 0.7) for _ in range(4)]
    holds = np.any([(answers[:, asked] == signs).all(1) for asked, signs in wanted], 0)
    return _stream({f"q{j}": answers[:, j] for j in range(30)}, holds.astype(np.int64))


def kinds(rng: Rng) -> Stream:
    """Forty kinds of product, some of them rare. Each has one or two of five values of sixteen traits."""
    shares = 1 / np.arange(1, 41) ** 1.3
    kind, traits = (
        rng.choice(40, _USERS, p=shares / shares.sum()),
        rng.choice(5, (40, 16, 2), p=[0.5, 0.2, 0.15, 0.1, 0.05]),
    )
    values = traits[kind[:, None], np.arange(16), (rng.random((_USERS, 16)) < 0.3).astype(int)]
    return _stream({f"t{j}": np.array(list("abcde"))[values[:, j]] for j in range(16)}, kind % 2)


def doses(rng: Rng) -> Stream:
    """A table of four doses, by weight and kidney function."""
    weight, kidney = rng.normal(78, 16, _USERS).round(), rng.normal(70, 25, _USERS).round()
    dose = np.digitize(weight, [60, 90]) + (kidney > 50) * (weight > 45)
    labs = {f"lab{j}": rng.normal(size=_USERS).round(2) for j in range(8)}
    return _stream({"weight": weight, "kidney": kidney, **labs}, dose)


def routing(rng: Rng) -> Stream:
    """Most tickets go to the first of five desks, and under one in a hundred to each of the last two."""
    x = rng.normal(size=(_USERS, 8)).round(2)
    rules = [
        x[:, 0] > 2.5,
        (x[:, 1] > 1.5) & (x[:, 2] > 1.3),
        x[:, 3] < -1.6,
        (x[:, 4] > 0.6) & (x[:, 5] < 0),
    ]
    return _stream({f"x{j}": x[:, j] for j in range(8)}, np.select(rules, [4, 3, 2, 1]))


def batches(rng: Rng) -> Stream:
    """The logic's rewards come a hundred at a time."""
    return replace(logic(rng), batch=100)


TASKS: dict[str, Callable[[Rng], Stream]] = {
    task.__name__: task for task in (logic, kinds, doses, routing, batches)
}
