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
from gmcp_bandit.errors import UnavailableError
from worker.job import Ending, Job
from worker.memory import Memory
from worker.upkeep import Upkeep

_log = logging.getLogger(__name__)

_SWEEP_SECONDS = 0.5
_BEAT_SECONDS = 1.5
# The share of the time for refits that could wait, and how much they may save up. Others take what they need.
# It goes by the clock, so they thin out when the processor or the store is busy.
_SHARE, _MOST_SAVED_SECONDS = 0.12, 0.25
# Against each process that does not give way, this leaves about a tenth of a core.
_NICENESS = 10
# Per waiting arm, so that looking again costs the same however many wait.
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
        self._in_credit_at = 0.0
        self.name = name or new_name()
        self._context = context
        self._memory = Memory(memory_budget)
        self._job = Job(context, self._memory, self._after_publishing)
        self._published = published
        self._upkeep = Upkeep(context, self.name)
        self._alive: tuple[str, ...] = (self.name,)
        self._beaten_at = 0.0
        self._changed = threading.Condition()
        # Per lane (True is the slow one), the waiting arms in order, each with its earliest start.
        self._waiting: dict[bool, dict[int, float]] = {False: {}, True: {}}
        self._busy: set[int] = set()
        # The arm in the slow lane; those that were offered to others; and those taken from others.
        self._heavy: int | None = None
        self._offered: set[int] = set()
        self._guests: set[int] = set()
        self._stopped = threading.Event()
        self._threads: list[threading.Thread] = []

    def request(self, arm_ids: Iterable[int]) -> None:
        with self._changed:
            if new := [id for id in arm_ids if id not in self._waiting[False] and self._owns(id)]:
                self._waiting[False].update(dict.fromkeys(new, 0.0))
                self._changed.notify_all()

    def help_with(self, arm_id: int, cancelled: threading.Event, hand_back: Callable[[], object]) -> None:
        """Do another worker's heavy job, unless there is one of our own. Returns once there is none."""
        with self._changed:
            if idle := not self._has_heavy_work():
                self._guests.add(arm_id)
                self._waiting[True][arm_id] = 0.0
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
            "offers": lambda: self._repeat(lambda: self._offer(offer)),
            "refit": lambda: self._work(slow_lane=False),
            "refit-slow": lambda: self._work(slow_lane=True),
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

    def _after_publishing(self, stale: Iterable[int]) -> None:
        self._published()
        with self._changed:
            # They may have been put off until just this.
            for id in (stale := list(stale)):
                self._waiting[False].pop(id, None)
        self.request(stale)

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
        self.request(fit.arm_id for fit in stale if fit.arm_id not in self._waiting[True] or fit.unfitted)

    def _has_heavy_work(self) -> bool:
        return self._heavy is not None or bool(self._waiting[True])

    def _offer(self, offer: Callable[[int], bool]) -> None:
        """The slow lane takes the waiting jobs from the front, so they are offered from the back."""
        with self._changed:
            self._offered &= self._waiting[True].keys()
            waiting = [
                id
                for id in reversed(self._waiting[True])
                if id not in self._offered and id not in self._guests
            ]
        for id in waiting if len(self._alive) > 1 else ():
            if not offer(id):
                return
            self._offered.add(id)

    def _look_after(self) -> None:
        for step in self._upkeep.due(self._owns):
            # One experiment's failure must not skip the others.
            try:
                self.request(step())
            except UnavailableError:
                continue
            except Exception:
                _log.exception("an experiment's upkeep failed")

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

    def _work(self, slow_lane: bool) -> None:
        while (arm_id := self._next(slow_lane)) is not None:
            self._guarded(lambda: self._run(arm_id, slow_lane))

    def _next(self, slow_lane: bool) -> int | None:
        waiting = self._waiting[slow_lane]
        with self._changed:
            while not self._stopped.is_set():
                now, soonest = time.monotonic(), None
                for id, start in waiting.items():
                    if id not in self._busy and start <= now:
                        del waiting[id]
                        self._busy.add(id)
                        self._heavy = id if slow_lane else self._heavy
                        return id
                    if start > now:
                        soonest = min(start - now, soonest or start - now)
                self._changed.wait(soonest)
        return None

    def _run(self, arm_id: int, slow_lane: bool) -> None:
        started, ending = time.monotonic(), None
        try:
            if slow_lane and (self._owns(arm_id) or arm_id in self._guests):
                ending = self._run_heavy(arm_id)
            elif self._owns(arm_id):
                ending = self._job.run(arm_id, slow_lane=False, spare_time=started >= self._in_credit_at)
        finally:
            now = time.monotonic()
            with self._changed:
                self._busy.discard(arm_id)
                if slow_lane:
                    self._heavy = None
                    self._guests.discard(arm_id)
                if ending is Ending.CAN_WAIT:
                    self._waiting[False][arm_id] = now + _RECHECK_SECONDS * (1 + len(self._waiting[False]))
                elif ending is Ending.FAILED:
                    self._waiting[False][arm_id] = now + _REST_AFTER_FAILURE_SECONDS
                elif ending is Ending.NEEDS_SLOW_LANE:
                    self._waiting[True].setdefault(arm_id, 0.0)
                elif ending is Ending.FITTED and started >= self._in_credit_at and not slow_lane:
                    saved_since = max(self._in_credit_at, started - _MOST_SAVED_SECONDS / _SHARE)
                    self._in_credit_at = saved_since + (now - started) / _SHARE
                self._changed.notify_all()

    def _run_heavy(self, arm_id: int) -> Ending:
        """Even a lone worker claims it, as another may join meanwhile."""
        try:
            claimed = self._context.at_writer(_claim, self.name, arm_id)
            return self._job.run(arm_id) if claimed else Ending.CAN_WAIT
        finally:
            self._context.at_writer(_claim, self.name, None)
