"""How long the models take to follow one correction or one erasure, at two sizes of the log."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import psycopg

from benchmarks.common import ROOT, print_table
from benchmarks.rig import Deployment, deployed

_ARMS = ["a", "b", "c"]


def _load(deployment: Deployment, name: str, size: int) -> Iterator[tuple[str, float]]:
    """Observations with ten numbers and a town. Gives their ids and rewards."""
    rng = np.random.default_rng(0)
    x, towns = rng.standard_normal((size, 10)).round(3), rng.integers(50, size=size).tolist()
    rewards = (x[np.arange(size), np.arange(size) % 3] + rng.standard_normal(size)).tolist()
    deployment.server.call("PUT", f"/experiments/{name}", {"arms": _ARMS})
    observations = (
        {
            "experiment": name,
            "observation_id": f"{name}-{i}",
            "arm": _ARMS[i % 3],
            "covariates": {"x": row, "town": f"t{towns[i]}"},
            "reward": rewards[i],
        }
        for i, row in enumerate(x.tolist())
    )
    list(deployment.batches("/feedback/batch", observations))
    return ((f"{name}-{i}", reward) for i, reward in enumerate(rewards))


def _rows(checkout: Path, size: int, turns: int) -> Iterator[list[object]]:
    with (
        deployed(workers=0, checkout=checkout) as deployment,
        psycopg.connect(deployment.env["GMCP_DATABASE_URL"], autocommit=True) as store,
    ):
        call = deployment.server.call
        logs = {"few": _load(deployment, "few", size), "many": _load(deployment, "many", 10 * size)}
        deployment.set_workers(1)

        def correct(name: str) -> None:
            id, reward = next(logs[name])
            call("POST", "/feedback", {"decision_id": id, "reward": reward + 1, "correct": True})

        def correct_and_refit(name: str) -> None:
            correct(name)
            deployment.refit(name)

        def cost(act: Callable[[str], object], name: str) -> tuple[float, int]:
            time.sleep(0.3)
            read, started = deployment.stats(name)["refits"]["rows_read"], time.perf_counter()
            act(name)
            while store.execute("SELECT 1 FROM fits WHERE wanted > served").fetchone():
                time.sleep(0.005)
            return time.perf_counter() - started, deployment.stats(name)["refits"]["rows_read"] - read

        acts: dict[str, Callable[[str], object]] = {
            "a correction": correct,
            "a correction, then `/refit`": correct_and_refit,
            "an erasure": lambda name: call("DELETE", f"/decisions/{next(logs[name])[0]}"),
        }
        for name in logs:
            deployment.refit(name)
        for work, act in acts.items():
            few, many = zip(*([cost(act, name) for name in logs] for _ in range(turns)), strict=True)
            short, long = (statistics.median(seconds for seconds, _ in side) for side in (few, many))
            yield [
                work,
                f"{short:.2f} s",
                f"{long:.2f} s",
                f"{long / short:.1f}",
                f"{max(n for _, n in many):,}",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=3_000)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--against", type=Path, help="a checkout of an earlier release, to measure as well")
    options = parser.parse_args()
    for checkout in filter(None, (ROOT, options.against)):
        print_table(
            "Until no model is stale" + ", in the release" * (checkout != ROOT),
            [
                "After",
                f"{options.samples:,} samples",
                f"{10 * options.samples:,}",
                "Ratio",
                "Rows read again",
            ],
            _rows(checkout, options.samples, options.turns),
        )


if __name__ == "__main__":
    main()
