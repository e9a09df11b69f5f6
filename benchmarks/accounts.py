"""What an audit costs a decision; and what an incremental export costs, by the log's size."""

import argparse
import statistics
import time
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from app.lab.simulation.live import LIVE
from benchmarks.common import print_table
from benchmarks.rig import Deployment, deployed, saturate
from tests.support import query

Rows = Iterator[Sequence[object]]
_STREAM = LIVE["steady"].make(np.random.default_rng(0), 2_000)


def _teach(deployment: Deployment, name: str, **options: Any) -> None:
    deployment.server.call("PUT", f"/experiments/{name}", _STREAM.options() | options)
    arms = len(_STREAM.arms)
    observations = (
        {"experiment": name, "covariates": user, "arm": _STREAM.arms[t % arms]}
        | {"reward": _STREAM.rewards.item(t, t % arms)}
        for t, user in enumerate(_STREAM.covariates)
    )
    list(deployment.batches("/feedback/batch", observations))
    deployment.refit(name)


def _costs(embedded: bool, turns: int) -> Sequence[object]:
    """The plain experiment's turn lies between the two others'."""
    with deployed(embedded) as deployment:
        for name in ("plain", "audited", "exported"):
            _teach(deployment, name, audit=name == "audited")
        _export(deployment, "exported", None)

        def rate(name: str) -> float:
            bodies = ({"experiment": name, "covariates": user} for user in _STREAM.covariates)
            return saturate(deployment.server.url, "/decide", bodies, 1)

        rates = [[rate(name) for name in ("audited", "plain", "exported")] for _ in range(turns)]
        [(size,)] = query(deployment.env, "SELECT avg(length(explanation)) FROM decisions")  # type: ignore[no-untyped-call]
    audited, exported = (statistics.median(turn[1] / turn[k] for turn in rates) for k in (0, 2))
    return ["embedded" if embedded else "Postgres", f"{audited:.2f}", f"{size:,.0f}", f"{exported:.2f}"]


def _export(deployment: Deployment, name: str, cursor: str | None) -> tuple[str, float]:
    started = time.perf_counter()
    answer = deployment.server.http.post(f"/experiments/{name}/export", json={"cursor": cursor})
    return msgspec.json.decode(answer.content.splitlines()[-1])["cursor"], time.perf_counter() - started


def _exports(embedded: bool, sizes: Sequence[int]) -> Rows:
    with deployed(embedded, workers=0) as deployment:
        deployment.server.call("PUT", "/experiments/default", _STREAM.options())

        def decide(count: int) -> list[str]:
            asked = ({"covariates": _STREAM.covariates[t % len(_STREAM)]} for t in range(count))
            return [each["decision_id"] for each in deployment.batches("/decide/batch", asked)]

        ids: list[str] = []
        for size in sizes:
            ids += decide(size - len(ids))
            (cursor, whole), seconds = _export(deployment, "default", None), []
            for _ in range(3):
                # The oldest is erased, as under retention, so the first row must be found again.
                deployment.server.call("DELETE", f"/decisions/{ids.pop(0)}")
                ids += decide(1_000)
                cursor, taken = _export(deployment, "default", cursor)
                seconds.append(taken)
            figures = f"{size:,}", f"{whole:.2f}", f"{statistics.median(seconds):.2f}"
            yield ["embedded" if embedded else "Postgres", *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 100_000])
    options = parser.parse_args()
    print_table(
        "A decision's cost over that in a plain experiment",
        ["Store", "With an audit", "Bytes of its explanation", "With an incremental export"],
        (_costs(embedded, options.turns) for embedded in (False, True)),
    )
    print_table(
        "Seconds for an export over HTTP",
        ["Store", "Decisions", "All", "After 1,000 more and an erasure"],
        (row for embedded in (False, True) for row in _exports(embedded, options.sizes)),
    )


if __name__ == "__main__":
    main()
