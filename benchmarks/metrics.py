"""What three further metrics cost in a decision's time and a worker's memory; and what two limits add."""

import argparse
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.common import print_table
from benchmarks.rig import Deployment, deployed, memory, saturate

_ARMS = ["a", "b", "c"]
_NAMES = ["click", "refund", "unsubscribed"]
_WINDOW = {"window_seconds": 86_400, "default": 0}
_USERS: dict[str, Callable[[np.random.Generator], Any]] = {
    "10 numbers": lambda rng: rng.standard_normal(10).round(3).tolist(),
    "50 of 200,000 words": lambda rng: {f"w{j}": 1 for j in rng.integers(200_000, size=50).tolist()},
}


def _teach(deployment: Deployment, name: str, kind: str, size: int, metrics: list[str]) -> None:
    options: dict[str, object] = {"arms": _ARMS, "metrics": dict.fromkeys(metrics, _WINDOW)}
    options |= {"reward_window_seconds": _WINDOW["window_seconds"], "default_reward": 0}
    deployment.server.call("PUT", f"/experiments/{name}", options)
    rng = np.random.default_rng(0)
    values = rng.standard_normal((size, 1 + len(_NAMES))).tolist()
    observations = (
        {"experiment": name, "arm": _ARMS[i % 3], "covariates": _USERS[kind](rng), "reward": reward}
        | ({"metrics": dict(zip(metrics, others, strict=True))} if metrics else {})
        for i, (reward, *others) in enumerate(values)
    )
    list(deployment.batches("/feedback/batch", observations))
    deployment.refit(name)


def _limit(deployment: Deployment, name: str) -> None:
    """The values' mean is 0, so both bind."""
    limits = [{"metric": metric, "at_most": -0.05} for metric in _NAMES[1:]]
    deployment.server.call("PATCH", f"/experiments/{name}", {"guardrails": limits})
    deployment.refit(name)
    found = deployment.server.call("GET", f"/experiments/{name}/guardrails")["guardrails"]
    assert any(each["price"] for each in found)


def _decisions(embedded: bool, seconds: int, turns: int, limited: bool) -> list[object]:
    """In both experiments the reward has a window too. Pricing goes on meanwhile, and is part of the cost."""
    rng = np.random.default_rng(1)
    users = [_USERS["10 numbers"](rng) for _ in range(1_000)]
    with deployed(embedded) as deployment:
        for name, metrics in (("without", _NAMES if limited else []), ("with", _NAMES)):
            _teach(deployment, name, "10 numbers", 600, metrics)
        if limited:
            _limit(deployment, "with")

        def rate(name: str) -> float:
            bodies = ({"experiment": name, "covariates": user} for user in users)
            return saturate(deployment.server.url, "/decide", bodies, seconds)

        # Each turn lies between two without, so that a noisy neighbour slows both alike.
        rates = [rate("with" if k % 2 else "without") for k in range(2 * turns + 1)]
    ratios = [statistics.mean((rates[k - 1], rates[k + 1])) / rates[k] for k in range(1, len(rates), 2)]
    spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    return ["embedded" if embedded else "postgres", f"{statistics.median(rates[::2]):,.0f}", spread]


def _memory(embedded: bool, kind: str, size: int) -> list[object]:
    """Each side has a process of its own."""
    sides = []
    for metrics in ([], _NAMES):
        with deployed(embedded) as deployment:
            _teach(deployment, "shop", kind, size, metrics)
            sides.append([memory(deployment.refitter(), which) for which in ("VmRSS", "VmHWM")])
    pairs = (f"{more:,.0f} / {less:,.0f} = {more / less:.2f}" for less, more in zip(*sides, strict=True))
    return ["embedded" if embedded else "postgres", f"{size:,} of {kind}", *pairs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["decisions", "limits", "memory"])
    parser.add_argument("--store", choices=["postgres", "embedded"])
    parser.add_argument("--samples", type=int, default=20_000, help="of numbers; a quarter as many of words")
    parser.add_argument("--seconds", type=int, default=2)
    parser.add_argument("--turns", type=int, default=5)
    options = parser.parse_args()
    stores = [options.store == "embedded"] if options.store else [False, True]
    costs = {"decisions": ("three metrics", 1.1), "limits": ("two limits", 2)}
    for part, (what, target) in costs.items():
        if options.only in (None, part):
            print_table(
                f"The cost of a decision with {what} over that without (target: {target})",
                ["Store", "Decisions a second without", "Ratio"],
                (_decisions(each, options.seconds, options.turns, part == "limits") for each in stores),
            )
    if options.only in (None, "memory"):
        sizes = dict(zip(_USERS, (options.samples, options.samples // 4), strict=True))
        print_table(
            "The refitting process's MiB with three metrics over those without (target: 1.5)",
            ["Store", "Samples", "At the end", "At the peak"],
            (_memory(embedded, kind, size) for embedded in stores for kind, size in sizes.items()),
        )


if __name__ == "__main__":
    main()
