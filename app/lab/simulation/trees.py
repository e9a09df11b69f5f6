"""A bandit of boosted trees, as a peer where the truth is not linear."""

from collections.abc import Callable
from typing import Any

import numpy as np

from app.lab.simulation.matrix import standardised
from app.lab.simulation.players import Rng
from app.lab.simulation.scenarios import Stream
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.kernel import Floats

# Deep trees with tiny leaves, or shallow ones with full leaves; each with little optimism or with much.
SETTINGS: list[dict[str, Any]] = [
    {"leaves": leaves, "least": least, "rate": rate, "rounds": rounds, "optimism": optimism}
    for leaves, least, rate, rounds, weights in ((15, 2, 0.15, 50, (0.3, 1.0)), (4, 20, 0.1, 60, (0.5, 1.5)))
    for optimism in weights
]
_COMMONEST, _GROWTH = 1_000, 1.05


class BoostedTrees:
    """LightGBM for each arm, on standardised rewards.

    An arm's bonus is `optimism` times the root of the trees' mean of 1 / the samples in the user's leaf.
    """

    def __init__(
        self, stream: Stream, rng: Rng, leaves: int, least: int, rate: float, rounds: int, optimism: float
    ) -> None:
        try:
            import lightgbm
        except ImportError:
            raise InvalidInputError(
                "invalid_option", "--policy: trees needs LightGBM; pip install lightgbm"
            ) from None
        options = {"num_leaves": leaves, "min_data_in_leaf": least, "learning_rate": rate, "lambda_l2": 1}
        options |= {"max_bin": 127, "min_data_in_bin": 1, "num_threads": 1, "verbose": -1}
        self._train: Callable[[Floats, Floats], Any] = lambda x, y: lightgbm.train(
            options, lightgbm.Dataset(x, y), rounds
        )
        self._x, self._values = standardised(stream, _COMMONEST).dense(), stream.values
        self._rng, self._leaves, self._fewest, self._optimism = rng, leaves, 2 * least, optimism
        self._mean, self._spread = float(stream.rewards.mean()), float(stream.rewards.std()) or 1.0
        self._best = (float(stream.rewards.max()) - self._mean) / self._spread
        self._seen: list[dict[int, float]] = [{} for _ in stream.arms]
        # By arm: how many samples its model has, the model, and by tree the sizes of its leaves.
        self._fits: dict[int, tuple[int, Any, Floats]] = {}
        # Users are scored a few at a time: these, from that one on.
        self._scores, self._first = np.zeros((0, len(stream.arms))), 0

    def choose(self, t: int) -> int:
        if t >= self._first + len(self._scores):
            users = self._x[t : t + 1 + t // 40]
            bounds = np.column_stack([self._bounds(arm, users) for arm in range(len(self._seen))])
            bounds += 1e-6 * self._rng.random(bounds.shape)
            self._scores, self._first = (self._mean + self._spread * bounds) * self._values, t
        return int(self._scores[t - self._first].argmax())

    def learn(self, t: int, arm: int, reward: float) -> None:
        self._seen[arm][t] = (reward - self._mean) / self._spread

    def _bounds(self, arm: int, users: Floats) -> Floats:
        seen = self._seen[arm]
        if len(seen) < self._fewest or not users.shape[1]:
            hopeful = (sum(seen.values()) + self._best) / (len(seen) + 1)
            return np.full(len(users), hopeful + self._optimism / (len(seen) + 0.01) ** 0.5)
        if len(seen) > _GROWTH * self._fits.get(arm, (0,))[0]:
            model = self._train(x := self._x[list(seen)], np.array(list(seen.values())))
            sizes = [np.bincount(tree, minlength=self._leaves) for tree in _leaves(model, x).T]
            self._fits[arm] = len(seen), model, np.maximum(sizes, 1)
        _, model, sizes_by_tree = self._fits[arm]
        thinness = (1 / np.take_along_axis(sizes_by_tree, _leaves(model, users).T, 1)).mean(0)
        bounds: Floats = model.predict(users, num_threads=1) + self._optimism * np.sqrt(thinness)
        return bounds


def _leaves(model: Any, users: Floats) -> Any:
    """By user and tree."""
    return model.predict(users, pred_leaf=True, num_threads=1).reshape(len(users), -1)
