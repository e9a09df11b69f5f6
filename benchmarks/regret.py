"""Regret beside Vowpal Wabbit and LinUCB on the same streams; the worst seed; late feedback."""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from sklearn.datasets import load_digits

from app.lab.reading import open_table
from app.lab.simulation import scenarios, tables
from app.lab.simulation.players import Rng
from app.lab.simulation.policies import CONTENDERS
from app.lab.simulation.scenarios import Labelled, Stream
from app.lab.simulation.trials import Mapper, generators, margin, play, processes
from benchmarks.common import OUT, print_table, public_file
from benchmarks.peers import PEERS
from gmcp_bandit.kernel import Floats

# The recipe was developed on seeds below 100, from another generator.
FIRST_SEED = 1_000
_TASKS = (
    "two-arms-d100",
    "two-arms-d1000",
    "ten-arms",
    "search-ads",
    "reuters",
    "warfarin",
    "digits",
    "rare-clicks",
)
_DELAYS = (100, 1_000)


class _Run(NamedTuple):
    task: str
    policy: str
    seed: int
    delay: int


@cache
def task(name: str) -> Callable[[Rng], Stream] | None:
    if name.startswith("two-arms"):
        return partial(scenarios.study_1, steps=1_000, d=int(name.removeprefix("two-arms-d")))
    if name == "ten-arms":
        return partial(scenarios.study_2, steps=6_000, d=100, arms=10)
    if name == "search-ads":
        return partial(scenarios.search_ads, steps=20_000)
    if name == "rare-clicks":
        return partial(scenarios.rare_clicks, steps=40_000)
    if name == "digits":
        digits = load_digits()
        table = Labelled(digits.data, [str(digit) for digit in digits.target])
    elif (path := public_file("warfarin.csv" if name == "warfarin" else "reuters-r8.tsv")) is None:
        return None
    else:
        table = (
            tables.warfarin(open_table(path))
            if name == "warfarin"
            else tables.labelled(open_table(path), "Class")
        )
    return partial(scenarios.shuffled, steps=None, table=table)


def regret(run: _Run) -> float:
    make_stream = task(run.task)
    assert make_stream is not None
    for_stream, for_policy = generators(run.seed)
    stream = make_stream(for_stream)
    player = (PEERS.get(run.policy) or CONTENDERS[run.policy].make)(stream, for_policy)
    return float(play(stream, player, run.delay).regret.sum())


class _Regrets:
    """Every run is seeded, so its result is saved, and can be used again if asked for."""

    def __init__(self, mapper: Mapper, resume: bool) -> None:
        self._mapper, self._file = mapper, OUT / "regret.json"
        self._known: dict[str, float] = (
            json.loads(self._file.read_text()) if resume and self._file.exists() else {}
        )

    def of(self, task: str, policy: str, seeds: int, delay: int = 0) -> Floats:
        runs = {
            "|".join(map(str, run)): run
            for run in (_Run(task, policy, FIRST_SEED + i, delay) for i in range(seeds))
        }
        new = [key for key in runs if key not in self._known]
        self._known.update(zip(new, self._mapper(regret, [runs[key] for key in new]), strict=True))
        OUT.mkdir(exist_ok=True)
        self._file.write_text(json.dumps(self._known))
        return np.array([self._known[key] for key in runs])


def _against_peers(regrets: _Regrets, tasks: Sequence[str], seeds: int) -> Iterator[list[object]]:
    for name in tasks:
        ours = regrets.of(name, "gmcp", seeds)
        peers = {peer: regrets.of(name, peer, seeds).mean() for peer in PEERS}
        best = min(peers, key=peers.__getitem__)
        usual = (f"{peers[peer]:,.0f}" for peer in ("VW default", "VW --squarecb", "LinUCB α=1"))
        yield [
            name,
            f"{ours.mean():,.0f} ± {margin(ours):,.0f}",
            *usual,
            f"{peers[best]:,.0f} ({best})",
            f"{ours.mean() / peers[best]:.3f}",
        ]


def _worst(regrets: _Regrets, tasks: Sequence[str], seeds: int) -> Iterator[list[object]]:
    for name in tasks:
        ours, random = regrets.of(name, "gmcp", seeds), regrets.of(name, "random", seeds)
        yield [
            name,
            *(f"{value:,.0f}" for value in (ours.mean(), np.median(ours), ours.max(), random.mean())),
        ]


def _late(regrets: _Regrets, tasks: Sequence[str], seeds: int) -> Iterator[list[object]]:
    for name in tasks:
        runs = [regrets.of(name, "gmcp", seeds, delay) for delay in (0, *_DELAYS)] + [
            regrets.of(name, "random", seeds)
        ]
        yield [name, *(f"{run.mean():,.0f}" for run in runs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=_TASKS, default=_TASKS)
    parser.add_argument(
        "--parts", nargs="+", choices=["peers", "worst", "late"], default=["peers", "worst", "late"]
    )
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--worst-of", type=int, default=50)
    parser.add_argument("--resume", action="store_true", help="use the runs that the last call saved")
    options = parser.parse_args()
    tasks = [name for name in options.tasks if task(name)]
    compared = [name for name in tasks if name != "rare-clicks"]
    with processes(None) as mapper:
        regrets = _Regrets(mapper, options.resume)
        if "peers" in options.parts:
            headers = ["Task", "gmcp", "VW default", "VW SquareCB", "LinUCB α=1", "Best of nine", "Ratio"]
            print_table(
                f"Mean regret, {options.seeds} seeds",
                headers,
                _against_peers(regrets, compared, options.seeds),
            )
        if "worst" in options.parts:
            headers = ["Task", "Mean", "Median", "Worst", "Random play"]
            print_table(
                f"Regret over {options.worst_of} seeds", headers, _worst(regrets, tasks, options.worst_of)
            )
        if "late" in options.parts:
            headers = ["Task", "At once", *(f"{delay:,} late" for delay in _DELAYS), "Random play"]
            print_table(
                f"Mean regret with late feedback, {options.seeds} seeds",
                headers,
                _late(regrets, compared, options.seeds),
            )


if __name__ == "__main__":
    main()
