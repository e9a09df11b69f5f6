"""The work that the passing of time causes, rather than a request. An idle experiment costs next to none."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from app.service.context import Context
from app.service.counts import ANSWERED, MEASURED, MODES, OUTCOMES, REFUSED
from app.service.experiments import comparison
from app.service.experiments.erasure import expire, forget_changes, forget_open_arms, forget_overtaking, purge
from app.service.importing.loading import tidy
from app.service.outcomes.windows import close_windows
from app.service.reporting.allocation import Allocation
from app.service.reporting.history import point_totals
from app.service.reporting.mistakes import RECENT_SECONDS, mistakes
from app.service.reporting.totals import Totals
from app.store.learning import fits, models
from app.store.log import decision_log, events, loads
from app.store.setup import experiments, metrics
from app.store.setup.experiments import Experiment
from app.store.totals import history_points, open_arms, tallies, warnings
from app.store.tracking import keys, names
from gmcp_bandit.limits import CURSOR_DAYS
from gmcp_bandit.options import Spec

_log = logging.getLogger(__name__)

# The paper's λ follows the clock, so an arm that is not played still needs a refit now and then.
_CLOCK_GROWTH = 1.1
# How often an idle experiment is looked at, and how often idle open arms and old warnings are looked for.
_IDLE_SECONDS, _AGEING_SECONDS = 120.0, 3_600.0
_RETRY_SECONDS = 10.0
# An import clears up after itself. What is left this long is taken to be for the workers.
_LEFT_OVER_SECONDS = 120.0
# So does an API process with the events that it appended, unless it is killed.
_UNSETTLED_SECONDS = 1.0


@dataclass
class _Notes:
    """What was true at an experiment's last visit."""

    seen: tuple[Experiment, float | None] | None = None
    # Held, so that they need not be parsed again.
    spec: Spec | None = None
    due_at: float = 0.0
    point_due_at: float = 0.0
    point_totals: dict[str, Any] | None = None
    pruned_at_version: int = 0
    aged_at: float = 0.0
    mistakes: set[str] = field(default_factory=set)


class Upkeep:
    def __init__(self, context: Context, name: str) -> None:
        self._context, self._name = context, name
        self._notes: dict[int, _Notes] = {}

    def due(self, owns: Callable[[int], bool]) -> Iterator[Callable[[], Iterable[int]]]:
        """A step for each experiment that needs one. Each returns the arms that have new samples."""
        context, now = self._context, self._context.now()
        with context.database.read() as connection:
            owned = [experiment for experiment in experiments.every(connection) if owns(experiment.id)]
            deleted, closing = (
                experiments.pending_deletions(connection),
                decision_log.with_due_windows(connection, now)
                | events.with_unsettled(connection, before=now - _UNSETTLED_SECONDS),
            )
            activity = tallies.activity(
                connection, (*MODES, *OUTCOMES, "erased", ANSWERED, REFUSED, MEASURED)
            )
            left_over = {
                load.experiment_id
                for load in loads.unfinished(connection)
                if now - load.touched_at > _LEFT_OVER_SECONDS
            }
        self._notes = {experiment.id: self._notes.get(experiment.id) or _Notes() for experiment in owned}
        emptied = context.cache is not None and context.cache.was_emptied(self._name)
        for experiment in owned:
            notes, seen = self._notes[experiment.id], (experiment, activity.get(experiment.id))
            if emptied or experiment.id in closing or notes.seen != seen or now >= notes.due_at:
                yield partial(self._look_after, experiment, notes, seen, experiment.id in closing)
        for id in filter(owns, left_over):
            yield partial(_only, tidy, context, id)
        for id in filter(owns, deleted):
            yield partial(_only, purge, context, id)

    def _look_after(
        self, experiment: Experiment, notes: _Notes, seen: tuple[Experiment, float | None], closing: bool
    ) -> set[int]:
        grown = self._context.at_writer(close_windows, experiment.id) if closing else set()
        now = self._context.now()
        if now < notes.point_due_at:
            return grown
        notes.spec = experiment.spec
        notes.point_due_at = int(now) + 1 + len(experiment.spec.arms) // 100
        if experiment.spec.retention_days is not None:
            self._context.at_writer(expire, experiment)
        self._take_point(experiment, notes, now)
        self._prune(experiment, notes, now)
        self._follow_clock(experiment)
        # Not all at once.
        rest = (_IDLE_SECONDS if self._refill_redis(experiment) else _RETRY_SECONDS) * (
            0.5 + experiment.id * 0.618 % 0.5
        )
        notes.seen, notes.due_at = seen, now + min(rest, (experiment.spec.retention_days or 1) * 86_400 / 20)
        return grown

    def _take_point(self, experiment: Experiment, notes: _Notes, now: float) -> None:
        with self._context.database.read() as connection:
            if (newest := experiments.get(connection, experiment.id)) is None:
                return
            read = Totals.read(connection, newest)
            lift = comparison.estimate(experiment, comparison.totals(connection, experiment.id))
            totals, found = (
                point_totals(connection, read),
                mistakes(connection, read, lift, Allocation.read(connection, read, now), now),
            )
        for mistake in found:
            if mistake.covariate is None and mistake.code not in notes.mistakes:
                _log.warning(
                    mistake.message, extra={"fields": {"experiment": experiment.name, "code": mistake.code}}
                )
        notes.mistakes = {mistake.code for mistake in found}
        if totals != notes.point_totals:
            listed = read.busiest.keys() - {arm.name for arm in read.arms}
            self._context.at_writer(_store_point, experiment.id, int(now), totals, listed)
            notes.point_totals = totals

    def _prune(self, experiment: Experiment, notes: _Notes, now: float) -> None:
        ageing = now > notes.aged_at + _AGEING_SECONDS
        if not ageing and experiment.version <= notes.pruned_at_version + models.RECENT_VERSIONS // 2:
            with self._context.database.read() as connection:
                if models.replaced_bytes(connection, experiment.id) <= models.KEPT_BYTES:
                    return
        self._context.at_writer(_prune, experiment.id, now, ageing)
        if ageing and experiment.has_clients:
            self._context.at_writer(forget_overtaking, experiment.id)
        if ageing:
            self._context.at_writer(forget_changes, experiment.id, now - CURSOR_DAYS * 86_400)
        notes.pruned_at_version, notes.aged_at = experiment.version, now if ageing else notes.aged_at

    def _follow_clock(self, experiment: Experiment) -> None:
        if experiment.spec.is_auto:
            return
        with self._context.database.read() as connection:
            views = metrics.views(connection, experiment).values()
            found = [(view, fits.of_experiment(connection, view.id, view.metric)) for view in views]
        for view, arms in found:
            if behind := [
                a.arm_id
                for a in arms
                if a.samples
                and not (a.stale or a.is_shared)
                and view.samples_seen > _CLOCK_GROWTH * a.fitted_clock
            ]:
                self._context.at_writer(_want_refits, view.id, behind, view.metric)

    def _refill_redis(self, experiment: Experiment) -> bool:
        """False if it is down."""
        if self._context.cache is None or (held := self._context.cache.holds(experiment.uid)) is None:
            return self._context.cache is None
        with self._context.database.read() as connection:
            current = experiments.get(connection, experiment.id)
            for view in metrics.views(connection, current, removed_too=True).values() if current else ():
                # One that Redis did not hear was replaced may hold what was erased.
                stamps = models.stamps(connection, view.id, view.version, metric=view.metric)
                stale = [stamp for stamp in stamps if stamp not in held]
                bodies = models.bodies(connection, view.id, stale)
                self._context.cache.put(view.uid, {stamp: bodies[stamp.arm_id] for stamp in stale})
        return True


def _only(work: Callable[[Context, int], None], context: Context, experiment_id: int) -> Iterable[int]:
    context.at_writer(work, experiment_id)
    return ()


def _store_point(context: Context, id: int, second: int, totals: dict[str, Any], listed: set[str]) -> None:
    """`listed` are the open arms among the totals."""
    with context.database.write() as connection:
        for current in experiments.lock(connection, [id]).values():
            # One that was erased meanwhile must not come back.
            for name in listed - open_arms.named(connection, id, listed).keys() if listed else ():
                totals["arms"].pop(name, None)
            views = metrics.views(connection, current)
            points = {
                views[name].metric: history_points.HistoryPoint(second, totals, compared, views[name].clock)
                for name, compared in comparison.of_metrics(connection, views).items()
            }
            history_points.add(connection, id, points.pop(current.metric), points)


def _prune(context: Context, id: int, now: float, ageing: bool) -> None:
    with context.database.write() as connection:
        for current in experiments.lock(connection, [id]).values():
            models.prune(connection, id, current.pinned_version)
            if ageing:
                days = min(open_arms.IDLE_DAYS, current.spec.retention_days or open_arms.IDLE_DAYS)
                forget_open_arms(connection, id, open_arms.idle(connection, id, now - days * 86_400))
                warnings.drop_old(connection, id, now - RECENT_SECONDS)
                keys.drop_old(connection, id, now - keys.WAITING_DAYS * 86_400)
                names.prune(connection, id, now)


def _want_refits(context: Context, id: int, arm_ids: list[int], metric: int) -> None:
    with context.database.write() as connection:
        if experiments.lock(connection, [id]):
            fits.want(connection, arm_ids, context.now(), metric=metric)
