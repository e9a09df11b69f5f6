"""Requests per second beside a bare FastAPI route, latency, and the cost of a long log."""

import argparse
import statistics
import sys
import time
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import uvloop

from benchmarks.common import ROOT, print_table
from benchmarks.rig import Deployment, deployed, paced, saturate
from tests.harness.backends import free_port
from tests.harness.processes import Process

_BATCH = 100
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


def _rates(embedded: bool, seconds: int) -> Iterator[list[object]]:
    port = free_port()
    bare = [sys.executable, "-m", "uvicorn", "benchmarks.bare:app", "--port", port, "--no-access-log"]
    with deployed(embedded) as deployment, Process(bare, cwd=ROOT) as peer:
        peer.await_line("Uvicorn running")
        _fresh_experiment(deployment)
        url, peer_url = deployment.server.url, f"http://127.0.0.1:{port}"

        def feedback(path: str, per_request: int, most: float) -> float:
            rewards = list(_rewards(deployment, int(most * seconds)))
            rate = (
                saturate(url, path, _batched(rewards) if per_request > 1 else rewards, seconds) * per_request
            )
            assert not deployment.stats()["feedback"]["duplicate"], "the decisions ran out"
            deployment.refit()
            return rate

        deployment.server.call("PUT", "/experiments/new", {"arms": _ARMS})
        without_models = [body | {"experiment": "new"} for body in _DECIDES]
        a_reward = list(_rewards(deployment, 1))
        # In turns, so that a noisy neighbour slows all alike.
        turns: list[dict[str, float]] = []
        for _ in range(3):
            rates = {"bare `/decide`": saturate(peer_url, "/decide", _DECIDES, seconds)}
            rates["`/decide`"] = saturate(url, "/decide", _DECIDES, seconds)
            rates["`/decide`, no models yet"] = saturate(url, "/decide", without_models, seconds)
            rates["`/decide/batch`"] = _BATCH * saturate(url, "/decide/batch", _batched(_DECIDES), seconds)
            rates["bare `/feedback`"] = saturate(peer_url, "/feedback", a_reward, seconds)
            bare_rate = max(
                rate for turn in (*turns, rates) for route, rate in turn.items() if "bare" in route
            )
            rates["`/feedback`"] = feedback("/feedback", 1, 1.5 * bare_rate)
            rates["`/feedback/batch`"] = feedback("/feedback/batch", _BATCH, 8 * bare_rate)
            turns.append(rates)
    for route in turns[0]:
        against = "bare `/decide`" if "decide" in route else "bare `/feedback`"
        low, middle, high = sorted(turn[route] / turn[against] for turn in turns)
        ratio = "" if route == against else f"{middle:.2f} ({low:.2f} to {high:.2f})"
        yield [route, f"{statistics.median(turn[route] for turn in turns):,.0f}", ratio]


def _latencies(seconds: int) -> Iterator[list[object]]:
    for embedded in (False, True):
        with deployed(embedded) as deployment:
            _fresh_experiment(deployment)
            server, delays = deployment.server, []
            for reward in list(_rewards(deployment, 30)):
                version = server.call("POST", "/decide", _DECIDES[0])["model_version"]
                time.sleep(0.3)
                started = time.perf_counter()
                server.call("POST", "/feedback", reward)
                while server.call("POST", "/decide", _DECIDES[0])["model_version"] == version:
                    time.sleep(0.003)
                delays.append(time.perf_counter() - started)
            rate = saturate(server.url, "/decide", _DECIDES, seconds) / 2
            rewards = _rewards(deployment, number := int(rate * seconds * 2 / 10))
            requests: list[tuple[str, object]] = []
            for i, reward in enumerate(rewards):
                requests += [
                    ("/feedback", reward),
                    *(("/decide", _DECIDES[(9 * i + j) % len(_DECIDES)]) for j in range(9)),
                ]
            port = server.http.base_url.port or 0
            lone = np.median(uvloop.run(paced(port, [("/decide", body) for body in _DECIDES[:200]], 100)))
            decisions = [("/decide", _DECIDES[i % len(_DECIDES)]) for i in range(int(rate * seconds))]
            unrewarded = np.quantile(uvloop.run(paced(port, decisions, rate)), [0.5, 0.99]) / lone
            refits = deployment.stats()["refits"]["count"]
            latencies = uvloop.run(paced(port, requests, rate)).reshape(number, 10)[:, 1:]
            yield [
                "embedded" if embedded else "Postgres and Redis",
                f"{rate:,.0f}",
                deployment.stats()["refits"]["count"] - refits,
                f"{lone * 1e3:.1f} ms",
                *(f"{value / lone:.1f}×" for value in np.quantile(latencies, [0.5, 0.99])),
                ", ".join(f"{value:.1f}×" for value in unrewarded),
                f"{statistics.median(delays) * 1e3:.0f} ms",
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
    parts = ["postgres", "embedded", "latency", "long-log"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seconds", type=int, default=3)
    options = parser.parse_args()
    for store in ("postgres", "embedded"):
        if store in options.parts:
            print_table(
                f"Saturation, {store}",
                ["Route", "Items/s", "Ratio to the bare route"],
                _rates(store == "embedded", options.seconds),
            )
    if "latency" in options.parts:
        headers = [
            "Store",
            "Requests/s",
            "Refits",
            "A lone `/decide`",
            "p50",
            "p99",
            "Both, without rewards",
            "Feedback to new model, idle",
        ]
        print_table(
            "At half of saturation, one request in ten a reward", headers, _latencies(options.seconds)
        )
    if "long-log" in options.parts:
        print_table(
            "Median time, by decisions logged", ["Route", "10,000", "1,000,000", "Ratio"], _long_log()
        )


if __name__ == "__main__":
    main()
