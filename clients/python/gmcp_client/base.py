"""What the two clients share: all but how they send and how they wait."""

import asyncio
import os
import time
from collections.abc import Callable, Iterator
from multiprocessing.util import Finalize
from typing import Any, Generic, TypeVar

import httpx

from gmcp_client.background import Background
from gmcp_client.clock import Clock
from gmcp_client.fallbacks import PREFIX
from gmcp_client.processes import PerProcess, unconnected
from gmcp_client.queues import Queue
from gmcp_client.retrying import Attempts, Call, Impressions, UnavailableError

_POLLING_SECONDS = 0.01
_T = TypeVar("_T")
_Http = TypeVar("_Http", httpx.Client, httpx.AsyncClient)


class Own(Generic[_Http]):
    """What each process has for itself."""

    def __init__(self, http: _Http, queue: Queue, known: Impressions) -> None:
        self.http: _Http = http
        self.queue, self.known = queue, known
        self.sender: Any = None
        self.prober: asyncio.Task[None] | None = None
        self.at_exit: Finalize | None = None


class Base(Generic[_Http]):
    _http_type: type[_Http]

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        api_key: str | None = None,
        timeout: float = 2.0,
        deadline: float = 5.0,
        retries: int = 3,
        queue_size: int = 10_000,
        **httpx_options: Any,
    ) -> None:
        """`timeout` bounds one attempt, and `deadline` a whole call with its retries, in seconds.

        So many rewards as `queue_size` may wait to be sent in the `background`.
        """
        if not url.lower().startswith(("http://", "https://")):
            raise ValueError("url: must start with http:// or https://")
        if timeout <= 0 or deadline <= 0 or retries < 0:
            raise ValueError("timeout and deadline must be above 0, and retries 0 or more")
        self.timeout, self.deadline, self.retries = timeout, deadline, retries
        self._url, self._api_key, self._options = url, api_key, httpx_options
        maker, clock = os.getpid(), Clock()

        def own() -> Own[_Http]:
            options = httpx_options if os.getpid() == maker else unconnected(httpx_options)
            http = self._http_type(base_url=url, **options)
            http.headers["Content-Type"] = "application/json"
            if api_key:
                http.headers["Authorization"] = f"Bearer {api_key}"
            return Own(http, Queue(queue_size), Impressions(clock))

        self._own: PerProcess[Own[_Http]] = PerProcess(own)
        self._own()
        self.background = Background(self._queue, lambda: self._own().queue.rewards)

    def _start_sender(self, own: Own[_Http]) -> None:
        """Unless one is running. The queue's lock is held."""
        raise NotImplementedError

    def _before_exit(self) -> None:
        raise NotImplementedError

    def _queue(self, call: Call[Any]) -> bool:
        own = self._own()
        return own.queue.put(own.queue.rewards, call.dated(own.known.clock.now())) and self._have_sent(own)

    def _have_sent(self, own: Own[_Http]) -> bool:
        with own.queue.lock:
            # Unlike `atexit`, this also runs at the end of a child of `multiprocessing`.
            own.at_exit = own.at_exit or Finalize(None, self._before_exit, exitpriority=0)
            self._start_sender(own)
        return True

    def _is_finished(self, own: Own[_Http]) -> bool:
        """Asked by the sender. If so, the next item starts another."""
        with own.queue.lock:
            if own.queue.is_empty and own.at_exit:
                own.at_exit.cancel()
            if own.queue.is_empty:
                own.sender = own.at_exit = None
            return own.queue.is_empty

    def _attempts(self, call: Call[_T]) -> Attempts[_T]:
        return Attempts(call, self.timeout, self.deadline, self.retries, self._own().known)

    def _fall_back(self, call: Call[_T]) -> _T:
        assert call.fallback
        own = self._own()
        result, notices = call.fallback(own.known.clock.now())
        if sum(own.queue.put(own.queue.notices, *notice) for notice in notices):
            self._have_sent(own)
        return result

    def _give_up(self, call: Call[_T], attempts: Attempts[_T], error: UnavailableError) -> _T:
        if call.fallback:
            return self._fall_back(call)
        own = self._own()
        # The notice will arrive. Without its reward, it would teach that the arm earned nothing.
        is_fallbacks = own.queue.has_notice_of(call.subject) or str(call.subject).startswith(PREFIX)
        if is_fallbacks and call.is_idempotent and own.queue.put(own.queue.rewards, attempts.dated):
            self._have_sent(own)
        raise error

    def _pauses(self, is_waiting: Callable[[], bool], seconds: float) -> Iterator[float]:
        end = time.monotonic() + seconds
        while is_waiting() and time.monotonic() < end:
            yield _POLLING_SECONDS

    def _until_sent(self, timeout: float | None) -> Iterator[float]:
        queue = self._own().queue
        return self._pauses(lambda: not queue.is_empty, self.deadline if timeout is None else timeout)

    def _until_noticed(self, call: Call[_T], attempts: Attempts[_T]) -> Iterator[float]:
        """The notices go in their own order. To send this call's ahead would favour those with a reward."""
        queue = self._own().queue
        if queue.has_notice_of(call.subject):
            attempts.delayed()
            begun = queue.begun
            yield from self._pauses(
                lambda: queue.has_notice_of(call.subject) and queue.failed <= begun, self.deadline / 2
            )

    def _until_closable(self) -> Iterator[float]:
        """Notices alone are worth one more try, and not the whole deadline."""
        queue = self._own().queue
        begun = queue.begun
        return self._pauses(
            lambda: bool(queue.rewards.waiting or (queue.notices.waiting and queue.failed <= begun)),
            self.deadline,
        )

    def _close_queue(self) -> None:
        own = self._own()
        own.queue.is_closed = True
        own.queue.abandon("the service did not take them before the client was closed")
        self._is_finished(own)

    def _probe_request(self) -> httpx.Request:
        return self._own().http.build_request("GET", "/readyz", timeout=self.timeout)
