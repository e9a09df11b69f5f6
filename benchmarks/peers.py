"""Vowpal Wabbit and LinUCB, in the settings that we are measured against."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from vowpalwabbit import Workspace

from app.lab.simulation.matrix import row_of, standardised
from app.lab.simulation.players import LinUcb, Player, Rng
from app.lab.simulation.scenarios import Stream
from gmcp_bandit.data.features import by_name, encode


class VowpalWabbit:
    """The user's features crossed with the arm's id and features. They are standardised as for LinUCB."""

    def __init__(self, stream: Stream, rng: Rng, flags: str, in_units: bool = False) -> None:
        """`in_units`, it is told the rewards' mean and spread."""
        self._stream, self._rng, self._design = stream, rng, standardised(stream)
        self._model = Workspace(f"--cb_explore_adf -q sa -b 22 --quiet {flags}")
        self._open: dict[int, tuple[list[str], float]] = {}
        self._centre = float(stream.rewards.mean()) if in_units else 0.0
        self._spread = float(stream.rewards.std()) if in_units else 1.0
        self._actions = [
            action_line(str(k), f) for k, f in enumerate(stream.features or [{}] * len(stream.arms))
        ]

    def choose(self, t: int) -> int:
        at, values = row_of(self._design, t)
        names, offered = range(len(values)) if isinstance(at, slice) else at.tolist(), self._stream.offered
        actions = self._actions if offered is None else [self._actions[k] for k in offered[t].tolist()]
        lines = ["shared |s " + " ".join(map("f{}:{:.5g}".format, names, values.tolist())), *actions]
        chances = np.cumsum(predicted := self._model.predict(lines))
        arm = min(int(np.searchsorted(chances, self._rng.random() * chances[-1], "right")), len(actions) - 1)
        self._open[t] = lines, predicted[arm]
        return arm

    def learn(self, t: int, arm: int, reward: float) -> None:
        lines, chance = self._open.pop(t)
        cost = (self._centre - reward * self._stream.values[arm]) / self._spread
        lines[arm + 1] = f"0:{cost}:{chance} {lines[arm + 1]}"
        self._model.learn(lines)


def action_line(name: str, features: Mapping[str, Any]) -> str:
    return f"|a arm{name} " + " ".join(f"{key}:{value:g}" for key, value in by_name(encode(features)).items())


Peers = dict[str, Callable[[Stream, Rng], Player]]
_FLAGS = (
    "",
    "--squarecb",
    "--squarecb --gamma_scale 1000",
    "--squarecb -l 0.05",
    "--squarecb --gamma_scale 1000 -l 0.05",
)
_LIVE_FLAGS = (
    "",
    "--epsilon 0.2 --power_t 0 -l 0.001",
    *(
        f"--squarecb{more}"
        for more in (
            "",
            " -l 0.05",
            " -l 0.05 --gamma_scale 1",
            " --power_t 0 -l 0.001",
            " --power_t 0 -l 0.005",
        )
    ),
)
VW: Peers = {f"VW {flags or 'default'}": partial(VowpalWabbit, flags=flags) for flags in _FLAGS}
LIVE_VW: Peers = {
    f"VW {flags or 'default'}, in units": partial(VowpalWabbit, flags=flags, in_units=True)
    for flags in _LIVE_FLAGS
}
# From none at all, so that the best never lies beyond the grid.
LINUCB: Peers = {
    f"LinUCB α={alpha:g}": partial(LinUcb, alpha=alpha) for alpha in (0, 0.01, 0.03, 0.1, 0.3, 1, 3)
}
