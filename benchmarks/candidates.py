"""Candidates, slots and many arms: what a decision costs, and regret where rewards wait."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from vowpalwabbit import Workspace

from app.lab.simulation import curved, live
from app.lab.simulation.scenarios import Stream
from app.store.engine.codec import pack, unpack_as
from benchmarks.common import print_table
from benchmarks.peers import action_line
from benchmarks.rig import deployed
from benchmarks.tasks import FIRST_SEED
from gmcp_bandit import Bandit
from gmcp_bandit.model import ArmModel
from tests.harness.processes import Server

_SEEN = np.array([1.0, 0.6, 0.3])
_WINDOW_SECONDS = 3


def _medians(*calls: Callable[[int], object], turns: int = 300) -> list[float]:
    """In ms, and in turns."""
    times = np.zeros((turns, len(calls)))
    for turn, side in np.ndindex(times.shape):
        started = time.perf_counter()
        calls[side](turn)
        times[turn, side] = time.perf_counter() - started
    return list(np.median(times, axis=0) * 1e3)


def _catalogue(size: int, steps: int = 10_000) -> list[object]:
    rng = np.random.default_rng(FIRST_SEED)
    stream = live.catalogue(rng, steps, size, 100)
    for features in stream.features:
        assert isinstance(features, dict)
        features.update(brand=f"b{rng.integers(50)}", price=round(rng.lognormal(), 2))
    bandit, peer = Bandit(**stream.options(), seed=0), Workspace("--cb_explore_adf -q sa -b 22 --quiet")

    def lines(t: int) -> list[str]:
        user = action_line("", stream.covariates[t]).replace("|a arm", "shared |s")
        return [user, *(action_line(arm["name"], arm["features"]) for arm in stream.candidates(t) or ())]

    for t in range(steps):
        decision = bandit.decide(stream.covariates[t], arms=(arms := stream.candidates(t) or []))
        bandit.feedback(decision, stream.rewards[t, [arm["name"] for arm in arms].index(decision.arm)])
    bandit.refit()
    requests = [(stream.covariates[t], stream.candidates(t), lines(t)) for t in range(300)]
    ours, theirs = _medians(
        lambda t: bandit.decide(requests[t][0], arms=requests[t][1]), lambda t: peer.predict(requests[t][2])
    )
    held = bandit._tracks.reward.schedule.trainer.shared.samples.nbytes
    return [
        f"{size:,}",
        f"{ours:.2f} ms",
        f"{theirs:.2f} ms",
        f"{ours / theirs:.2f}",
        f"{held / 2**20:.1f} MiB",
    ]


def _many_arms() -> Iterator[list[object]]:
    def decide(bandit: Bandit, t: int) -> object:
        return bandit.decide(users[t], ["0", "1"])

    def publish(bandit: Bandit, t: int) -> None:
        """What an API process does with a new model, once it has fetched it."""
        bandit._tracks.reward.schedule.models["0"] = unpack_as(
            ArmModel, pack(bandit._tracks.reward.schedule.models["0"])
        )
        bandit._renew_policy()

    rng, bandits = np.random.default_rng(FIRST_SEED), []
    users: list[dict[str, Any]] = [{"x": rng.normal(), "city": f"c{rng.integers(5)}"} for _ in range(300)]
    for count in (10, 2_000):
        bandits.append(bandit := Bandit([str(arm) for arm in range(count)], seed=0))
        for t in range(10 * count + 300):
            bandit.observe(users[t % 300], str(t % count), users[t % 300]["x"] * (t % 2) + rng.normal())
        bandit.refit()
    for label, work in (("Deciding between two", decide), ("Taking up one's new model", publish)):
        few, many = _medians(*(partial(work, bandit) for bandit in bandits))
        yield [label, f"{few:.3f} ms", f"{many:.3f} ms", f"{many / few:.2f}"]


def _slots(seed: int) -> float:
    stream = curved.played("news", None, rng := np.random.default_rng(seed))
    bandit, earned = Bandit(**stream.options(), seed=rng), 0.0
    for t in range(len(stream)):
        names = [arm["name"] for arm in stream.candidates(t) or ()]
        page = bandit.rank(stream.covariates[t], len(_SEEN), arms=stream.candidates(t))
        for decision, seen in zip(page, _SEEN, strict=True):
            earned += seen * stream.means[t, place := names.index(decision.arm)]
            bandit.feedback(decision, stream.rewards[t, place] * (rng.random() < seen))
    best = (-np.sort(-stream.means)[:, : len(_SEEN)] @ _SEEN).sum()
    return float((best - earned) / (best - stream.means.mean(1).sum() * _SEEN.sum()))


def _banners(seed: int) -> float:
    """Only clicks are posted. The next 1,000 decisions come once the last window has closed."""
    stream: Stream = live.crowd(np.random.default_rng(seed), 15_000, 30, 0.14, 0.04)
    with deployed() as deployment, Server("--seed", seed, env=deployment.env) as second:
        window = {"reward_window_seconds": _WINDOW_SECONDS, "default_reward": 0}
        deployment.server.call("PUT", "/experiments/default", stream.options() | window)
        chosen: list[int] = []
        pending = []
        for t in range(0, len(stream), 20):
            server = (deployment.server, second)[t // 20 % 2]
            decisions = server.call("POST", "/decide/batch", {"requests": [{"covariates": {}}] * 20})[
                "results"
            ]
            chosen += [stream.arms.index(decision["arm"]) for decision in decisions]
            for k, decision in enumerate(decisions, t):
                if stream.rewards[k, chosen[k]]:
                    pending.append({"decision_id": decision["decision_id"], "reward": 1})
            if len(chosen) % stream.batch == 0:
                server.call("POST", "/feedback/batch", {"requests": pending})
                pending.clear()
                time.sleep(_WINDOW_SECONDS + 2)
    gaps = stream.means[0].max() - stream.means[0]
    return float(gaps[chosen].mean() / gaps.mean())


def _regrets(seeds: int) -> Iterator[list[object]]:
    for name, run in (("`news` in three slots", _slots), ("30 banners, on two API processes", _banners)):
        ratios = [run(seed) for seed in range(FIRST_SEED, FIRST_SEED + seeds)]
        yield [name, f"{np.mean(ratios):.2f}", f"{max(ratios):.2f}"]


def main() -> None:
    parts = ["compute", "regret"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    if "compute" in options.parts:
        headers = ["Catalogue", "gmcp", "VW's predict", "Ratio", "Samples held"]
        print_table("A decision among 100 candidates", headers, map(_catalogue, (10_000, 100_000)))
        print_table("By the number of arms", ["Work", "Of 10", "Of 2,000", "Ratio"], _many_arms())
    if "regret" in options.parts:
        print_table("Regret, over random play's", ["Task", "Mean", "Worst"], _regrets(options.seeds))


if __name__ == "__main__":
    main()
