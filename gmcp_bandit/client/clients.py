"""The two clients, which differ only in how they send and how they wait."""

import asyncio
import ipaddress
import time
from collections.abc import Callable, Coroutine
from functools import lru_cache
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

import httpx

from gmcp_bandit.client import calls
from gmcp_bandit.client.retrying import Attempts, Call
from gmcp_bandit.client.threads import in_thread

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _blocking(describe: Callable[_P, Call[_T]]) -> Callable[Concatenate["Client", _P], _T]:
    def method(client: "Client", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        attempts = client._attempts(describe(*args, **kwargs))
        while True:
            outcome: httpx.Response | Exception
            try:
                outcome = client._send(attempts.request(client._http), attempts.timeout)
            except (httpx.RequestError, TimeoutError) as error:
                outcome = error
            if (pause := attempts.pause_after(outcome)) is None:
                return attempts.result
            time.sleep(pause)

    method.__name__, method.__doc__ = describe.__name__, describe.__doc__
    return method


def _awaitable(
    describe: Callable[_P, Call[_T]],
) -> Callable[Concatenate["AsyncClient", _P], Coroutine[Any, Any, _T]]:
    async def method(client: "AsyncClient", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        attempts = client._attempts(describe(*args, **kwargs))
        while True:
            outcome: httpx.Response | Exception
            try:
                async with asyncio.timeout(attempts.timeout):
                    outcome = await client._http.send(attempts.request(client._http))
            except (httpx.RequestError, TimeoutError) as error:
                outcome = error
            if (pause := attempts.pause_after(outcome)) is None:
                return attempts.result
            await asyncio.sleep(pause)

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
        **httpx_options: Any,
    ) -> None:
        """`timeout` bounds one attempt, and `deadline` a whole call with its retries, in seconds."""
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

    def _attempts(self, call: Call[_T]) -> Attempts[_T]:
        return Attempts(call, self.timeout, self.deadline, self.retries, self._warned)


class Client(_Base[httpx.Client]):
    """A blocking client, safe to share between threads."""

    _http_type = httpx.Client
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

    def _send(self, request: httpx.Request, seconds: float) -> httpx.Response:
        """No timeout of httpx covers the lookup of a name, so that is waited for in another thread."""
        if _is_address(request.url.host):
            return self._http.send(request)
        return in_thread(lambda: self._http.send(request)).result(seconds)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(_Base[httpx.AsyncClient]):
    """A client for asyncio."""

    _http_type = httpx.AsyncClient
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

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
