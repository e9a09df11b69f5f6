"""Gathers the arms that need a refit, and passes them on in a thread, so that no request waits for that."""

import threading
from collections.abc import Callable, Iterable
from contextlib import suppress

from gmcp_bandit.errors import UnavailableError

# Those that come within this time of the last message go into the next.
_GAP_SECONDS = 0.1


class Requests:
    def __init__(self, send: Callable[[list[int]], None]) -> None:
        self._send, self._lock = send, threading.Lock()
        self._arm_ids: set[int] = set()
        self._wake, self._stopped = threading.Event(), threading.Event()

    def add(self, arm_ids: Iterable[int]) -> None:
        with self._lock:
            self._arm_ids.update(arm_ids)
            if self._arm_ids:
                self._wake.set()

    def start(self) -> None:
        threading.Thread(target=self._run, name="requests", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()
        self._wake.set()

    def _run(self) -> None:
        while self._wake.wait() and not self._stopped.is_set():
            with self._lock:
                arm_ids, self._arm_ids = self._arm_ids, set()
                self._wake.clear()
            # The sweep finds whatever is not sent.
            with suppress(UnavailableError):
                self._send(sorted(arm_ids))
            self._stopped.wait(_GAP_SECONDS)
