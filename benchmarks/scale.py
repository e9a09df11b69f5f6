"""Tencent's size and a marketplace, simulated, through the real service; and a million-row import."""

import argparse
import csv
import math
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from app.cli.settings import Settings
from app.cli.wiring import reading
from app.lab import traffic
from app.lab.simulation import scenarios
from app.lab.simulation.trials import Outcome
from app.service.catalog import Catalog
from benchmarks.common import print_table
from benchmarks.rig import Deployment, deployed, peak_memory
from gmcp_bandit.data.features import encode
from tests.harness.processes import GMCP, Process

_LOG_BYTES = "SELECT pg_total_relation_size('decisions') + pg_total_relation_size('samples')"
_ARMS, _SPACE, _PER_USER = 500, 5_000_000, 30


def _memory(deployment: Deployment) -> str:
    workers = " + ".join(f"{peak_memory(process):,.0f}" for process in deployment.workers)
    return f"{workers} MiB"


def _tencent() -> Iterator[list[object]]:
    stream = scenarios.search_ads(np.random.default_rng(0), 850_000)
    with deployed() as deployment:
        deployment.server.call(
            "PUT", "/experiments/default", {"arms": stream.arm_options(), "family": "logistic"}
        )
        started = time.perf_counter()
        arms = [
            arm
            for batch in traffic.play(deployment.server.http, "default", stream, 500)
            for arm in batch.arms
        ]
        deployment.refit()
        yield [
            "Deciding, rewarding and learning 850,000 impressions",
            f"{time.perf_counter() - started:.0f} s",
        ]
        stats, expected = deployment.stats(), stream.means * stream.values
        yield ["Distinct features; refits", f"{stats['features']:,}; {stats['refits']['count']:,}"]
        revenue = Outcome.of(stream, arms).reward.mean(), expected.mean(), expected.max(1).mean()
        yield ["Revenue per impression: ours, random, oracle", ", ".join(f"{value:.4f}" for value in revenue)]
        yield [
            "Peak memory: API; worker",
            f"{peak_memory(deployment.server):,.0f} MiB; {_memory(deployment)}",
        ]
        yield ["Storage per rewarded decision", f"{deployment.sql(_LOG_BYTES) / len(stream):.0f} bytes"]


def _shoppers(rng: np.random.Generator, count: int) -> tuple[Any, list[dict[str, Any]]]:
    ranks = np.exp(rng.uniform(0, math.log(_SPACE + 1), (count, _PER_USER))).astype(int)
    return ranks, [{"tag": list(map(str, row))} for row in ranks.tolist()]


def _marketplace(samples: int) -> Iterator[list[object]]:
    rng = np.random.default_rng(0)
    liked = np.array([rng.choice(50, 5, replace=False) + 1 for _ in range(_ARMS)])
    with deployed(workers=0) as deployment:
        options = {"arms": [str(arm) for arm in range(_ARMS)], "family": "logistic"}
        deployment.server.call("PUT", "/experiments/default", options)
        started = time.perf_counter()
        # No worker runs yet, so every decision is a random draw and R is as large as W.
        for _ in range(samples // 10_000):
            ranks, users = _shoppers(rng, 10_000)
            decisions = list(deployment.batches("/decide/batch", ({"covariates": user} for user in users)))
            tastes = liked[[int(decision["arm"]) for decision in decisions]]
            clicks = rng.random(10_000) < special.expit(
                -3.5 + (ranks[:, None] == tastes[..., None]).any(2).sum(1)
            )
            rewards = (
                {"decision_id": d["decision_id"], "reward": c}
                for d, c in zip(decisions, clicks.tolist(), strict=True)
            )
            list(deployment.batches("/feedback/batch", rewards))
        yield [f"Deciding and rewarding {samples:,} users", f"{time.perf_counter() - started:.0f} s"]
        yield ["Storage per rewarded decision", f"{deployment.sql(_LOG_BYTES) / samples:.0f} bytes"]
        for workers in (2, 1):
            if deployment.workers:
                deployment.stop_workers()
                deployment.server.call("PATCH", "/experiments/default", {"max_samples_per_arm": 400_000})
            started = time.perf_counter()
            deployment.set_workers(workers)
            deployment.refit()
            seconds = time.perf_counter() - started
            yield [
                f"Every arm from cold, {'two workers' if workers == 2 else 'one worker'}",
                f"{seconds:.0f} s, {_ARMS / seconds:.1f} arms/s; peak {_memory(deployment)}",
            ]
        stats = deployment.stats()
        found = sum(
            f"tag={tag}" in [f["name"] for f in stats["arms"][str(arm)]["top_features"]]
            for arm in range(_ARMS)
            for tag in liked[arm]
        )
        yield [
            "Distinct features; true effects among their arm's top 8",
            f"{stats['features']:,}; {found / liked.size:.0%}",
        ]
        yield ["Peak memory of the API", f"{peak_memory(deployment.server):,.0f} MiB"]
        deployment.stop_workers()
        with reading(Settings(deployment.env["GMCP_DATABASE_URL"])) as context:
            policy, times = Catalog(context).load("default").policy, []
        for user in _shoppers(rng, 2_000)[1]:
            started = time.perf_counter()
            policy.choose(encode(user), policy.roster.running, rng.random)
            times.append(time.perf_counter() - started)
        yield [
            "Compute per decision: median, p99",
            ", ".join(f"{value * 1e3:.2f} ms" for value in np.quantile(times, [0.5, 0.99])),
        ]


def _imports() -> Iterator[list[object]]:
    rng = np.random.default_rng(0)
    for rows in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            with (path := Path(folder) / "log.csv").open("w", newline="") as file:
                csv.writer(file).writerow(["arm", "reward", "age", "city", "spend"])
                columns = [rng.integers(high, size=rows).tolist() for high in (3, 2, 90, 500, 9_999)]
                csv.writer(file).writerows(
                    (f"arm-{a}", r, age, f"c{c}", s / 100) for a, r, age, c, s in zip(*columns, strict=True)
                )
            started, peak = time.perf_counter(), 0.0
            with Process(
                [*GMCP, "import", path, "--arm", "arm", "--reward", "reward", "--data-dir", folder]
            ) as process:
                while process.popen.poll() is None:
                    with suppress(IndexError):  # A process that has just ended has no memory.
                        peak = peak_memory(process)
                    time.sleep(0.1)
                assert f"Added {rows:,}" in process.log, process.log
            yield [f"{rows:,} rows", f"{time.perf_counter() - started:.0f} s, peak {peak:.0f} MiB"]


def main() -> None:
    parts = ["tencent", "marketplace", "import"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--samples", type=int, default=1_000_000, help="for the marketplace")
    options = parser.parse_args()
    for part, rows in zip(parts, (_tencent(), _marketplace(options.samples), _imports()), strict=True):
        if part in options.parts:
            print_table(part.capitalize(), ["Measure", "Result"], rows)


if __name__ == "__main__":
    main()
