"""Vowpal Wabbit and LinUCB, in the nine settings that we are measured against."""

from collections.abc import Callable
from functools import partial

import numpy as np
from vowpalwabbit import Workspace

from app.lab.simulation.matrix import row_of, standardised
from app.lab.simulation.players import LinUcb, Player, Rng
from app.lab.simulation.scenarios import Stream


class VowpalWabbit:
    """Shared features crossed with the arm's id. They are standardised as for LinUCB, and all are kept."""

    def __init__(self, stream: Stream, rng: Rng, flags: str) -> None:
        self._stream, self._rng, self._design = stream, rng, standardised(stream)
        self._model = Workspace(f"--cb_explore_adf -q sa -b 22 --quiet {flags}")
        self._open: dict[int, tuple[list[str], float]] = {}
        self._actions = [f"|a arm{k}" for k in range(len(stream.arms))]

    def choose(self, t: int) -> int:
        at, values = row_of(self._design, t)
        names = range(len(values)) if isinstance(at, slice) else at.tolist()
        lines = ["shared |s " + " ".join(map("f{}:{:.5g}".format, names, values.tolist())), *self._actions]
        chances = np.array(self._model.predict(lines))
        arm = int(self._rng.choice(len(chances), p=chances / chances.sum()))
        self._open[t] = lines, chances[arm]
        return arm

    def learn(self, t: int, arm: int, reward: float) -> None:
        lines, chance = self._open.pop(t)
        lines[arm + 1] = f"0:{-reward * self._stream.values[arm]}:{chance} {lines[arm + 1]}"
        self._model.learn(lines)


_FLAGS = (
    "",
    "--squarecb",
    "--squarecb --gamma_scale 1000",
    "--squarecb -l 0.05",
    "--squarecb --gamma_scale 1000 -l 0.05",
)
PEERS: dict[str, Callable[[Stream, Rng], Player]] = {
    **{f"VW {flags or 'default'}": partial(VowpalWabbit, flags=flags) for flags in _FLAGS},
    **{f"LinUCB α={alpha:g}": partial(LinUcb, alpha=alpha) for alpha in (0.1, 0.3, 1, 3)},
}
