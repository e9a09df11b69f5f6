"""The two clients, which differ only in how they send and how they wait."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

import httpx

from gmcp_bandit.client import calls
from gmcp_bandit.client.retrying import Attempts, Call

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _blocking(describe: Callable[_P, Call[_T]]) -> Callable[Concatenate["Client", _P], _T]:
    def method(client: "Client", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        attempts = Attempts(describe(*args, **kwargs), client.timeout, client.deadline, client.retries)
        while True:
            outcome: httpx.Response | Exception
            try:
                outcome = client._http.send(attempts.request(client._http))
            except httpx.RequestError as error:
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
        attempts = Attempts(describe(*args, **kwargs), client.timeout, client.deadline, client.retries)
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


class Client(_Base[httpx.Client]):
    """A blocking client, safe to share between threads."""

    _http_type = httpx.Client
    decide = _blocking(calls.decide)
    feedback = _blocking(calls.feedback)
    observe = _blocking(calls.observe)
    put_experiment = _blocking(calls.put_experiment)
    refit = _blocking(calls.refit)
    model = _blocking(calls.model)
    stats = _blocking(calls.stats)
    decision = _blocking(calls.decision)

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
    observe = _awaitable(calls.observe)
    put_experiment = _awaitable(calls.put_experiment)
    refit = _awaitable(calls.refit)
    model = _awaitable(calls.model)
    stats = _awaitable(calls.stats)
    decision = _awaitable(calls.decision)

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
