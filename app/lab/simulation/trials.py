"""Plays policies on seeded streams, across processes."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from app.lab.simulation.players import Player, Rng
from app.lab.simulation.scenarios import Stream
from gmcp_bandit.evaluation.means import student
from gmcp_bandit.kernel import Floats

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]


class Payoff(NamedTuple):
    """Per user, in expectation: the reward lost against the best arm, and the reward earned."""

    regret: Floats
    reward: Floats

    @classmethod
    def of(cls, stream: Stream, choices: Sequence[int]) -> "Payoff":
        expected = stream.means * stream.values
        earned = expected[np.arange(len(stream)), choices]
        return cls(expected.max(1) - earned, earned)


def generators(seed: int, pilot: bool = False) -> tuple[Rng, Rng]:
    """For the stream and for the policy. Pilot streams, used for tuning, never meet a trial's."""
    return np.random.default_rng([seed, pilot, 0]), np.random.default_rng([seed, pilot, 1])


def play(stream: Stream, player: Player, delay: int = 0) -> Payoff:
    """A reward is heard after `delay` more decisions, and then with the rest of its batch."""
    choices: list[int] = []
    for t in range(len(stream)):
        choices.append(player.choose(t))
        if (ready := t + 1 - delay) > 0 and ready % stream.batch == 0:
            for heard in range(ready - stream.batch, ready):
                player.learn(heard, choices[heard], float(stream.rewards[heard, choices[heard]]))
    return Payoff.of(stream, choices)


def margin(values: Floats) -> Floats:
    """Half the width of the 95% interval of the mean over the first axis; 0 for a single trial."""
    if len(values) < 2:
        return np.zeros(values.shape[1:])
    half: Floats = student(len(values)) * values.std(0, ddof=1) / np.sqrt(len(values))
    return half


@contextmanager
def processes(count: int | None) -> Iterator[Mapper]:
    """A `map` over that many processes; by default, one per core."""
    count = count or os.cpu_count() or 1
    if count == 1:
        yield map
        return
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
