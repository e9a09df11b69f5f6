"""Spares callers who have a fallback the wait for a service that is down."""

import threading
import time

_FAILURES_IN_A_ROW = 3
_PROBE_EVERY_SECONDS = 1.0


class Breaker:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._failures, self._probe_at = 0, 0.0

    @property
    def is_open(self) -> bool:
        return self._failures >= _FAILURES_IN_A_ROW

    def answered(self) -> None:
        self._failures = 0

    def failed(self) -> None:
        with self._lock:
            self._failures += 1

    def begin_probe(self, seconds: float) -> bool:
        """True for one caller at a time, whose probe may take so long."""
        with self._lock:
            if is_due := time.monotonic() >= self._probe_at:
                self._probe_at = time.monotonic() + seconds + _PROBE_EVERY_SECONDS
            return is_due

    def end_probe(self, status: int | None) -> None:
        """After a good one, a single failure opens it again."""
        with self._lock:
            self._probe_at = time.monotonic() + _PROBE_EVERY_SECONDS
            if status not in (None, 502, 503, 504):
                self._failures = min(self._failures, _FAILURES_IN_A_ROW - 1)
