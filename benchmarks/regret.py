"""Regret beside the best peer in hindsight; and that of the worst seed."""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from app.lab.simulation.live import LIVE
from app.lab.simulation.players import Player
from app.lab.simulation.policies import CONTENDERS
from app.lab.simulation.scenarios import Stream
from app.lab.simulation.trees import SETTINGS, BoostedTrees
from app.lab.simulation.trials import Mapper, Payoff, generators, margin, play, processes
from benchmarks import kalman
from benchmarks.common import OUT, print_table
from benchmarks.peers import LINUCB, LIVE_VW, VW
from benchmarks.tasks import CURVES, EXACT, FIRST_SEED, LABORATORY, TABLES, task
from gmcp_bandit.kernel import Floats

_SETS = {"live": tuple(LIVE), "laboratory": LABORATORY, "tables": TABLES, "curves": CURVES, "exact": EXACT}
_TREES = {
    f"trees, {s['leaves']} leaves, optimism {s['optimism']}": partial(BoostedTrees, **s) for s in SETTINGS
}
_KALMAN = {f"{setting}, in units": setting for setting in kalman.SETTINGS}


class _Run(NamedTuple):
    task: str
    seed: int
    policy: str


@lru_cache(maxsize=1)
def _stream(name: str, seed: int) -> Stream:
    make_stream = task(name)
    assert make_stream is not None
    return make_stream(generators(seed)[0])


def regret(run: _Run) -> float:
    stream, rng = _stream(run.task, run.seed), generators(run.seed)[1]
    if run.policy in _KALMAN:
        return float(
            Payoff.of(stream, kalman.choices(stream, _KALMAN[run.policy], rng).tolist()).regret.sum()
        )
    peers: dict[str, Callable[..., Player]] = {**VW, **LIVE_VW, **LINUCB, **_TREES}
    make = peers.get(run.policy) or CONTENDERS[run.policy].make
    return float(play(stream, make(stream, rng)).regret.sum())


class _Regrets:
    """Every run is seeded, so its result is saved as it comes, and can be used again if asked for."""

    def __init__(self, mapper: Mapper, resume: bool) -> None:
        self._mapper, self._file = mapper, OUT / "regret.json"
        self._known: dict[str, float] = (
            json.loads(self._file.read_text()) if resume and self._file.exists() else {}
        )
        OUT.mkdir(exist_ok=True)

    def of(self, name: str, policies: Sequence[str], seeds: int) -> dict[str, Floats]:
        runs = [_Run(name, FIRST_SEED + i, policy) for i in range(seeds) for policy in policies]
        new = [run for run in runs if json.dumps(run) not in self._known]
        for run, result in zip(new, self._mapper(regret, new), strict=True):
            self._known[json.dumps(run)] = result
            self._file.write_text(json.dumps(self._known))
        results = np.array([self._known[json.dumps(run)] for run in runs]).reshape(seeds, len(policies))
        return dict(zip(policies, results.T, strict=True))


def _peers(name: str, with_trees: bool) -> list[str]:
    if with_trees:
        return [*_TREES, *(label for label, setting in _KALMAN.items() if not setting.drifting)]
    if name not in LIVE:
        return list(LINUCB)
    # Arms that come and go can only be learned through what they share.
    has_features = name in ("news", "catalogue")
    return [label for label, s in _KALMAN.items() if not has_features or (s.shared and not s.drifting)]


def _against_peers(
    regrets: _Regrets, tasks: Sequence[str], seeds: int, vw_seeds: int, with_trees: bool
) -> Iterator[list[object]]:
    ratios = []
    for name in tasks:
        ours, random = regrets.of(name, ["gmcp", "random"], seeds).values()
        peers = regrets.of(name, _peers(name, with_trees), seeds)
        vw = regrets.of(name, list(LIVE_VW if name in LIVE else VW), vw_seeds)
        _, best = min((each.mean(), peer) for peer, each in peers.items())
        # Each ratio is on the seeds that both have played.
        to_vw = ours[:vw_seeds].mean() / min(each.mean() for each in vw.values()) if vw_seeds else 0.0
        ratios.append(max(ours.mean() / peers[best].mean(), to_vw))
        figures = f"{ours.mean():,.0f} ± {margin(ours):,.0f}", f"{random.mean():,.0f}"
        peer = f"{peers[best].mean():,.0f} ({best.removesuffix(', in units')})"
        yield [
            name,
            *figures,
            peer,
            f"{ours.mean() / peers[best].mean():.2f}",
            f"{to_vw:.2f}" * bool(vw_seeds),
        ]
    yield ["Geometric mean, to the better of the two", "", "", "", f"{np.exp(np.log(ratios).mean()):.2f}", ""]


def _worst(regrets: _Regrets, tasks: Sequence[str], seeds: int) -> Iterator[list[object]]:
    for name in tasks:
        ours, random = regrets.of(name, ["gmcp", "random"], seeds).values()
        yield [
            name,
            *(f"{v:,.0f}" for v in (ours.mean(), np.median(ours), ours.max())),
            f"{(ours / random).max():.2f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=_SETS, default=list(_SETS))
    parser.add_argument("--tasks", nargs="+", help="only these")
    parser.add_argument("--parts", nargs="+", choices=["peers", "worst"], default=["peers", "worst"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--vw-seeds", type=int, default=2, help="it is slow, and seldom near the best; 0 leaves it out"
    )
    parser.add_argument("--worst-of", type=int, default=50)
    parser.add_argument("--resume", action="store_true", help="use the runs that the last call saved")
    options = parser.parse_args()
    with processes(None) as mapper:
        regrets = _Regrets(mapper, options.resume)
        for title in options.sets:
            tasks = [name for name in _SETS[title] if name in (options.tasks or [name]) and task(name)]
            if tasks and "peers" in options.parts:
                headers = ["Task", "gmcp", "Random play", "Best peer", "Ratio", "To VW at its best"]
                rows = _against_peers(
                    regrets, tasks, options.seeds, options.vw_seeds, title not in ("live", "laboratory")
                )
                print_table(f"{title.capitalize()}: mean regret, {options.seeds} seeds", headers, rows)
            if tasks and "worst" in options.parts:
                headers = ["Task", "Mean", "Median", "Worst", "Worst share of random play's"]
                rows = _worst(regrets, tasks, options.worst_of)
                print_table(f"{title.capitalize()}: regret over {options.worst_of} seeds", headers, rows)


if __name__ == "__main__":
    main()
