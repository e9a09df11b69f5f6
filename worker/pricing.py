"""When an experiment's prices are set anew, and its guardrails judged: only after something happened."""

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from app.service.context import Context
from app.service.counts import MEASURED, MODES, OUTCOMES
from app.service.experiments.catalog import Catalog
from app.service.steering import watching
from app.service.steering.pricer import set_prices
from app.service.steering.requests import RecentRequests
from app.service.steering.stopping import stop_if_breached
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from app.store.totals import tallies
from gmcp_bandit.errors import NotFoundError

_log = logging.getLogger(__name__)

# Of the time, at most this much goes to one experiment's prices.
_SHARE = 0.2
# An idle experiment's models and requests are let go.
_HELD_SECONDS = 60.0
_RETRY_SECONDS = 5.0
_UNTIDY_PERIODS = 8


class _Held(NamedTuple):
    catalog: Catalog
    requests: RecentRequests


@dataclass
class _Notes:
    digest: str
    is_steered: bool
    # As of its last pricing; and when that may be done again.
    seen: tuple[Experiment, float | None] | None = None
    rests_until: float = 0.0
    tidied_in: int = 0
    held: _Held | None = None


class Pricing:
    def __init__(self, context: Context, published: Callable[[], None]) -> None:
        self._context, self._published = context, published
        self._notes: dict[int, _Notes] = {}

    def due(self, owns: Callable[[int], bool]) -> Iterator[Callable[[], None]]:
        """A step for each experiment that needs one."""
        with self._context.database.read() as connection:
            owned = [each for each in experiments.every(connection) if owns(each.id)]
            self._notes = {each.id: self._notes_on(each) for each in owned}
            steered = [each for each in owned if self._notes[each.id].is_steered]
            counted = (*MODES, *OUTCOMES, "erased", MEASURED)
            activity = tallies.activity(connection, counted) if steered else {}
        for experiment in steered:
            notes, seen = self._notes[experiment.id], (experiment, activity.get(experiment.id))
            if notes.seen != seen:
                yield partial(self._steer, notes, *seen)
            elif time.monotonic() > notes.rests_until + _HELD_SECONDS:
                notes.held = None

    def _notes_on(self, experiment: Experiment) -> _Notes:
        notes, digest = self._notes.get(experiment.id), experiment.stored_spec.digest
        return notes if notes and notes.digest == digest else _Notes(digest, experiment.spec.is_steered)

    def _steer(self, notes: _Notes, experiment: Experiment, activity: float | None) -> None:
        context = self._context
        if reason := stop_if_breached(context, experiment):
            _log.warning(f"stopped, as {reason}", extra={"fields": {"experiment": experiment.name}})
            self._published()
            return
        if (started := time.monotonic()) < notes.rests_until:
            return
        notes.rests_until, spent = started + _RETRY_SECONDS, time.thread_time()
        if (version := self._price(notes, experiment)) is not None:
            notes.seen = experiment._replace(version=version), activity
        if (period := watching.period_of(experiment)) >= notes.tidied_in + _UNTIDY_PERIODS:
            context.at_writer(_tidy, experiment.id)
            notes.tidied_in = period
        notes.rests_until = started + (time.thread_time() - spent) / _SHARE

    def _price(self, notes: _Notes, experiment: Experiment) -> int | None:
        """Returns the last version that needs no pricing, if this one was not in vain."""
        held = notes.held = notes.held or _Held(Catalog(self._context), RecentRequests(experiment.id))
        try:
            served = held.catalog.load(experiment.name)
        except NotFoundError:
            return None
        loaded = served.experiment.version
        if (
            served.experiment.id != experiment.id
            or (version := set_prices(self._context, served, held.requests)) is None
        ):
            return None
        if version != loaded:
            self._published()
        return version if version == loaded + 1 else loaded


def _tidy(context: Context, id: int) -> None:
    with context.database.write() as connection:
        if experiments.lock(connection, [id]):
            watching.tidy(connection, id)
