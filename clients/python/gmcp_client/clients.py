"""The two clients, which differ only in how they send and how they wait."""

import asyncio
import ipaddress
import threading
import time
from collections.abc import Callable, Coroutine
from functools import lru_cache
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

import httpx

from gmcp_client import calls
from gmcp_client.background import GATHERING_SECONDS, RESTING_SECONDS, Background
from gmcp_client.breaker import Breaker
from gmcp_client.retrying import Attempts, Call, ClientError
from gmcp_client.threads import in_thread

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


_Http = TypeVar("_Http", httpx.Client, httpx.AsyncClient)


class _Base(Generic[_Http]):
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
        self._http: _Http = self._http_type(base_url=url, **httpx_options)
        self._http.headers["Content-Type"] = "application/json"
        if api_key:
            self._http.headers["Authorization"] = f"Bearer {api_key}"
        self._warned: set[tuple[str, str]] = set()
        self._breaker = Breaker()
        self.background = Background(queue_size, self._start_sender)

    def _start_sender(self) -> None:
        """Unless one is running. The queue's lock is held."""
        raise NotImplementedError

    def _attempts(self, call: Call[_T]) -> Attempts[_T]:
        return Attempts(call, self.timeout, self.deadline, self.retries, self._warned, self._breaker)

    def _probe_request(self) -> httpx.Request:
        return self._http.build_request("GET", "/readyz", timeout=self.timeout)


class Client(_Base[httpx.Client]):
    """A blocking client, safe to share between threads."""

    _http_type = httpx.Client
    _sender: threading.Thread | None = None
    decide = _blocking(calls.decide)
    feedback = _blocking(calls.feedback)
    unit_feedback = _blocking(calls.unit_feedback)
    unit = _blocking(calls.unit)
    erase_unit = _blocking(calls.erase_unit)
    observe = _blocking(calls.observe)
    put_experiment = _blocking(calls.put_experiment)
    patch_experiment = _blocking(calls.patch_experiment)
    put_arm = _blocking(calls.put_arm)
    patch_arm = _blocking(calls.patch_arm)
    delete_arm = _blocking(calls.delete_arm)
    shown = _blocking(calls.shown)
    lift = _blocking(calls.lift)
    analysis = _blocking(calls.analysis)
    refit = _blocking(calls.refit)
    model = _blocking(calls.model)
    curves = _blocking(calls.curves)
    stats = _blocking(calls.stats)
    decision = _blocking(calls.decision)

    def flush(self, timeout: float | None = None) -> bool:
        """Wait for the `background` rewards, by default for the `deadline`. True if none is left."""
        end = time.monotonic() + (self.deadline if timeout is None else timeout)
        while self.background.pending and time.monotonic() < end:
            time.sleep(GATHERING_SECONDS / 5)
        return not self.background.pending

    def _run(self, call: Call[_T]) -> _T:
        if call.fallback and self._breaker.is_open:
            if self._breaker.begin_probe(self.timeout):
                in_thread(self._probe)
            return call.fallback()
        attempts = self._attempts(call)
        while True:
            outcome: httpx.Response | Exception
            try:
                outcome = self._send(attempts.request(self._http), attempts.timeout)
            except (httpx.RequestError, TimeoutError) as error:
                outcome = error
            if (pause := attempts.pause_after(outcome)) is None:
                return attempts.result
            time.sleep(pause)

    def _probe(self) -> None:
        try:
            self._breaker.end_probe(self._http.send(self._probe_request()).status_code)
        except httpx.RequestError:
            self._breaker.end_probe(None)

    def _start_sender(self) -> None:
        if not (self._sender and self._sender.is_alive()):
            self._sender = threading.Thread(target=self._send_queued, name="gmcp-rewards", daemon=True)
            self._sender.start()

    def _send_queued(self) -> None:
        queue = self.background
        time.sleep(GATHERING_SECONDS)
        while True:
            with queue._lock:
                if not queue.pending:
                    self._sender = None
                    return
            batch = queue._batch()
            try:
                is_done = queue._settle(batch, self._run(batch))
            except ClientError as error:
                is_done = queue._settle(batch, error)
            except RuntimeError:
                # httpx's, if the client was closed meanwhile.
                is_done = False
            time.sleep(0 if is_done else RESTING_SECONDS)

    def _send(self, request: httpx.Request, seconds: float) -> httpx.Response:
        """No timeout of httpx covers the lookup of a name, so that is waited for in another thread."""
        if _is_address(request.url.host):
            return self._http.send(request)
        return in_thread(lambda: self._http.send(request)).result(seconds)

    def close(self) -> None:
        self.flush()
        self.background._close()
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(_Base[httpx.AsyncClient]):
    """A client for asyncio."""

    _http_type = httpx.AsyncClient
    _sender: asyncio.Task[None] | None = None
    _prober: asyncio.Task[None] | None = None
    decide = _awaitable(calls.decide)
    feedback = _awaitable(calls.feedback)
    unit_feedback = _awaitable(calls.unit_feedback)
    unit = _awaitable(calls.unit)
    erase_unit = _awaitable(calls.erase_unit)
    observe = _awaitable(calls.observe)
    put_experiment = _awaitable(calls.put_experiment)
    patch_experiment = _awaitable(calls.patch_experiment)
    put_arm = _awaitable(calls.put_arm)
    patch_arm = _awaitable(calls.patch_arm)
    delete_arm = _awaitable(calls.delete_arm)
    shown = _awaitable(calls.shown)
    lift = _awaitable(calls.lift)
    analysis = _awaitable(calls.analysis)
    refit = _awaitable(calls.refit)
    model = _awaitable(calls.model)
    curves = _awaitable(calls.curves)
    stats = _awaitable(calls.stats)
    decision = _awaitable(calls.decision)

    async def flush(self, timeout: float | None = None) -> bool:
        """Wait for the `background` rewards, by default for the `deadline`. True if none is left."""
        if self._sender:
            await asyncio.wait([self._sender], timeout=self.deadline if timeout is None else timeout)
        return not self.background.pending

    async def _run(self, call: Call[_T]) -> _T:
        if call.fallback and self._breaker.is_open:
            if self._breaker.begin_probe(self.timeout):
                self._prober = asyncio.create_task(self._probe())
            return call.fallback()
        attempts = self._attempts(call)
        while True:
            outcome: httpx.Response | Exception
            try:
                async with asyncio.timeout(attempts.timeout):
                    outcome = await self._http.send(attempts.request(self._http))
            except (httpx.RequestError, TimeoutError) as error:
                outcome = error
            if (pause := attempts.pause_after(outcome)) is None:
                return attempts.result
            await asyncio.sleep(pause)

    async def _probe(self) -> None:
        try:
            self._breaker.end_probe((await self._http.send(self._probe_request())).status_code)
        except httpx.RequestError:
            self._breaker.end_probe(None)

    def _start_sender(self) -> None:
        if not self._sender or self._sender.done():
            self._sender = asyncio.get_running_loop().create_task(self._send_queued())

    async def _send_queued(self) -> None:
        queue = self.background
        await asyncio.sleep(GATHERING_SECONDS)
        while queue.pending:
            batch = queue._batch()
            try:
                is_done = queue._settle(batch, await self._run(batch))
            except ClientError as error:
                is_done = queue._settle(batch, error)
            await asyncio.sleep(0 if is_done else RESTING_SECONDS)

    async def aclose(self) -> None:
        await self.flush()
        self.background._close()
        for task in filter(None, (self._sender, self._prober)):
            task.cancel()
            await asyncio.wait([task])
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
