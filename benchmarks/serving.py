"""Requests per second beside a bare FastAPI route, latency, and the cost of a long log."""

import argparse
import os
import signal
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import uvloop

from benchmarks.common import ROOT, print_table
from benchmarks.rig import CONNECTIONS, Deployment, deployed, paced, saturate
from tests.harness.backends import free_port
from tests.harness.processes import Process

_BATCH, _STEADY_CALLERS = 100, 16
_STORES = ["postgres", "embedded"]
_ARMS = ["a", "b", "c"]
_USERS = np.random.default_rng(0).standard_normal((1_000, 100)).round(6).tolist()
_DECIDES = [{"covariates": user} for user in _USERS]


def _rewards(deployment: Deployment, number: int) -> Iterator[dict[str, Any]]:
    """Feedback for that many new decisions, in which each arm follows its own covariate."""
    noise = np.random.default_rng(1).standard_normal(number).tolist()
    decisions = deployment.batches("/decide/batch", (_DECIDES[i % len(_DECIDES)] for i in range(number)))
    for i, decision in enumerate(decisions):
        yield {
            "decision_id": decision["decision_id"],
            "reward": _USERS[i % len(_USERS)][_ARMS.index(decision["arm"])] + noise[i],
        }


def _batched(requests: list[dict[str, Any]]) -> list[object]:
    return [{"requests": requests[start : start + _BATCH]} for start in range(0, len(requests), _BATCH)]


def _fresh_experiment(deployment: Deployment) -> None:
    deployment.server.http.delete("/experiments/default")
    deployment.server.call("PUT", "/experiments/default", {"arms": _ARMS})
    list(deployment.batches("/feedback/batch", list(_rewards(deployment, 3_000))))
    deployment.refit()


def _spread(ratios: Sequence[float]) -> str:
    low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    return f"{middle:.2f} ({low:.2f} to {high:.2f})"


def _rates(
    embedded: bool, with_batches: bool, seconds: int, turns: int, checkout: Path
) -> Iterator[list[object]]:
    port = free_port()
    bare = [sys.executable, "-m", "uvicorn", "benchmarks.bare:app", "--port", port, "--no-access-log"]
    with deployed(embedded, checkout=checkout) as deployment, Process(bare, cwd=ROOT) as peer:
        peer.await_line("Uvicorn running")
        _fresh_experiment(deployment)
        peer_rates: list[float] = []

        def measure(path: str, requests: Callable[[], list[dict[str, Any]]]) -> list[object]:
            """Each turn lies between two of the peer, so that a noisy neighbour slows both alike."""
            single, ratios, size = path.removesuffix("/batch"), [], _BATCH if "batch" in path else 1
            for _ in range(turns):
                bodies = requests()
                before = saturate(f"http://127.0.0.1:{port}", single, bodies[:1_000], seconds)
                rate = size * saturate(
                    deployment.server.url, path, _batched(bodies) if size > 1 else bodies, seconds
                )
                rate *= seconds / (seconds + _time_to_settle(deployment))
                assert not deployment.stats()["feedback"]["duplicate"], "the decisions ran out"
                if single == "/feedback":
                    _fresh_experiment(deployment)
                peer_rates.extend(
                    [before, saturate(f"http://127.0.0.1:{port}", single, bodies[:1_000], seconds)]
                )
                ratios.append(rate / statistics.mean(peer_rates[-2:]))
            return [f"`{path}`", _spread(ratios), f"{statistics.median(peer_rates[-2 * turns :]):,.0f}"]

        def rewards(most: float) -> Callable[[], list[dict[str, Any]]]:
            return lambda: list(_rewards(deployment, int(most * seconds * max(peer_rates))))

        yield measure("/decide", lambda: _DECIDES)
        yield measure("/feedback", rewards(1.5))
        if with_batches:
            yield measure("/decide/batch", lambda: _DECIDES)
            yield measure("/feedback/batch", rewards(5))


def _time_to_settle(deployment: Deployment) -> float:
    """What the next reader waits for rewards that were answered, and are not in the totals yet."""
    times = [time.perf_counter()]
    for _ in range(2):
        deployment.server.call("GET", "/experiments/default")
        times.append(time.perf_counter())
    return max(times[1] - times[0] - (times[2] - times[1]), 0)


def _time_to_a_new_model(deployment: Deployment) -> float:
    server, delays = deployment.server, []
    for reward in list(_rewards(deployment, 15)):
        time.sleep(0.3)
        version, started = server.call("POST", "/decide", _DECIDES[0])["model_version"], time.perf_counter()
        server.call("POST", "/feedback", reward)
        while server.call("POST", "/decide", _DECIDES[0])["model_version"] == version:
            time.sleep(0.003)
        delays.append(time.perf_counter() - started)
    return statistics.median(delays)


@contextmanager
def _without_fits(deployment: Deployment) -> Iterator[None]:
    # So that it is not stopped while it holds a lock.
    time.sleep(1.2)
    os.kill(refitter := deployment.refitter(), signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(refitter, signal.SIGCONT)


@contextmanager
def _without_new_policies(deployment: Deployment) -> Iterator[None]:
    version = deployment.stats()["model_version"]
    deployment.server.call("PUT", "/experiments/default/pin", {"version": version})
    yield
    deployment.server.call("DELETE", "/experiments/default/pin")


def _latency(embedded: bool, seconds: int, turns: int, checkout: Path) -> Iterator[list[object]]:
    """Each of the three loads adds one cause of delay to the last: rewards, fits, and new policies."""
    with deployed(embedded, checkout=checkout) as deployment:
        _fresh_experiment(deployment)
        server, delay = deployment.server, _time_to_a_new_model(deployment)
        half = statistics.median(saturate(server.url, "/decide", _DECIDES, seconds) for _ in range(3)) / 2
        port, number = server.http.base_url.port or 0, int(half * seconds * 3 / 10)
        decisions: list[tuple[str, object]] = [
            ("/decide", _DECIDES[i % len(_DECIDES)]) for i in range(10 * number)
        ]
        for rate, callers in ((None, _STEADY_CALLERS), (half, CONNECTIONS)):
            figures = []
            for _ in range(turns):
                deployment.refit()
                quiet = np.quantile(uvloop.run(paced(port, decisions, rate, callers)), [0.5, 0.99])
                tails = []
                for setting in (_without_fits, _without_new_policies, nullcontext):
                    mixed = decisions.copy()
                    mixed[::10] = [("/feedback", reward) for reward in _rewards(deployment, number)]
                    deployment.refit()
                    with setting(deployment):
                        busy = uvloop.run(paced(port, mixed, rate, callers)).reshape(-1, 10)[:, 1:]
                    tails.append(np.quantile(busy, 0.99))
                figures.append([*quiet, np.median(busy), tails[-1], *(tails / quiet[1])])
            *times, rewards, fits, everything = np.transpose(figures)
            yield [
                "embedded" if embedded else "Postgres",
                f"{rate:,.0f} a second" if rate else f"{callers} callers",
                *(f"{1e3 * np.median(each):.1f}" for each in times),
                *map(_spread, (rewards, fits, everything)),
                f"{delay * 1e3:.0f}",
            ]


def _long_log() -> Iterator[list[object]]:
    with deployed() as short, deployed() as long:
        for deployment, size in ((short, 10_000), (long, 1_000_000)):
            _fresh_experiment(deployment)
            rewards = list(islice(_rewards(deployment, size - 3_000), 0, None, 10))
            list(deployment.batches("/feedback/batch", rewards))
            deployment.refit()
            deployment.sql("CHECKPOINT")
        for method, path, body in (
            ("POST", "/decide", _DECIDES[0]),
            ("GET", "/experiments/default/stats", None),
            ("GET", "/metrics", None),
        ):
            times = np.zeros((300, 2))
            for turn, side in np.ndindex(times.shape):
                started = time.perf_counter()
                (short, long)[side].server.http.request(method, path, json=body).raise_for_status()
                times[turn, side] = time.perf_counter() - started
            few, many = np.median(times, axis=0)
            yield [
                f"`/{path.rpartition('/')[2]}`",
                f"{few * 1e3:.1f} ms",
                f"{many * 1e3:.1f} ms",
                f"{many / few:.2f}×",
            ]


def main() -> None:
    parts = [*_STORES, "latency", "long-log"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seconds", type=int, default=1, help="of a turn at saturation")
    parser.add_argument("--stores", nargs="+", choices=_STORES, default=_STORES, help="for the latency")
    parser.add_argument("--batches", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--turns", type=int, default=7)
    parser.add_argument(
        "--checkout", type=Path, default=ROOT, help="that of an earlier release, to measure it instead"
    )
    options = parser.parse_args()
    setting = options.seconds, options.turns, options.checkout
    for store in _STORES:
        if store in options.parts:
            headers = ["Route", "Items/s over the bare route's requests/s", "The bare route's"]
            print_table(
                f"Saturation, {store}", headers, _rates(store == "embedded", options.batches, *setting)
            )
    if "latency" in options.parts:
        headers = ["Store", "Load", "p50 without", "p99 without", "p50 with", "p99 with"]
        ratios = ["p99 over without: rewards alone", "and fits", "and new policies"]
        print_table(
            "Decisions, in ms: without rewards, and with one request in ten a reward",
            [*headers, *ratios, "Reward to new model, idle"],
            (row for store in options.stores for row in _latency(store == "embedded", *setting)),
        )
    if "long-log" in options.parts:
        print_table(
            "Median time, by decisions logged", ["Route", "10,000", "1,000,000", "Ratio"], _long_log()
        )


if __name__ == "__main__":
    main()
