"""The two clients, which differ only in how they send and how they wait."""

import asyncio
import ipaddress
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import httpx

from gmcp_client import calls, managing
from gmcp_client.base import Base, Own
from gmcp_client.queues import Queue
from gmcp_client.retrying import Attempts, Call, ClientError, UnavailableError
from gmcp_client.threads import in_thread

_GATHERING_SECONDS, _RESTING_SECONDS = 0.05, 0.5
# No user waits for a batch, and the service itself may take 10 s to give up on its database.
_BATCH_SECONDS = 30.0
_ENDED = "the service did not take them before the program ended"
_P = ParamSpec("_P")
_T = TypeVar("_T")


def _blocking(describe: Callable[_P, Call[_T]]) -> Callable[Concatenate["Client", _P], _T]:
    def method(client: "Client", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return client._run(describe(*args, **kwargs))

    method.__name__, method.__doc__ = describe.__name__, describe.__doc__
    return method


def _awaitable(
    describe: Callable[_P, Call[_T]],
) -> Callable[Concatenate["AsyncClient", _P], Coroutine[Any, Any, _T]]:
    async def method(client: "AsyncClient", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return await client._run(describe(*args, **kwargs))

    method.__name__, method.__doc__ = describe.__name__, describe.__doc__
    return method


@lru_cache(maxsize=16)
def _is_address(host: str) -> bool:
    try:
        return bool(ipaddress.ip_address(host))
    except ValueError:
        return False


class Client(Base[httpx.Client]):
    """A blocking client, safe to share between threads."""

    _http_type = httpx.Client
    decide = _blocking(calls.decide)
    feedback = _blocking(calls.feedback)
    unit_feedback = _blocking(calls.unit_feedback)
    unit = _blocking(calls.unit)
    erase_unit = _blocking(calls.erase_unit)
    observe = _blocking(calls.observe)
    put_experiment = _blocking(managing.put_experiment)
    patch_experiment = _blocking(managing.patch_experiment)
    put_arm = _blocking(managing.put_arm)
    patch_arm = _blocking(managing.patch_arm)
    delete_arm = _blocking(managing.delete_arm)
    shown = _blocking(calls.shown)
    conclude = _blocking(managing.conclude)
    reopen = _blocking(managing.reopen)
    results = _blocking(managing.results)
    lift = _blocking(managing.lift)
    scorecard = _blocking(managing.scorecard)
    guardrails = _blocking(managing.guardrails)
    tradeoff = _blocking(managing.tradeoff)
    analysis = _blocking(managing.analysis)
    refit = _blocking(managing.refit)
    model = _blocking(managing.model)
    curves = _blocking(managing.curves)
    stats = _blocking(managing.stats)
    decision = _blocking(managing.decision)

    def flush(self, timeout: float | None = None) -> bool:
        """Wait for the `background` rewards, by default for the `deadline`. True if none is left."""
        for pause in self._until_sent(timeout):
            time.sleep(pause)
        return self._own().queue.is_empty

    def _run(self, call: Call[_T]) -> _T:
        own = self._own()
        if call.fallback and (own.known.breaker.is_open or not call.path):
            if call.path and own.known.breaker.begin_probe(self.timeout):
                in_thread(self._probe)
            return self._fall_back(call)
        attempts = self._attempts(call)
        for pause in self._until_noticed(call, attempts):
            time.sleep(pause)
        try:
            return self._try(attempts, self._send)
        except UnavailableError as error:
            return self._give_up(call, attempts, error)

    def _try(self, attempts: Attempts[_T], send: Callable[[httpx.Request, float], httpx.Response]) -> _T:
        while True:
            outcome: httpx.Response | Exception
            try:
                outcome = send(attempts.request(self._own().http), attempts.timeout)
            except (httpx.RequestError, TimeoutError) as error:
                outcome = error
            if (pause := attempts.pause_after(outcome)) is None:
                return attempts.result
            time.sleep(pause)

    def _probe(self) -> None:
        own = self._own()
        try:
            own.known.breaker.end_probe(own.http.send(self._probe_request()).status_code)
        except httpx.RequestError:
            own.known.breaker.end_probe(None)

    def _start_sender(self, own: Own[httpx.Client]) -> None:
        if not (own.sender and own.sender.is_alive()):
            own.sender = threading.Thread(target=self._send_queued, name="gmcp-rewards", daemon=True)
            # Since Python 3.12, no thread starts once the program is ending.
            with suppress(RuntimeError):
                own.sender.start()

    def _send_queued(self) -> None:
        time.sleep(_GATHERING_SECONDS)
        while not self._is_finished(own := self._own()):
            time.sleep(
                0 if self._send_batch(own.queue, max(self.timeout, _BATCH_SECONDS)) else _RESTING_SECONDS
            )

    def _send_batch(self, queue: Queue, seconds: float) -> bool:
        if not (batch := queue.batch(seconds)):
            return True
        try:
            results = self._try(self._attempts(batch.call), lambda request, _: self._own().http.send(request))
        except ClientError as error:
            return queue.settle(batch, error)
        except RuntimeError:
            # httpx's, if the client was closed meanwhile.
            return False
        return queue.settle(batch, results)

    def _send(self, request: httpx.Request, seconds: float) -> httpx.Response:
        """No timeout of httpx covers the lookup of a name, so that is waited for in another thread."""
        http = self._own().http
        if _is_address(request.url.host):
            return http.send(request)
        return in_thread(lambda: http.send(request)).result(seconds)

    def _drain(self, queue: Queue, seconds: float) -> None:
        """In this thread, for a queue that has no sender."""
        end = time.monotonic() + seconds
        while not queue.is_empty and (left := end - time.monotonic()) > 0:
            if not self._send_batch(queue, left):
                if not queue.rewards.waiting:
                    return
                time.sleep(min(left, _RESTING_SECONDS))

    def _last_chance(self) -> None:
        own = self._own()
        if not (own.sender and own.sender.is_alive()):
            self._drain(own.queue, self.deadline)
        else:
            for pause in self._until_closable():
                time.sleep(pause)

    def _before_exit(self) -> None:
        self._last_chance()
        self._own().queue.abandon(_ENDED)

    def close(self) -> None:
        self._last_chance()
        self._close_queue()
        self._own().http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(Base[httpx.AsyncClient]):
    """A client for asyncio."""

    _http_type = httpx.AsyncClient
    decide = _awaitable(calls.decide)
    feedback = _awaitable(calls.feedback)
    unit_feedback = _awaitable(calls.unit_feedback)
    unit = _awaitable(calls.unit)
    erase_unit = _awaitable(calls.erase_unit)
    observe = _awaitable(calls.observe)
    put_experiment = _awaitable(managing.put_experiment)
    patch_experiment = _awaitable(managing.patch_experiment)
    put_arm = _awaitable(managing.put_arm)
    patch_arm = _awaitable(managing.patch_arm)
    delete_arm = _awaitable(managing.delete_arm)
    shown = _awaitable(calls.shown)
    conclude = _awaitable(managing.conclude)
    reopen = _awaitable(managing.reopen)
    results = _awaitable(managing.results)
    lift = _awaitable(managing.lift)
    scorecard = _awaitable(managing.scorecard)
    guardrails = _awaitable(managing.guardrails)
    tradeoff = _awaitable(managing.tradeoff)
    analysis = _awaitable(managing.analysis)
    refit = _awaitable(managing.refit)
    model = _awaitable(managing.model)
    curves = _awaitable(managing.curves)
    stats = _awaitable(managing.stats)
    decision = _awaitable(managing.decision)

    async def flush(self, timeout: float | None = None) -> bool:
        """Wait for the `background` rewards, by default for the `deadline`. True if none is left."""
        for pause in self._until_sent(timeout):
            await asyncio.sleep(pause)
        return self._own().queue.is_empty

    async def _run(self, call: Call[_T]) -> _T:
        own = self._own()
        if call.fallback and (own.known.breaker.is_open or not call.path):
            if call.path and own.known.breaker.begin_probe(self.timeout):
                own.prober = asyncio.create_task(self._probe())
            return self._fall_back(call)
        attempts = self._attempts(call)
        for pause in self._until_noticed(call, attempts):
            await asyncio.sleep(pause)
        try:
            return await self._try(attempts)
        except UnavailableError as error:
            return self._give_up(call, attempts, error)

    async def _try(self, attempts: Attempts[_T]) -> _T:
        http = self._own().http
        while True:
            outcome: httpx.Response | Exception
            try:
                async with asyncio.timeout(attempts.timeout):
                    outcome = await http.send(attempts.request(http))
            except (httpx.RequestError, TimeoutError) as error:
                outcome = error
            if (pause := attempts.pause_after(outcome)) is None:
                return attempts.result
            await asyncio.sleep(pause)

    async def _probe(self) -> None:
        own = self._own()
        try:
            own.known.breaker.end_probe((await own.http.send(self._probe_request())).status_code)
        except httpx.RequestError:
            own.known.breaker.end_probe(None)

    def _start_sender(self, own: Own[httpx.AsyncClient]) -> None:
        if not own.sender or own.sender.done():
            own.sender = asyncio.get_running_loop().create_task(self._send_queued())

    def _pauses(self, is_waiting: Callable[[], bool], seconds: float) -> Iterator[float]:
        # The sender may have ended with an earlier event loop.
        if not (own := self._own()).queue.is_empty:
            self._have_sent(own)
        return super()._pauses(is_waiting, seconds)

    async def _send_queued(self) -> None:
        await asyncio.sleep(_GATHERING_SECONDS)
        while not self._is_finished(own := self._own()):
            if batch := own.queue.batch(max(self.timeout, _BATCH_SECONDS)):
                attempts = self._attempts(batch.call)
                try:
                    is_done = own.queue.settle(batch, await self._try(attempts))
                except ClientError as error:
                    is_done = own.queue.settle(batch, error)
                await asyncio.sleep(0 if is_done else _RESTING_SECONDS)

    def _before_exit(self) -> None:
        """Its event loop is gone, so a blocking client takes over, unless only async code knows the way."""
        queue, options = self._own().queue, dict(self._options)
        options.pop("event_hooks", None)
        if not (queue.is_empty or options.get("transport") or options.get("mounts")):
            with Client(self._url, api_key=self._api_key, timeout=self.timeout, **options) as heir:
                heir._drain(queue, self.deadline)
        queue.abandon(_ENDED)

    async def aclose(self) -> None:
        own = self._own()
        for pause in self._until_closable():
            await asyncio.sleep(pause)
        tasks = [task for task in (own.sender, own.prober) if task and not task.done()]
        self._close_queue()
        for task in tasks:
            task.cancel()
            await asyncio.wait([task])
        await own.http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
