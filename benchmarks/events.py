"""How fast batches of events are taken, beside `/feedback/batch`. Every rate includes the settling."""

import argparse
import gzip
import statistics
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from typing import Any, NamedTuple

import msgspec

from benchmarks.common import print_table
from benchmarks.rig import Deployment, deployed

BATCH, SENDERS = 1_000, 2
OPTIONS = {
    "arms": ["none", "coupon"],
    "holdout": {"share": 0.1, "arm": "none"},
    "reward_window_seconds": 86_400,
    "default_reward": 0,
    "reward_aggregation": "sum",
    "reward_from": {"event": "Order Completed", "property": "total"},
}


class Way(NamedTuple):
    path: str
    # Of a unit and its decision's id.
    item: Callable[[str, str], dict[str, Any]]
    is_recorded: bool = True


def event(name: str, unit: str) -> dict[str, Any]:
    """With all that the libraries put in one."""
    return {
        "type": "track",
        "event": name,
        "userId": unit,
        "anonymousId": None,
        "messageId": str(uuid.uuid4()),
        "timestamp": datetime.now(UTC).isoformat(),
        "properties": {"total": 12.5, "order_id": unit, "currency": "EUR"},
        "context": {"library": {"name": "analytics-python", "version": "2.4.0"}},
        "integrations": {},
    }


WAYS = {
    "`/feedback/batch` by decision": Way(
        "/feedback/batch", lambda _, id: {"decision_id": id, "reward": 12.5}
    ),
    "`/feedback/batch` by unit": Way(
        "/feedback/batch", lambda unit, id: {"unit": unit, "reward": 12.5, "reward_id": id}
    ),
    "events": Way("/v1/batch", lambda unit, _: event("Order Completed", unit)),
    "events that nobody names": Way("/v1/batch", lambda unit, _: event("Product Viewed", unit), False),
}


def rate(deployment: Deployment, way: Way, count: int) -> float:
    """In a new experiment, with one value for each decision."""
    server, units = deployment.server, [uuid.uuid4().hex for _ in range(count)]
    server.call("PUT", "/experiments/default", OPTIONS)
    decisions = deployment.batches("/decide/batch", ({"covariates": {"age": 31}, "unit": u} for u in units))
    items = [way.item(unit, each["decision_id"]) for unit, each in zip(units, decisions, strict=True)]
    is_events, headers = way.path == "/v1/batch", {"Content-Type": "application/json"}
    bodies = [
        msgspec.json.encode({"batch" if is_events else "requests": items[start : start + BATCH]})
        for start in range(0, count, BATCH)
    ]
    if is_events:
        bodies, headers["Content-Encoding"] = list(map(gzip.compress, bodies)), "gzip"
    started = time.perf_counter()
    with ThreadPoolExecutor(SENDERS) as pool:
        for answer in pool.map(
            lambda body: server.http.post(way.path, content=body, headers=headers), bodies
        ):
            answer.raise_for_status()
    recorded = deployment.stats()["feedback"]["recorded"]
    seconds = time.perf_counter() - started
    assert recorded == count * way.is_recorded, recorded
    server.http.delete("/experiments/default").raise_for_status()
    return count / seconds


def rows(count: int, repeats: int) -> Iterator[Sequence[object]]:
    for store in ("Postgres", "embedded"):
        with deployed(embedded=store == "embedded") as deployment:
            rounds = [[rate(deployment, way, count) for way in WAYS.values()] for _ in range(repeats)]
        rates = list(map(statistics.median, zip(*rounds, strict=True)))
        for name, own in zip(WAYS, rates, strict=True):
            yield f"{store}, {name}", f"{own:,.0f}", f"{own / rates[0]:.2f}", f"{own / rates[1]:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="values in each run")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    print_table(
        f"Batches of {BATCH:,} from {SENDERS} senders, until settled. The median of {given.repeats} runs.",
        ["", "per second", "times that by decision", "times that by unit"],
        rows(given.count, given.repeats),
    )


if __name__ == "__main__":
    main()
