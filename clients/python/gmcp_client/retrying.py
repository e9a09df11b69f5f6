"""When a call is tried again, when it falls back, and how it fails."""

import json
import logging
import random
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, Generic, TypeVar

import httpx

from gmcp_client.breaker import Breaker
from gmcp_client.clock import Clock
from gmcp_client.fallbacks import Json, Notice, as_observation, predates_notices
from gmcp_client.native import native

_T = TypeVar("_T")
_log = logging.getLogger("gmcp_bandit.client")


class ClientError(Exception):
    """A call failed. `status` is None if no answer came."""

    def __init__(self, code: str, message: str, status: int | None = None) -> None:
        super().__init__(code, message, status)
        self.code, self.message, self.status = code, message, status

    def __str__(self) -> str:
        return self.message


class RefusedError(ClientError):
    """The service refused the request, and would refuse it again."""


class UnavailableError(ClientError):
    """The service did not answer in time. It may or may not have acted."""


@dataclass(frozen=True)
class Call(Generic[_T]):
    method: str
    # None if its fallback is all there is to it.
    path: str | None
    read: Callable[[Json], _T]
    body: Json | None = None
    # From the time, the result in place of an answer; and what the service must be told later.
    fallback: Callable[[str], tuple[_T, list[Notice]]] | None = None
    # Replaces both the client's timeout and its deadline.
    patience: float | None = None
    # Whether a field of None is sent, or left out.
    with_nulls: bool = False
    # The decision or unit that it is about. The notices of that go first.
    subject: str | None = None
    # Whether its body needs the `time` of the call, if it does not arrive at once.
    is_undated: bool = False
    # Whether it does no harm if the caller makes it again.
    is_idempotent: bool = False
    # The queue tries it again, so one attempt will do.
    is_queued: bool = False

    def dated(self, now: str) -> Json:
        return (self.body or {}) | ({"time": now} if self.is_undated else {})


@dataclass
class Impressions:
    """What a client's calls have found out."""

    clock: Clock
    breaker: Breaker = field(default_factory=Breaker)
    # The kinds of warning that were logged.
    warned: set[tuple[str, str]] = field(default_factory=set)


class Attempts(Generic[_T]):
    """The retry policy for one call. Every attempt sends the same ids."""

    def __init__(
        self, call: Call[_T], timeout: float, deadline: float, retries: int, known: Impressions
    ) -> None:
        self._call, self._known, self._retries = call, known, 0 if call.is_queued else retries
        self._timeout, self._connecting = call.patience or timeout, timeout if call.is_queued else None
        self._end = time.monotonic() + (call.patience or deadline)
        self._failures, self._asked_at = 0, 0.0
        self.dated = call.dated(known.clock.now()) if call.is_undated else call.body or {}
        # A fallback's reward may be of any age. For others, the service's own clock is the better one.
        self._send(self.dated if "fallback" in self.dated else call.body)
        self.result: _T

    def delayed(self) -> None:
        if self._call.is_undated and "fallback" not in self.dated:
            self._send(self.dated)

    def _send(self, body: Json | None) -> None:
        self._content = None if body is None else encode(body, self._call.with_nulls)

    @property
    def timeout(self) -> float:
        return max(0.001, min(self._timeout, self._end - time.monotonic()))

    def request(self, http: httpx.Client | httpx.AsyncClient) -> httpx.Request:
        self._asked_at, seconds = time.time(), self.timeout
        timeout = httpx.Timeout(seconds, connect=self._connecting or seconds)
        return http.build_request(
            self._call.method, self._call.path or "", content=self._content, timeout=timeout
        )

    def pause_after(self, outcome: httpx.Response | Exception) -> float | None:
        """How long to wait before trying again; None once `result` is set."""
        pause = random.uniform(0.5, 1) * min(0.05 * 2**self._failures, 2.0)
        if isinstance(outcome, Exception):
            error = UnavailableError("unavailable", f"the service did not answer: {outcome!r}")
        elif outcome.is_success:
            try:
                answer = {} if outcome.status_code == 204 else outcome.json()
                self.result = self._call.read(answer)
                self._log_warnings(answer)
                self._known.clock.heard(outcome.headers.get("x-server-time"), self._asked_at)
                self._known.breaker.answered()
                return None
            except (ValueError, KeyError, TypeError):
                message = "the answer is not the decision service's to this request; check the address"
                error = UnavailableError("bad_answer", message, outcome.status_code)
        elif outcome.status_code in (408, 429) or outcome.is_server_error:
            error = UnavailableError(*complaint(outcome))
            pause = max(pause, _retry_after(outcome))
        else:
            self._known.breaker.answered()
            refusal = RefusedError(*complaint(outcome))
            if not (predates_notices(refusal.message) and "fallback" in self.dated):
                raise refusal
            self.dated = as_observation(self.dated)
            self._send(self.dated)
            return 0
        self._failures += 1
        if self._failures <= self._retries and time.monotonic() + pause < self._end:
            self.delayed()
            return pause
        # A slow reward or report says nothing of how decisions fare.
        if self._call.path == "/decide":
            self._known.breaker.failed()
        raise error

    def _log_warnings(self, answer: Json) -> None:
        warned = self._known.warned
        for warning in answer.get("warnings", ()) if self._call.method == "POST" else ():
            if (kind := (warning["code"], warning["covariate"])) not in warned and len(warned) < 1_000:
                warned.add(kind)
                _log.warning("%s", warning["message"])


def encode(body: Json, with_nulls: bool = False) -> bytes:
    def plain(value: Any) -> Any:
        if (converted := native(value)) is not value:
            return converted
        if not hasattr(value, "tolist"):
            raise TypeError(f"cannot send a {type(value).__name__}; use numbers, text, lists and dicts")
        return value.tolist()

    present = {name: value for name, value in body.items() if with_nulls or value is not None}
    return json.dumps(present, default=plain, allow_nan=False).encode()


def complaint(response: httpx.Response) -> tuple[str, str, int]:
    try:
        error = response.json()["error"]
        return error["code"], error["message"], response.status_code
    except (ValueError, KeyError, TypeError):
        return "http_error", f"HTTP {response.status_code} {response.reason_phrase}", response.status_code


def _retry_after(response: httpx.Response) -> float:
    header = response.headers.get("retry-after", "0")
    try:
        return float(header)
    except ValueError:
        try:
            return (parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds()
        except (ValueError, TypeError):
            return 0.0
