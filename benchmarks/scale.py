"""Tencent's size and a marketplace, simulated, through the real service; and a million-row import."""

import argparse
import csv
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from app.cli.settings import Settings
from app.cli.wiring import reading
from app.lab import traffic
from app.lab.simulation import scenarios
from app.lab.simulation.trials import Payoff
from app.service.experiments.catalog import Catalog
from benchmarks.common import ROOT, print_table
from benchmarks.rig import Deployment, deployed, peak_memory
from gmcp_bandit.data.features import encode
from gmcp_bandit.policy.policy import Request
from gmcp_bandit.policy.policy import decide as decide_from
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
        revenue = Payoff.of(stream, arms).reward.mean(), expected.mean(), expected.max(1).mean()
        yield ["Revenue per impression: ours, random, oracle", ", ".join(f"{value:.4f}" for value in revenue)]
        yield [
            "Peak memory: API; worker",
            f"{peak_memory(deployment.server):,.0f} MiB; {_memory(deployment)}",
        ]
        yield ["Storage per rewarded decision", f"{deployment.sql(_LOG_BYTES) / len(stream):.0f} bytes"]


def _shoppers(rng: np.random.Generator, count: int) -> tuple[Any, list[dict[str, Any]]]:
    ranks = np.exp(rng.uniform(0, math.log(_SPACE + 1), (count, _PER_USER))).astype(int)
    return ranks, [{"tag": list(map(str, row))} for row in ranks.tolist()]


def _marketplace(samples: int, checkout: Path) -> Iterator[list[object]]:
    rng = np.random.default_rng(0)
    liked = np.array([rng.choice(50, 5, replace=False) + 1 for _ in range(_ARMS)])
    with deployed(workers=0, checkout=checkout) as deployment:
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
        started = time.perf_counter()
        deployment.set_workers(2)
        deployment.refit()
        yield ["Every arm from cold, two workers", f"{time.perf_counter() - started:.0f} s"]
        yield ["Peak memory of the workers", _memory(deployment)]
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
        if checkout != ROOT:
            return
        deployment.stop_workers()
        with reading(Settings(deployment.env["GMCP_DATABASE_URL"])) as context:
            policy, times = Catalog(context).load("default").policy, []
        for user in _shoppers(rng, 2_000)[1]:
            started = time.perf_counter()
            decide_from(policy.snapshot, Request(encode(user)), rng.random)
            times.append(time.perf_counter() - started)
        yield [
            "Compute per decision: median, p99",
            ", ".join(f"{value * 1e3:.2f} ms" for value in np.quantile(times, [0.5, 0.99])),
        ]


def _log(path: Path, rows: int) -> Path:
    rng = np.random.default_rng(0)
    with path.open("w", newline="") as file:
        csv.writer(file).writerow(["arm", "reward", "age", "city", "spend"])
        columns = [rng.integers(high, size=rows).tolist() for high in (3, 2, 90, 500, 9_999)]
        csv.writer(file).writerows(
            (f"arm-{a}", r, age, f"c{c}", s / 100) for a, r, age, c, s in zip(*columns, strict=True)
        )
    return path


def _import(
    rows: int, checkout: Path, env: dict[str, str] | None = None, meanwhile: Callable[[], None] = lambda: None
) -> str:
    with tempfile.TemporaryDirectory() as folder:
        command = [
            *GMCP,
            "import",
            _log(Path(folder) / "log.csv", rows),
            "--arm",
            "arm",
            "--reward",
            "reward",
        ]
        started, peak = time.perf_counter(), 0.0
        with Process(command, env or {"GMCP_DATA_DIR": folder}, checkout) as process:
            while process.popen.poll() is None:
                with suppress(IndexError):  # A process that has just ended has no memory.
                    peak = peak_memory(process)
                meanwhile()
                time.sleep(0.1)
            assert f"Added {rows:,}" in process.log, process.log
        return f"{time.perf_counter() - started:.0f} s, peak {peak:.0f} MiB"


def _imports(checkout: Path) -> Iterator[list[object]]:
    for rows in (100_000, 1_000_000):
        yield [f"{rows:,} rows into SQLite", _import(rows, checkout)]


def _import_while_serving(embedded: bool) -> list[object]:
    with deployed(embedded) as deployment:
        server, waits = deployment.server, list[float]()
        server.call("PUT", "/experiments/default", {"arms": ["arm-0", "arm-1", "arm-2"]})

        def decide_and_reward() -> None:
            decision = server.http.post("/decide", json={"covariates": {"age": 30}}).raise_for_status()
            body = {"decision_id": decision.json()["decision_id"], "reward": 1}
            reward = server.http.post("/feedback", json=body).raise_for_status()
            waits.extend(answer.elapsed.total_seconds() for answer in (decision, reward))

        result = _import(1_000_000, ROOT, deployment.env, decide_and_reward)
    return ["embedded" if embedded else "Postgres", f"{result}; the longest wait was {max(waits):.2f} s"]


def main() -> None:
    parts = ["tencent", "marketplace", "import", "live-import"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--samples", type=int, default=1_000_000, help="for the marketplace")
    parser.add_argument("--against", type=Path, help="a checkout of an earlier release, to measure as well")
    options = parser.parse_args()
    tables = [("tencent", ROOT, _tencent()), ("live-import", ROOT, map(_import_while_serving, (True, False)))]
    for checkout in filter(None, (ROOT, options.against)):
        subprocess.run([sys.executable, "-m", "app.bandit.warmup"], cwd=checkout, check=True)
        tables += [
            ("marketplace", checkout, _marketplace(options.samples, checkout)),
            ("import", checkout, _imports(checkout)),
        ]
    for part, checkout, rows in tables:
        if part in options.parts:
            print_table(
                part.capitalize() + " in the release" * (checkout != ROOT), ["Measure", "Result"], rows
            )


if __name__ == "__main__":
    main()
