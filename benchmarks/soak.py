"""An hour of simulated traffic in which nothing stays, to see whether memory, tables and refits level off."""

import argparse
import math
import sqlite3
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from app.store.tables import metadata
from benchmarks.common import print_table
from benchmarks.rig import Deployment, deployed, memory, processor_seconds

_PARTS, _TOPICS, _BANNERS = 6, 5, 4
# The last two parts may exceed the two before them by so much.
_LEVEL = 1.15


class Reading(NamedTuple):
    api_memory: float
    refitting_memory: float
    rows: dict[str, int]
    megabytes: float
    refits: int
    refit_seconds: float
    processor_seconds: float
    lag: float


class Shop:
    """Each second brings new people, words and stories, and some of the people come back."""

    def __init__(self, deployment: Deployment, rate: int, retention: float) -> None:
        self._deployment, self._call, self._rate = deployment, deployment.server.call, rate
        self._rng, self._recent = np.random.default_rng(0), list[tuple[str, int]]()
        options = {
            "arms": [f"banner-{k}" for k in range(_BANNERS)],
            "open_arms": True,
            "family": "logistic",
            "holdout": {"share": 0.1},
            "reward_window_seconds": 10,
            "default_reward": 0,
            "reward_aggregation": "max",
            "retention_days": retention / 86_400,
        }
        self._call("PUT", "/experiments/default", options)

    def play(self, second: int) -> None:
        rng, oldest = self._rng, second // 300
        if second % 300 == 0 and second:
            self._call("PUT", f"/experiments/default/arms/banner-{oldest + _BANNERS - 1}", {})
            self._call("DELETE", f"/experiments/default/arms/banner-{oldest - 1}")
        arms = [
            *(f"banner-{oldest + k}" for k in range(_BANNERS)),
            *(
                {"name": f"story-{k}", "features": {"topic": f"t{k % _TOPICS}"}}
                for k in second // 10 + np.arange(6)
            ),
        ]
        units = (self._rate * second // 3 - rng.integers(self._rate * 60, size=self._rate)).tolist()
        users = [
            {
                "age": 20 + unit % 53,
                "segment": f"s{unit % _TOPICS}",
                "query": f"q{second // 6 + rng.zipf(1.5)}",
            }
            for unit in units
        ]
        requests = (
            {"covariates": user, "unit": unit, "arms": arms} for user, unit in zip(users, units, strict=True)
        )
        clicks = []
        for unit, decision in zip(units, self._deployment.batches("/decide/batch", requests), strict=True):
            kind, _, k = decision["arm"].partition("-")
            suits = int(k) % _TOPICS == unit % _TOPICS if kind == "story" else (unit % 53 > 30) == int(k) % 2
            if rng.random() < special.expit(-2.5 + 1.2 * suits + 0.6 * math.sin(second / 200 + int(k))):
                clicks.append({"unit": unit, "reward": 1, "reward_id": decision["decision_id"]})
        list(self._deployment.batches("/feedback/batch", clicks))
        self._recent = [*self._recent[-19:], (decision["decision_id"], unit)]
        self._look_after(second)

    def _look_after(self, second: int) -> None:
        """By then the window of that decision has closed."""
        id, unit = self._recent[0]
        if second % 60 == 30:
            self._call("DELETE", f"/experiments/default/units/{unit}")
            self._recent = [each for each in self._recent if each[1] != unit]
        elif second % 5 == 1:
            self._call("POST", "/feedback", {"decision_id": id, "reward": 1, "correct": True})
        elif second % 300 == 150 + 2:
            self._call("GET", "/experiments/default/findings")


def _read(deployment: Deployment) -> Reading:
    stats, refitter = deployment.stats(), deployment.refitter()
    counts = {name: f"SELECT count(*) FROM {name}" for name in metadata.tables}
    if folder := deployment.env.get("GMCP_DATA_DIR"):
        with closing(sqlite3.connect(f"file:{folder}/gmcp.sqlite3?mode=ro", uri=True)) as store:
            rows = {name: store.execute(query).fetchone()[0] for name, query in counts.items()}
        size = Path(folder, "gmcp.sqlite3").stat().st_size
    else:
        rows = {name: deployment.sql(query) for name, query in counts.items()}
        size = deployment.sql("SELECT pg_database_size(current_database())")
    assert not stats["failed_fits"], stats["arms"]
    return Reading(
        memory(deployment.server.popen.pid),
        memory(refitter),
        rows,
        size / 1e6,
        stats["refits"]["count"],
        stats["refits"]["seconds"],
        processor_seconds(refitter),
        stats["model_lag_seconds"],
    )


def _soak(embedded: bool, seconds: int, rate: int) -> list[Reading]:
    with deployed(embedded) as deployment:
        shop, started = Shop(deployment, rate, retention=seconds / _PARTS), time.monotonic()
        readings = [_read(deployment)]
        for second in range(seconds):
            time.sleep(max(0, started + second - time.monotonic()))
            shop.play(second)
            if (second + 1) % (seconds // (10 * _PARTS)) == 0:
                readings.append(_read(deployment))
                print(
                    "embedded" if embedded else "Postgres",
                    second + 1,
                    readings[-1],
                    file=sys.stderr,
                    flush=True,
                )
        assert '"level": "error"' not in "".join(
            each.log for each in (deployment.server, *deployment.workers)
        )
    return readings


def _by_part(readings: list[Reading]) -> dict[str, Any]:
    def mean(values: list[Any]) -> Any:
        return np.reshape(values[1 : 10 * _PARTS + 1], (_PARTS, -1)).mean(1)

    def growth(values: list[Any]) -> Any:
        return np.diff(values[: 10 * _PARTS + 1 : 10])

    api, refitting, rows, megabytes, refits, seconds, processor, lag = map(list, zip(*readings, strict=True))
    return {
        "API process, MiB": mean(api),
        "Refitting process, MiB": mean(refitting),
        "Store, MB": mean(megabytes),
        "Rows in all tables": mean([sum(each.values()) for each in rows]),
        "Processor time of the refitting process, s": growth(processor),
        "Mean time of a refit, ms": 1e3 * growth(seconds) / growth(refits),
        "Mean lag of the models, s": mean(lag),
    } | {f"Rows of `{name}`": mean([each[name] for each in rows]) for name in rows[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=60, choices=range(3, 1_441), metavar="3..1440")
    parser.add_argument("--rate", type=int, default=25, help="decisions a second, in each store")
    options = parser.parse_args()
    with ThreadPoolExecutor() as threads:
        stores = {
            name: threads.submit(_soak, name == "embedded", 60 * options.minutes, options.rate)
            for name in ("embedded", "Postgres")
        }
    for name, readings in stores.items():
        rows = [
            [measure, *(f"{value:,.{0 if value >= 10 else 1}f}" for value in parts), f"{ratio:.2f}"]
            for measure, parts in _by_part(readings.result()).items()
            if (ratio := parts[-2:].sum() / max(parts[-4:-2].sum(), 1e-9)) > _LEVEL or "`" not in measure
        ]
        minutes = (f"{options.minutes * (part + 1) // _PARTS} min" for part in range(_PARTS))
        print_table(
            f"{name}, with each table that still grows", ["Up to", *minutes, "Last third to middle"], rows
        )


if __name__ == "__main__":
    main()
