"""Runs the refit jobs of one process: the child of `gmcp serve`, or a `gmcp worker`.

Requests only make refits prompt. A sweep of the database finds whatever they missed.
"""

import logging
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from app.service.context import Context
from app.store.learning import fits, workers
from app.store.learning.fits import FitKey
from gmcp_bandit.errors import UnavailableError
from gmcp_bandit.metric import REWARD
from worker.job import Ending, Job
from worker.lane import Lane
from worker.memory import Memory
from worker.pricing import Pricing
from worker.upkeep import Upkeep

_log = logging.getLogger(__name__)

_SWEEP_SECONDS = 0.5
_BEAT_SECONDS = 1.5
# The share of the time for refits that could wait, and how much they may save up. Others take what they need.
# It goes by the clock, so they thin out when the processor or the store is busy. The further metrics
# together have as much again.
_SHARE, _MOST_SAVED_SECONDS = 0.12, 0.25
# Against each process that does not give way, this leaves about a tenth of a core.
_NICENESS = 10
# Per waiting fit, so that looking again costs the same however many wait.
_RECHECK_SECONDS = 0.06
_REST_AFTER_FAILURE_SECONDS = 5.0


def new_name() -> str:
    return uuid.uuid4().hex[:16]


def give_way() -> None:
    """Leave the processor to decisions. On Linux, this holds for one thread and those that it starts."""
    if hasattr(os, "setpriority"):
        os.setpriority(os.PRIO_PROCESS, 0, max(_NICENESS, os.getpriority(os.PRIO_PROCESS, 0)))
        # Linux may share the processor out by session first. One that this process leads is all its own.
        if os.getsid(0) == os.getpid():
            with suppress(OSError):
                Path("/proc/self/autogroup").write_text(str(_NICENESS))


def leave(context: Context, name: str) -> None:
    with context.database.write() as connection:
        workers.leave(connection, name)


def _beat(context: Context, name: str) -> None:
    with context.database.write() as connection:
        workers.beat(connection, name, context.now(), alone=context.database.file is not None)


def _claim(context: Context, name: str, arm_id: int | None) -> bool:
    with context.database.write() as connection:
        return workers.claim(connection, name, arm_id, context.now())


class Runner:
    def __init__(
        self,
        context: Context,
        memory_budget: int,
        published: Callable[[], None] = lambda: None,
        name: str | None = None,
    ) -> None:
        # By whether it is for the reward.
        self._in_credit_at = {True: 0.0, False: 0.0}
        self.name = name or new_name()
        self._context = context
        self._memory = Memory(memory_budget)
        self._job = Job(context, self._memory, self._after_publishing, self._add)
        self._published = published
        self._upkeep = Upkeep(context, self.name)
        self._pricing = Pricing(context, published)
        self._alive: tuple[str, ...] = (self.name,)
        self._beaten_at = 0.0
        self._changed = threading.Condition()
        self._quick, self._slow = Lane(), Lane()
        self._busy: set[FitKey] = set()
        # The fit in the slow lane; those that were offered to others; and those taken from others.
        # Only the reward's are: the others rest on covariates that the arm's owner holds.
        self._heavy: FitKey | None = None
        self._offered: set[FitKey] = set()
        self._guests: set[FitKey] = set()
        self._stopped = threading.Event()
        self._threads: list[threading.Thread] = []

    def request(self, arm_ids: Iterable[int]) -> None:
        self._add(map(FitKey, arm_ids))

    def help_with(self, arm_id: int, cancelled: threading.Event, hand_back: Callable[[], object]) -> None:
        """Do another worker's heavy job, unless there is one of our own. Returns once there is none."""
        with self._changed:
            if idle := not self._has_heavy_work():
                self._guests.add(FitKey(arm_id))
                self._slow.of_reward[FitKey(arm_id)] = 0.0
                self._changed.notify_all()
        if not idle:
            hand_back()
        with self._changed:
            while self._has_heavy_work() and not cancelled.is_set():
                self._changed.wait(0.2)

    def start(self, offer: Callable[[int], bool] = lambda arm_id: False) -> None:
        """`offer` asks any idle worker to do an arm's heavy job."""
        steps: dict[str, Callable[[], None]] = {
            "sweep": lambda: self._repeat(self._sweep),
            "upkeep": lambda: self._repeat(self._look_after),
            "prices": lambda: self._repeat(self._steer),
            "offers": lambda: self._repeat(lambda: self._offer(offer)),
            "refit": lambda: self._work(self._quick),
            "refit-slow": lambda: self._work(self._slow),
        }
        self._threads = [
            threading.Thread(target=step, name=name, daemon=True) for name, step in steps.items()
        ]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        """A fit that does not end at once is abandoned: nothing is lost but its time."""
        self._stopped.set()
        with self._changed:
            self._changed.notify_all()
        deadline = time.monotonic() + 3
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
        self._guarded(lambda: leave(self._context, self.name))

    def _add(self, keys: Iterable[FitKey]) -> None:
        with self._changed:
            for key in keys:
                if key not in (waiting := self._quick.peers(key)) and self._owns(key.arm_id):
                    waiting[key] = 0.0
                    self._changed.notify_all()

    def _after_publishing(self, stale: Iterable[FitKey]) -> None:
        self._published()
        with self._changed:
            # They may have been put off until just this.
            for key in (stale := list(stale)):
                self._quick.peers(key).pop(key, None)
        self._add(stale)

    def _owns(self, id: int) -> bool:
        return workers.owner(self._alive, id) == self.name

    def _sweep(self) -> None:
        database, now = self._context.database, self._context.now()
        if abs(now - self._beaten_at) >= _BEAT_SECONDS:
            self._context.at_writer(_beat, self.name)
            self._beaten_at = now
        with database.read() as connection:
            self._alive = tuple(sorted({self.name, *workers.alive(connection, now)}))
            stale = [fit for fit in fits.stale(connection) if self._owns(fit.arm_id)]
            self._memory.keep_only(fits.epochs(connection, list(filter(self._owns, self._memory.held()))))
        self._add(fit.key for fit in stale if fit.key not in self._slow.peers(fit.key) or fit.unfitted)

    def _has_heavy_work(self) -> bool:
        return bool(self._slow.of_reward or (self._heavy and self._heavy.metric == REWARD))

    def _offer(self, offer: Callable[[int], bool]) -> None:
        """The slow lane takes the waiting jobs from the front, so they are offered from the back."""
        with self._changed:
            self._offered &= self._slow.of_reward.keys()
            waiting = [
                key
                for key in reversed(self._slow.of_reward)
                if key not in self._offered and key not in self._guests
            ]
        for key in waiting if len(self._alive) > 1 else ():
            if not offer(key.arm_id):
                return
            self._offered.add(key)

    def _look_after(self) -> None:
        for step in self._upkeep.due(self._owns):
            # One experiment's failure must not skip the others.
            try:
                self.request(step())
            except UnavailableError:
                continue
            except Exception:
                _log.exception("an experiment's upkeep failed")

    def _steer(self) -> None:
        for step in self._pricing.due(self._owns):
            self._guarded(step)

    def _repeat(self, step: Callable[[], None]) -> None:
        self._guarded(step)
        while not self._stopped.wait(_SWEEP_SECONDS):
            self._guarded(step)

    def _guarded(self, step: Callable[[], None]) -> None:
        try:
            step()
        except UnavailableError:
            # Already logged; the next sweep tries again.
            self._stopped.wait(_SWEEP_SECONDS)
        except Exception:
            _log.exception("background work failed")

    def _work(self, lane: Lane) -> None:
        while (key := self._next(lane)) is not None:
            self._guarded(lambda: self._run(key, lane is self._slow))

    def _next(self, lane: Lane) -> FitKey | None:
        with self._changed:
            while not self._stopped.is_set():
                if key := lane.take(now := time.monotonic(), self._busy):
                    self._busy.add(key)
                    self._heavy = key if lane is self._slow else self._heavy
                    return key
                self._changed.wait(lane.seconds_to_next(now))
        return None

    def _run(self, key: FitKey, slow_lane: bool) -> None:
        started, ending, is_reward = time.monotonic(), None, key.metric == REWARD
        in_credit, is_heavy = started >= self._in_credit_at[is_reward], slow_lane and is_reward
        try:
            if is_heavy and (self._owns(key.arm_id) or key in self._guests):
                ending = self._run_heavy(key.arm_id)
            elif self._owns(key.arm_id):
                ending = self._job.run(*key, slow_lane, spare_time=in_credit or slow_lane)
        finally:
            now, waiting = time.monotonic(), self._quick.peers(key)
            with self._changed:
                self._busy.discard(key)
                if slow_lane:
                    self._heavy = None
                    self._guests.discard(key)
                if ending is Ending.CAN_WAIT:
                    waiting[key] = now + _RECHECK_SECONDS * (1 + len(waiting))
                elif ending is Ending.FAILED:
                    waiting[key] = now + _REST_AFTER_FAILURE_SECONDS
                elif ending is Ending.NEEDS_SLOW_LANE:
                    self._slow.peers(key).setdefault(key, 0.0)
                elif ending is Ending.FITTED and in_credit and not is_heavy:
                    saved_since = max(self._in_credit_at[is_reward], started - _MOST_SAVED_SECONDS / _SHARE)
                    self._in_credit_at[is_reward] = saved_since + (now - started) / _SHARE
                self._changed.notify_all()

    def _run_heavy(self, arm_id: int) -> Ending:
        """Even a lone worker claims it, as another may join meanwhile."""
        try:
            claimed = self._context.at_writer(_claim, self.name, arm_id)
            return self._job.run(arm_id) if claimed else Ending.CAN_WAIT
        finally:
            self._context.at_writer(_claim, self.name, None)
