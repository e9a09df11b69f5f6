"""The running service's regret beside `Bandit`'s, on the same streams."""

import argparse
from collections.abc import Iterator

import numpy as np

from app.lab import traffic
from app.lab.simulation.players import Gmcp
from app.lab.simulation.trials import Payoff, generators, margin, play
from benchmarks.common import print_table
from benchmarks.rig import deployed
from benchmarks.tasks import FIRST_SEED, task

# Users per request. Nothing waits for a refit: the worker keeps up as best it can.
_BATCHES = {"warfarin": 4, "search-ads": 25}


def _rows(tasks: list[str], seeds: int) -> Iterator[list[object]]:
    with deployed() as deployment:
        for name in tasks:
            if (make_stream := task(name)) is None:
                continue
            regrets = np.zeros((seeds, 2))
            for i in range(seeds):
                for_stream, for_policy = generators(FIRST_SEED + i)
                stream, experiment = make_stream(for_stream), f"{name}-{i}"
                deployment.server.call(
                    "PUT",
                    f"/experiments/{experiment}",
                    {"arms": stream.arm_options(), "family": stream.family},
                )
                arms = [
                    arm
                    for chosen in traffic.play(deployment.server.http, experiment, stream, _BATCHES[name])
                    for arm in chosen.arms
                ]
                deployment.server.call("DELETE", f"/experiments/{experiment}")
                regrets[i] = (
                    Payoff.of(stream, arms).regret.sum(),
                    play(stream, Gmcp(stream, for_policy)).regret.sum(),
                )
            columns = (*regrets.T, regrets[:, 0] - regrets[:, 1])
            means = (f"{column.mean():,.0f} ± {margin(column):,.0f}" for column in columns)
            yield [name, *means, ", ".join(f"{worst:,.0f}" for worst in regrets.max(0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--tasks", nargs="+", choices=_BATCHES, default=list(_BATCHES))
    options = parser.parse_args()
    print_table(
        f"Mean regret with 95% intervals, {options.seeds} seeds",
        ["Task", "Service", "`Bandit`", "Difference", "Worst of each"],
        _rows(options.tasks, options.seeds),
    )


if __name__ == "__main__":
    main()
