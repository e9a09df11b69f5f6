"""The work that the passing of time causes, rather than a request."""

import logging
from collections.abc import Collection
from typing import Any

from app.service.catalog import fetch_models
from app.service.context import Context
from app.service.erasing import expire, purge
from app.service.reporting.history import snapshot
from app.service.reporting.mistakes import mistakes
from app.service.reporting.totals import Totals
from app.service.windows import close_windows
from app.store import experiments, models, tallies
from app.store.experiments import Experiment
from gmcp_bandit.options import Constants

_log = logging.getLogger(__name__)

# The paper's λ follows the clock, so an arm that is not played still needs a refit now and then.
_CLOCK_GROWTH = 1.1


class Upkeep:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._snapshots: dict[int, tuple[float, dict[str, Any]]] = {}
        self._pruned: dict[int, int] = {}
        self._mistakes: dict[int, set[str]] = {}

    def look_after(self, experiment: Experiment) -> set[int]:
        """Returns the arms that have new samples."""
        grown = close_windows(self._context, experiment.id)
        expire(self._context, experiment)
        self._take_snapshot(experiment)
        self._prune(experiment)
        self._follow_clock(experiment)
        self._refill_redis(experiment)
        return grown

    def keep_only(self, experiment_ids: Collection[int]) -> None:
        self._snapshots = {id: last for id, last in self._snapshots.items() if id in experiment_ids}
        self._pruned = {id: last for id, last in self._pruned.items() if id in experiment_ids}

    def finish_deletion(self, experiment_id: int) -> None:
        purge(self._context, experiment_id)

    def _take_snapshot(self, experiment: Experiment) -> None:
        now = self._context.now()
        last_time, last = self._snapshots.get(experiment.id, (0.0, None))
        if now < int(last_time) + 1 + len(experiment.spec.arms) // 100:
            return
        with self._context.database.read() as connection:
            if experiments.get(connection, experiment.id) is None:
                return
            read = Totals.read(connection, experiment)
            totals, found = snapshot(read), mistakes(connection, experiment, read.sums, now)
        for mistake in found:
            if mistake.covariate is None and mistake.code not in self._mistakes.get(experiment.id, ()):
                _log.warning(
                    mistake.message, extra={"fields": {"experiment": experiment.name, "code": mistake.code}}
                )
        self._mistakes[experiment.id] = {mistake.code for mistake in found}
        if totals != last:
            with self._context.database.write() as connection:
                if experiments.lock(connection, [experiment.id]):
                    tallies.add_snapshot(connection, experiment.id, tallies.Snapshot(int(now), totals))
        self._snapshots[experiment.id] = now, totals

    def _prune(self, experiment: Experiment) -> None:
        if experiment.version > self._pruned.get(experiment.id, 0) + models.RECENT_VERSIONS // 2:
            with self._context.database.write() as connection:
                for current in experiments.lock(connection, [experiment.id]).values():
                    models.prune(connection, current.id, current.pinned_version)
            self._pruned[experiment.id] = experiment.version

    def _follow_clock(self, experiment: Experiment) -> None:
        if not isinstance(experiment.spec.tuning, Constants):
            return
        with self._context.database.read() as connection:
            arms = experiments.arms_of(connection, experiment.id)
        if behind := [
            a.id
            for a in arms
            if a.samples
            and not (a.stale or a.is_shared)
            and experiment.samples_seen > _CLOCK_GROWTH * a.fitted_clock
        ]:
            with self._context.database.write() as connection:
                if experiments.lock(connection, [experiment.id]):
                    experiments.want_refits(connection, behind, self._context.now())

    def _refill_redis(self, experiment: Experiment) -> None:
        if self._context.cache is None or (held := self._context.cache.holds(experiment.uid)) is None:
            return
        with self._context.database.read() as connection:
            if current := experiments.get(connection, experiment.id):
                stamps = models.stamps(connection, current.id, current.version)
                fetch_models(self._context, connection, current, [s for s in stamps if s.arm_id not in held])
