"""The peer under limits: LinUCB, a ridge regression for each harm, and prices by gradient steps.

It follows Agrawal and Devanur (2016), and is told each outcome's mean and spread.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from benchmarks.harms import Task
from gmcp_bandit.data.features import by_name, encode
from gmcp_bandit.kernel import Floats, Ints, kernel

# Optimism, the ridge, and the prices' step.
SETTINGS = list(product((0.3, 1.0), (30.0, 300.0), (0.001, 0.003, 0.01, 0.03)))
_FIRST_DRAWS = 10


def plays(task: Task) -> Iterator[Ints]:
    """Its arms, under each of the settings."""
    rows = [by_name(encode(user, {})) for user in task.covariates]
    names = sorted(set[str]().union(*rows))
    x = np.array([[row.get(name, 0.0) for name in names] for row in rows])
    x = np.hstack([np.ones((len(x), 1)), (x - x.mean(0)) / np.maximum(x.std(0), 1e-9)])
    outcomes = [task.reward, *task.harms.values()]
    values = np.array([(each.values - each.values.mean()) / each.values.std() for each in outcomes])
    limits = np.array([(each.limit - each.values.mean()) / each.values.std() for each in outcomes])
    for setting in SETTINGS:
        yield _play(x, values, limits, np.array([each.lag for each in outcomes]), *setting)


@kernel
def _play(
    x: Floats, values: Floats, limits: Floats, lags: Ints, optimism: float, ridge: float, step: float
) -> Ints:
    outcomes, size, arms = values.shape
    inverses, slopes = (
        np.zeros((outcomes, arms, x.shape[1], x.shape[1])),
        np.zeros((outcomes, arms, x.shape[1])),
    )
    inverses[:, :] = np.eye(x.shape[1]) / ridge
    inverses[:, :, 0, 0] = 1.0
    # The reward's weight is 1, and each harm's is minus its price.
    weights, bounds = np.zeros(outcomes), np.zeros(arms)
    chosen: Ints = np.arange(size) % arms
    weights[0] = 1.0
    for t in range(size):
        for arm in range(arms):
            bounds[arm] = optimism * np.sqrt(x[t] @ inverses[0, arm] @ x[t])
            for m in range(outcomes):
                bounds[arm] += weights[m] * (slopes[m, arm] @ x[t])
        if t >= _FIRST_DRAWS * arms:
            chosen[t] = bounds.argmax()
        for m in range(outcomes):
            if t >= lags[m]:
                user, arm = x[t - lags[m]], chosen[t - lags[m]]
                value, direction = values[m, t - lags[m], arm], inverses[m, arm] @ user
                pull = direction / (1 + direction @ user)
                slopes[m, arm] += pull * (value - slopes[m, arm] @ user)
                inverses[m, arm] -= np.outer(pull, direction)
                if m:
                    weights[m] = min(weights[m] - step * (value - limits[m]), 0.0)
    return chosen
