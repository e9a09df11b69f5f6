"""One process's followers and outboxes, and the threads that serve them."""

import logging
import random
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

import httpx

from gmcp_client.calls import experiment_path
from gmcp_client.clock import Clock
from gmcp_client.local.follower import Follower
from gmcp_client.local.outbox import Outbox
from gmcp_client.local.spool import Spool
from gmcp_client.queues import Lane
from gmcp_client.retrying import RefusedError

_log = logging.getLogger("gmcp_bandit.client")

_POLL_SECONDS, _SEAL_SECONDS, _UPLOAD_SECONDS = 1.0, 0.2, 0.5
# No user waits for an upload, and the service itself may take 10 s to give up on its database.
_PATIENCE_SECONDS = 30.0


class Settings(NamedTuple):
    experiments: tuple[str, ...]
    spool: Path | None
    spool_bytes: int
    memory_bytes: int
    max_staleness: float
    timeout: float


class Runner:
    def __init__(self, settings: Settings, http: httpx.Client, clock: Clock, rng: random.Random) -> None:
        self._settings, self._http, self.clock, self.uniform = settings, http, clock, rng.random
        self._id, self.counts, self._stopped = (
            uuid4().hex,
            Lane("local decisions and rewards"),
            threading.Event(),
        )
        # For ids. To ask the system each time would let a background thread hold the caller up.
        self.entropy = random.Random().getrandbits
        self.followers: dict[str, Follower] = {}
        self.outboxes: dict[str, Outbox] = {}
        for name in settings.experiments:
            spool = Spool(settings.spool, name, settings.spool_bytes) if settings.spool else None
            self.followers[name] = Follower(experiment_path(name), clock, spool, settings.max_staleness)
            self.outboxes[name] = Outbox(spool, settings.memory_bytes, self.counts)

    def start(self) -> None:
        """A slow service holds up no other experiment's snapshot, and no write to the spool."""
        for name, outbox in self.outboxes.items():
            self._repeat(partial(self._follow, name), _POLL_SECONDS)
            self._repeat(outbox.seal, _SEAL_SECONDS)
            self._repeat(partial(self._upload, name, _PATIENCE_SECONDS), _UPLOAD_SECONDS)

    def poll(self, name: str, is_urgent: bool = False, is_closing: bool = False) -> None:
        since = self.outboxes[name].unsent_since
        behind = "closing" if is_closing else int(max(time.time() - since, 0)) if since else 0
        self.followers[name].poll(
            self._http, f"{self._id} {behind} {self.counts.dropped}", self._settings.timeout, is_urgent
        )

    def flush(self, seconds: float) -> bool:
        """True once the service has all that was made so far."""
        began, end = time.time(), time.monotonic() + seconds
        for name, outbox in self.outboxes.items():
            outbox.seal()
            until = max(began, outbox.newest_time)
            while outbox.has_older(until):
                if (left := end - time.monotonic()) <= 0:
                    return False
                if not self._upload(name, left) and outbox.has_older(until):
                    time.sleep(min(left, _SEAL_SECONDS))
        return True

    def close(self, seconds: float) -> None:
        if self._stopped.is_set():
            return
        self._stopped.set()
        is_sent = self.flush(seconds)
        for name, outbox in self.outboxes.items():
            outbox.abandon("the service did not take them before the client was closed")
            with suppress(RefusedError):
                if is_sent:
                    self.poll(name, is_closing=True)

    def _follow(self, name: str) -> None:
        # The next decision says why it goes to the service.
        with suppress(RefusedError):
            self.poll(name)

    def _upload(self, name: str, seconds: float) -> bool:
        path = f"{experiment_path(name)}/decisions"
        return self.outboxes[name].send(
            lambda body: self._http.post(path, content=body, timeout=seconds), seconds
        )

    def _repeat(self, step: Callable[[], bool | None], seconds: float) -> None:
        """At once again, if the step says so."""

        def run() -> None:
            pause = seconds
            while not self._stopped.wait(pause):
                started = time.monotonic()
                try:
                    pause = 0 if step() else max(seconds - (time.monotonic() - started), seconds / 10)
                except Exception:
                    pause = seconds
                    if not self._stopped.is_set():
                        _log.exception("a local client's background work failed, and goes on")

        # Since Python 3.12, no thread starts once the program is ending.
        with suppress(RuntimeError):
            threading.Thread(target=run, name="gmcp-local", daemon=True).start()
