"""Rewards that wait in a bounded queue, and are sent in batches."""

import json
import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

from gmcp_client import calls
from gmcp_client.retrying import Call, ClientError, Json, UnavailableError, encode

_P = ParamSpec("_P")
_log = logging.getLogger("gmcp_bandit.client")

GATHERING_SECONDS, RESTING_SECONDS = 0.05, 0.5
_BATCH, _BATCH_BYTES = 500, 4 << 20


def _queued(describe: Callable[_P, Call[Any]]) -> Callable[Concatenate["Background", _P], bool]:
    def method(background: "Background", /, *args: _P.args, **kwargs: _P.kwargs) -> bool:
        return background._put(encode(describe(*args, **kwargs).body or {}))

    method.__name__, method.__doc__ = (
        describe.__name__,
        "Queue it, and return at once. False if it was dropped.",
    )
    return method


class Background:
    """A client's `background`. Its methods take what the client's own do, and never wait for the service."""

    feedback = _queued(calls.feedback)
    unit_feedback = _queued(calls.unit_feedback)
    observe = _queued(calls.observe)

    def __init__(self, capacity: int, start_sender: Callable[[], None]) -> None:
        self._capacity, self._start_sender = capacity, start_sender
        self._lock, self._waiting, self._is_closed = threading.Lock(), deque[bytes](), False
        # How many the service took; how many it would not; and how many it never acknowledged.
        self.sent = self.refused = self.dropped = 0

    @property
    def pending(self) -> int:
        return len(self._waiting)

    def _put(self, body: bytes) -> bool:
        with self._lock:
            if self._is_closed or len(self._waiting) >= self._capacity:
                self._drop(1, "the client is closed" if self._is_closed else "the queue is full")
                return False
            self._waiting.append(body)
            self._start_sender()
        return True

    def _batch(self) -> Call[list[Json]]:
        """The oldest ones. They stay in the queue until they are settled."""
        bodies, size = list[Json](), 0
        with self._lock:
            for body in self._waiting:
                if bodies and (len(bodies) == _BATCH or size + len(body) > _BATCH_BYTES):
                    break
                bodies.append(json.loads(body))
                size += len(body)

        def read(answer: Json) -> list[Json]:
            return [result for result, _ in zip(answer["results"], bodies, strict=True)]

        return Call("POST", "/feedback/batch", read, {"requests": bodies})

    def _settle(self, batch: Call[list[Json]], outcome: list[Json] | ClientError) -> bool:
        """False if some must be sent again."""
        if isinstance(outcome, UnavailableError):
            return False
        if isinstance(outcome, ClientError):
            outcome = [{"error": {"message": outcome.message}, "status": 400}] * len(
                (batch.body or {})["requests"]
            )
        again = []
        with self._lock:
            for result in () if self._is_closed else outcome:
                body = self._waiting.popleft()
                if "error" not in result:
                    self.sent += 1
                elif result["status"] == 503:
                    again.append(body)
                else:
                    self.refused += 1
                    if self.refused.bit_count() == 1:
                        _log.warning(
                            "rewards refused: %d; the last, as %s", self.refused, result["error"]["message"]
                        )
            self._waiting.extendleft(reversed(again))
        return not again

    def _close(self) -> None:
        with self._lock:
            if self._waiting:
                self._drop(len(self._waiting), "the service did not take them before the client was closed")
            self._is_closed = True
            self._waiting.clear()

    def _drop(self, count: int, why: str) -> None:
        before, self.dropped = self.dropped, self.dropped + count
        # At each doubling, so that an outage does not flood the log.
        if before.bit_length() < self.dropped.bit_length():
            _log.warning("rewards dropped: %d, as %s", self.dropped, why)
