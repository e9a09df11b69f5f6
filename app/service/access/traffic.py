"""Counts of HTTP requests. Each process adds its own to the store, so any of them can report all."""

import threading
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import accumulate

from app.service.context import Context
from app.store.totals import tallies
from gmcp_bandit.errors import UnavailableError

BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, float("inf"))


@dataclass
class RouteTraffic:
    statuses: dict[str, int] = field(default_factory=dict)
    buckets: list[int] = field(default_factory=lambda: [0] * len(BOUNDS))
    seconds: float = 0.0

    def cumulative(self) -> list[tuple[float, int]]:
        return list(zip(BOUNDS, accumulate(self.buckets), strict=True))

    def quantile_bound(self, share: float) -> float | None:
        """The bucket's bound within which that share of the requests was answered."""
        total = sum(self.buckets)
        return (
            next(min(bound, BOUNDS[-2]) for bound, count in self.cumulative() if count >= share * total)
            if total
            else None
        )


class Traffic:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._lock = threading.Lock()
        self._flushing = threading.Lock()
        self._unsaved: defaultdict[tuple[str, int, int], list[float]] = defaultdict(lambda: [0, 0.0])

    def count(self, route: str, status: int, seconds: float) -> None:
        with self._lock:
            cell = self._unsaved[route, status, bisect_left(BOUNDS, seconds)]
            cell[0] += 1
            cell[1] += seconds

    def save(self) -> None:
        """If the store cannot take them, the counts are kept for the next call."""
        with self._flushing:
            with self._lock:
                taken = {key: tuple(cell) for key, cell in self._unsaved.items() if cell[0]}
            if not taken:
                return
            amounts = tallies.changes()
            for (route, status, bucket), (count, seconds) in taken.items():
                amounts[0, 0, f"{route}|status|{status}"] += count
                amounts[0, 0, f"{route}|within|{BOUNDS[bucket]}"] += count
                amounts[0, 0, f"{route}|seconds|"] += seconds
            try:
                with self._context.database.write() as connection:
                    tallies.add(connection, amounts)
            except UnavailableError:
                return
            with self._lock:
                for key, (count, seconds) in taken.items():
                    self._unsaved[key][0] -= count
                    self._unsaved[key][1] -= seconds

    def totals(self) -> dict[str, RouteTraffic]:
        """By route, over every process."""
        self.save()
        with self._context.database.read() as connection:
            stored = tallies.totals(connection, 0)
        routes = defaultdict[str, RouteTraffic](RouteTraffic)
        for (_, name), value in sorted(stored.items()):
            route, kind, detail = name.split("|")
            if kind == "status":
                routes[route].statuses[detail] = int(value)
            elif kind == "within":
                routes[route].buckets[bisect_left(BOUNDS, float(detail))] += int(value)
            else:
                routes[route].seconds = value
        return dict(routes)
