"""Local decisions on the stream `steady`: the caller's wait, what the service pays, and what is learned."""

import argparse
import json
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random
from typing import Any

import msgspec
import numpy as np

from app.lab.simulation.live import LIVE
from app.lab.simulation.scenarios import Stream
from benchmarks import eppo
from benchmarks.common import print_table
from benchmarks.rig import Deployment, deployed, processor_seconds
from gmcp_bandit.kernel import Floats
from gmcp_client import LocalClient
from gmcp_client.policy.policy import Policy

Rows = Iterator[Sequence[object]]
# The callers make so many decisions in a row, and then rest for as many milliseconds.
_BURST, _TAUGHT, _BATCH, _SENDERS = 20, 5_000, 1_000, 2
_JSON = {"Content-Type": "application/json"}


def _steady(seed: int, size: int) -> Stream:
    return LIVE["steady"].make(np.random.default_rng(seed), size)


def _teach(deployment: Deployment, stream: Stream) -> None:
    deployment.server.call("PUT", "/experiments/default", stream.options() | {"holdout": {"share": 0.1}})
    for start in range(0, _TAUGHT, 250):
        asked = ({"covariates": user} for user in stream.covariates[start : start + 250])
        rewards = [
            {
                "decision_id": each["decision_id"],
                "reward": stream.rewards.item(t, stream.arms.index(each["arm"])),
            }
            for t, each in enumerate(deployment.batches("/decide/batch", asked), start)
        ]
        list(deployment.batches("/feedback/batch", rewards))
        deployment.refit()


def _waits(deployment: Deployment, stream: Stream) -> Rows:
    """Rewards, refits, snapshots and uploads all go on meanwhile. Eppo takes turns with ours."""
    users, url = list(stream.covariates[_TAUGHT:]), deployment.server.url
    clicks = [dict(zip(stream.arms, row, strict=True)) for row in stream.rewards[_TAUGHT:].tolist()]
    peer, waits = eppo.decider(stream.arms, users), np.zeros((2, len(users)))

    def timed(decide: Callable[[Any], Any], side: int, t: int) -> Any:
        started = time.perf_counter()
        decision = decide(users[t])
        waits[side, t] = time.perf_counter() - started
        return decision

    with tempfile.TemporaryDirectory() as spool:
        with LocalClient(url, ["default"], spool=spool, seed=0) as client:
            for start in range(0, len(users), _BURST):
                time.sleep(_BURST / 1_000)
                burst = range(start, min(start + _BURST, len(users)))
                for t in burst:
                    timed(peer, 0, t)
                for t, decision in [(t, timed(client.decide, 1, t)) for t in burst]:
                    assert decision.local
                    client.feedback(decision, clicks[t][decision.arm])
        job = json.dumps({"url": url, "spool": spool, "users": users, "clicks": clicks, "burst": _BURST})
        node = subprocess.check_output(["node", Path(__file__).with_suffix(".js")], input=job.encode())
    sides: dict[str, Floats] = {
        "Eppo's SDK": waits[0],
        "Python": waits[1],
        "Node": np.array(json.loads(node)),
    }
    for name, own in sides.items():
        ratios = (f"{np.median(own) / np.median(other):.2f}" for other in waits)
        yield [name, *(f"{1e6 * wait:,.0f} µs" for wait in np.quantile(own, [0.5, 0.99])), *ratios]


def _intake(deployment: Deployment, stream: Stream, turns: int = 5) -> Rows:
    server, users, rng = deployment.server, stream.covariates[: 10 * _BATCH], Random(0)
    policy, batches = (
        Policy(server.call("GET", "/experiments/default/snapshot")),
        range(0, len(users), _BATCH),
    )

    def logged(user: Any) -> dict[str, Any]:
        id = f"{policy.snapshot['id_prefix']}{time.time_ns():x}"
        own = {"decision_id": id, "time": time.time(), "model_version": policy.snapshot["model_version"]}
        return own | {"covariates": user, "choices": policy.decide({"covariates": user}, rng.random)}

    def rate(path: str, field: str, item: Callable[[Any], object], **rest: object) -> float:
        bodies = [
            msgspec.json.encode({field: list(map(item, users[k : k + _BATCH])), **rest}) for k in batches
        ]
        before, started = deployment.stats()["decisions"], time.perf_counter()
        with ThreadPoolExecutor(_SENDERS) as pool:
            list(pool.map(lambda body: server.http.post(path, content=body, headers=_JSON), bodies))
        seconds = time.perf_counter() - started
        assert deployment.stats()["decisions"] == before + len(users)
        return len(users) / seconds

    pairs = [
        (
            rate("/decide/batch", "requests", lambda user: {"covariates": user}),
            rate("/experiments/default/decisions", "decisions", logged, basis=policy.snapshot["basis"]),
        )
        for _ in range(turns)
    ]
    rates = (f"{statistics.median(side):,.0f}" for side in zip(*pairs, strict=True))
    yield [*rates, f"{statistics.median(uploaded / asked for asked, uploaded in pairs):.2f}"]


def _following(deployment: Deployment) -> Rows:
    server, path = deployment.server, "/experiments/default/snapshot"
    deployment.refit()
    whole = server.http.get(path)
    known, before = {"If-None-Match": whole.headers["etag"]}, processor_seconds(server.popen.pid)
    for k in range(polls := 5_000):
        assert (
            server.http.get(path, headers=known | {"X-Gmcp-Client": f"c{k % 1_000} 0 0"}).status_code == 304
        )
    share = (processor_seconds(server.popen.pid) - before) / polls * 1_000
    delays = []
    with LocalClient(server.url, ["default"], seed=0) as client:
        for k in range(8):
            time.sleep(k / 8)
            server.call(
                "PATCH", "/experiments/default", {"holdout": {"share": 1, "arm": (arm := f"arm-{k % 2 + 1}")}}
            )
            started = time.perf_counter()
            while {client.decide({}).arm for _ in range(5)} != {arm}:
                time.sleep(0.01)
            delays.append(time.perf_counter() - started)
    yield [f"{share:.0%}", f"{whole.num_bytes_downloaded / 1_000:.0f} kB", f"{max(delays):.1f} s"]


def _regret(deployment: Deployment, seeds: int, size: int, rate: float) -> Rows:
    """Each seed has two experiments, and all run at once, so that both sides share the worker alike."""
    streams, regrets = [_steady(seed, size) for seed in range(seeds)], np.zeros((2, seeds))
    for side in ("asked", "local"):
        for k, stream in enumerate(streams):
            deployment.server.call("PUT", f"/experiments/{side}{k}", stream.options())

    def reward(side: int, k: int, t: int, arm: str) -> float:
        means, place = streams[k].means[t], streams[k].arms.index(arm)
        regrets[side, k] += means.max() - means[place]
        return streams[k].rewards.item(t, place)

    with LocalClient(deployment.server.url, [f"local{k}" for k in range(seeds)], seed=0) as client:
        started = time.perf_counter()
        for t in range(size):
            time.sleep(max(started + t / rate - time.perf_counter(), 0))
            asked = (
                {"experiment": f"asked{k}", "covariates": s.covariates[t]} for k, s in enumerate(streams)
            )
            rewards = [
                {"decision_id": each["decision_id"], "reward": reward(0, k, t, each["arm"])}
                for k, each in enumerate(deployment.batches("/decide/batch", asked))
            ]
            list(deployment.batches("/feedback/batch", rewards))
            for k, stream in enumerate(streams):
                decision = client.decide(stream.covariates[t], experiment=f"local{k}")
                client.feedback(decision, reward(1, k, t, decision.arm))
        reached = size / (time.perf_counter() - started)
    error = 2 * np.std(regrets[1] - regrets[0], ddof=1) / np.sqrt(seeds) / regrets[0].mean()
    ratio = f"{regrets[1].mean() / regrets[0].mean():.2f} ± {error:.2f}"
    yield [f"{reached:.0f}", *(f"{side.mean():.0f}" for side in regrets), ratio]


def main() -> None:
    parts = ["wait", "intake", "following", "regret"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--embedded", action="store_true")
    parser.add_argument("--seeds", type=int, default=12)
    options = parser.parse_args()
    with deployed(options.embedded) as deployment:
        _teach(deployment, stream := _steady(0, 3 * _TAUGHT))
        if "wait" in options.parts:
            headers = ["", "Median", "p99", "Over Eppo's", "Over ours in Python"]
            print_table("The caller's wait, with a spool", headers, _waits(deployment, stream))
        if "intake" in options.parts:
            headers = ["/decide/batch", "By upload", "Ratio"]
            print_table("Decisions taken in a second", headers, _intake(deployment, stream))
        if "following" in options.parts:
            headers = ["Of a core, for 1,000 idle clients", "A whole snapshot", "A stop arrives within"]
            print_table("Following the snapshot", headers, _following(deployment))
        if "regret" in options.parts:
            headers = ["Users a second in each", "Asking", "Local", "Ratio"]
            print_table(
                f"Regret, {options.seeds} seeds", headers, _regret(deployment, options.seeds, 4_000, 50)
            )


if __name__ == "__main__":
    main()
