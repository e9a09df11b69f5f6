"""The policies by name, each with the settings that its tuning tries."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from app.lab.simulation.players import Gmcp, Oful, Player, Rng, Scripted, lasso_bandit, ols_bandit
from app.lab.simulation.scenarios import Stream
from app.lab.simulation.trees import SETTINGS, BoostedTrees
from gmcp_bandit.errors import InvalidInputError

Setting = Mapping[str, Any]
_LAMBDAS = (0.03, 0.1, 0.3, 1.0)


class Contender(NamedTuple):
    label: str
    make: Callable[..., Player]
    # From the spread of the rewards, before and after the arms' values, and the number of arms.
    grid: Callable[[float, float, int], list[Setting]] = lambda *_: [{}]


def _paper(stream: Stream, rng: Rng, **constants: float) -> Player:
    return Gmcp(stream, rng, tuning=constants)


def _always_medium(stream: Stream, rng: Rng) -> Player:
    if "medium" not in stream.arms:
        raise InvalidInputError(
            "invalid_option", "--policy: always-medium needs an arm named medium, as warfarin has"
        )
    return Scripted(np.full(len(stream), stream.arms.index("medium")))


def _two_level_grid(spread: float, valued: float) -> list[Setting]:
    return [
        {"h": h * valued, "lambda1": 0.3 * spread, "lambda2": c * spread}
        for h, c in product((1, 8), _LAMBDAS)
    ]


CONTENDERS = {
    "gmcp": Contender("G-MCP-Bandit, auto", Gmcp),
    "gmcp-linear": Contender("G-MCP-Bandit, auto, linear", lambda stream, rng: Gmcp(stream, rng, "linear")),
    "paper": Contender(
        "G-MCP-Bandit, constants",
        _paper,
        lambda s, v, arms: [{"t0": 2.0 * arms, **c, "a": 2.0} for c in _two_level_grid(s, v)],
    ),
    "lasso-bandit": Contender(
        "Lasso-Bandit", lasso_bandit, lambda s, v, _: [{"q": 2, **c} for c in _two_level_grid(s, v)]
    ),
    "ols-bandit": Contender(
        "OLS-Bandit",
        ols_bandit,
        lambda s, v, _: [{"q": q, "h": h * v} for q, h in product((1, 4, 16), (1, 8))],
    ),
    "oful": Contender(
        "OFUL", Oful, lambda s, v, _: [{"alpha": c * s} for c in (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)]
    ),
    "trees": Contender("Boosted trees", BoostedTrees, lambda *_: list(SETTINGS)),
    "always-medium": Contender("Always medium", _always_medium),
    "random": Contender(
        "Random", lambda stream, rng: Scripted(rng.integers(len(stream.arms), size=len(stream)))
    ),
    "oracle": Contender("Oracle", lambda stream, rng: Scripted((stream.means * stream.values).argmax(1))),
}


def settings_to_try(name: str, stream: Stream) -> list[Setting]:
    spread, valued = float(stream.rewards.std()), float((stream.rewards * stream.values).std())
    grid = CONTENDERS[name].grid(spread, valued, len(stream.arms))
    return [
        {key: value if isinstance(value, int) else float(f"{value:.2g}") for key, value in s.items()}
        for s in grid
    ]
