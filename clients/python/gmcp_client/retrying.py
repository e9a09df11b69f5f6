"""When a call is tried again, when it falls back, and how it fails."""

import json
import logging
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, Generic, TypeAlias, TypeVar

import httpx

from gmcp_client.breaker import Breaker
from gmcp_client.native import native

Json: TypeAlias = dict[str, Any]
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
    path: str
    read: Callable[[Json], _T]
    body: Json | None = None
    fallback: Callable[[], _T] | None = None
    # Replaces both the client's timeout and its deadline.
    patience: float | None = None
    # Whether a field of None is sent, or left out.
    with_nulls: bool = False


class Attempts(Generic[_T]):
    """The retry policy for one call. Every attempt sends the same bytes, ids included."""

    def __init__(
        self,
        call: Call[_T],
        timeout: float,
        deadline: float,
        retries: int,
        warned: set[tuple[str, str]],
        breaker: Breaker,
    ) -> None:
        """`warned` holds the kinds of warning that this client has logged."""
        self._warned, self._breaker = warned, breaker
        self._call, self._timeout, self._retries = call, call.patience or timeout, retries
        self._end = time.monotonic() + (call.patience or deadline)
        self._content = None if call.body is None else encode(call.body, call.with_nulls)
        self._failures = 0
        self.result: _T

    @property
    def timeout(self) -> float:
        return max(0.001, min(self._timeout, self._end - time.monotonic()))

    def request(self, http: httpx.Client | httpx.AsyncClient) -> httpx.Request:
        return http.build_request(
            self._call.method, self._call.path, content=self._content, timeout=self.timeout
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
                self._breaker.answered()
                return None
            except (ValueError, KeyError, TypeError):
                message = "the answer is not the decision service's; check the address"
                error = UnavailableError("bad_answer", message, outcome.status_code)
        elif outcome.status_code in (408, 429) or outcome.is_server_error:
            error = UnavailableError(*_complaint(outcome))
            pause = max(pause, _retry_after(outcome))
        else:
            self._breaker.answered()
            raise RefusedError(*_complaint(outcome))
        self._failures += 1
        if self._failures <= self._retries and time.monotonic() + pause < self._end:
            return pause
        # A slow report says nothing of how decisions fare.
        if self._call.path.startswith(("/decide", "/feedback")):
            self._breaker.failed()
        if self._call.fallback is None:
            raise error
        self.result = self._call.fallback()
        return None

    def _log_warnings(self, answer: Json) -> None:
        for warning in answer.get("warnings", ()) if self._call.method == "POST" else ():
            if (kind := (warning["code"], warning["covariate"])) not in self._warned and len(
                self._warned
            ) < 1_000:
                self._warned.add(kind)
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


def _complaint(response: httpx.Response) -> tuple[str, str, int]:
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
