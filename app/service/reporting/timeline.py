"""An experiment's counts as they stood at earlier times. Only the points that are looked at are read."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple, TypeAlias

from sqlalchemy import Connection

from app.service.counts import MODES, own_name
from app.store.setup.experiments import Experiment
from app.store.totals import history_points

# It never falls as time passes.
Count: TypeAlias = Callable[[Mapping[str, float]], float]


class Point(NamedTuple):
    time: float
    sums: Mapping[str, float]

    def since(self, earlier: "Point", count: Count) -> float:
        return count(self.sums) - count(earlier.sums)


class Timeline:
    """Of the metric whose view the `experiment` is. Its first point is now, and its last the start."""

    def __init__(
        self, connection: Connection, experiment: Experiment, sums: Mapping[str, float], now: float
    ) -> None:
        self._connection, self._experiment = connection, experiment
        self.now = self._point(now, sums)
        self._points = {0: self.now}

    def __getitem__(self, i: int) -> Point:
        if i not in self._points:
            time = self._times[i]
            sums = (
                history_points.sums_at(self._connection, self._experiment.id, int(time))
                if i < self._last
                else {}
            )
            self._points[i] = self._point(time, sums)
        return self._points[i]

    def reach(self, is_far_enough: Callable[[Point], bool]) -> int:
        """The index of the newest point that is, or else of the start. Mostly that is a near one."""
        far = 1
        while far < self._last and not is_far_enough(self[far]):
            far *= 2
        return bisect_left(
            range(self._last), True, far // 2, min(far, self._last), key=lambda i: is_far_enough(self[i])
        )

    def before(self, time: float) -> Point:
        """The newest that was surely taken by then. A history point's time is rounded down."""
        return self[bisect_left(self._times, True, 1, self._last, key=lambda taken: taken + 1 <= time)]

    def _point(self, time: float, sums: Mapping[str, float]) -> Point:
        if ending := own_name(self._experiment, ""):
            own = (name for name in sums if name.endswith(ending) or name in MODES)
            sums = {name.removesuffix(ending): sums[name] for name in own}
        return Point(time, defaultdict(float, sums))

    @cached_property
    def _times(self) -> list[float]:
        return [
            self.now.time,
            *history_points.seconds(self._connection, self._experiment.id),
            self._experiment.created_at,
        ]

    @property
    def _last(self) -> int:
        return len(self._times) - 1
