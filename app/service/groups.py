"""Group commit: one transaction for whatever queued while the last one ran."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, NamedTuple, TypeVar

from app.store.engine.database import RacedError
from gmcp_bandit.errors import GmcpError, UnavailableError

_log = logging.getLogger(__name__)
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

MAX_QUEUED = 20_000
# Work is counted in rows, and so many bytes count as one.
_FULL_GROUP, MAX_GROUP, BYTES_PER_ROW = 100, 2_000, 2_000
_DEADLINE_SECONDS = 10.0
_ATTEMPTS = 8
_GATHERING_TURNS = 8
# So many requests leave for Postgres at once, so that it works on them while the loop reads the next.
_ENOUGH_REQUESTS = 32
# A group that held others up is followed by a rest of so many times its own time, within a limit.
_REST, _LONGEST_REST_SECONDS = 9, 0.02
_LENDING_SECONDS = 0.02


def overloaded() -> UnavailableError:
    return UnavailableError("overloaded", "the server has more work than it can take; retry shortly")


async def _one_request() -> None:
    """One turn of the loop reads a request that has arrived, and the next runs it."""
    await asyncio.sleep(0)
    await asyncio.sleep(0)


class _Running(NamedTuple, Generic[_Result]):
    """The commit of the first so many waiting requests."""

    requests: int
    started: float
    results: Future[Sequence[_Result | GmcpError]]


class GroupCommit(Generic[_Item, _Result]):
    """`commit` runs in its own thread and gives each item a result or its own error."""

    def __init__(
        self,
        name: str,
        commit: Callable[[Sequence[_Item]], Sequence[_Result | GmcpError]],
        is_embedded: bool,
        others_wait: Callable[[], bool] | None = None,
    ) -> None:
        """While `others_wait`, groups are made larger and fewer, to leave those the processor."""
        self._commit, self._is_embedded, self._others_wait = commit, is_embedded, others_wait
        self._rest_until, self._written = 0.0, threading.Event()
        self._thread = ThreadPoolExecutor(1, name)
        self._waiting: list[tuple[Sequence[_Item], int, asyncio.Future[Sequence[_Result | GmcpError]]]] = []
        self._queued = 0
        self._running: _Running[_Result] | None = None
        self._task: asyncio.Task[None] | None = None

    def submit(self, items: Sequence[_Item], rows: int = 1) -> asyncio.Future[Sequence[_Result | GmcpError]]:
        """The results, once they are committed."""
        rows = min(rows, MAX_GROUP)
        if self._queued + rows > MAX_QUEUED:
            raise overloaded()
        loop = asyncio.get_running_loop()
        future: asyncio.Future[Sequence[_Result | GmcpError]] = loop.create_future()
        self._waiting.append((items, rows, future))
        self._queued += rows
        self._begin_if_enough()
        if self._task is None:
            self._task = loop.create_task(self._drain())
        return future

    def hurry(self) -> None:
        """End the rest, as a user waits for what comes next."""
        self._rest_until = 0.0

    def written(self) -> None:
        """For `commit` to call once it only has the disk to wait for."""
        self._written.set()

    def is_busy(self) -> bool:
        return self._task is not None

    async def close(self) -> None:
        if self._task:
            await self._task
        self._thread.shutdown(wait=False)

    async def _drain(self) -> None:
        while self._waiting:
            await self._gather()
            running = self._running or self._begin()
            results: Sequence[_Result | GmcpError] = ()
            failure = None
            try:
                async with asyncio.timeout(_DEADLINE_SECONDS):
                    results = await self._finish(running)
            except TimeoutError:
                failure = UnavailableError(
                    "database_unavailable", "the database did not answer in time; retry with the same id"
                )
            except UnavailableError as error:
                failure = error
            # Those that queued behind a failure would only wait to meet the same one.
            taken = len(self._waiting) if failure else running.requests
            group, self._waiting, self._running = self._waiting[:taken], self._waiting[taken:], None
            start = 0
            for own, rows, future in group:
                self._queued -= rows
                if not future.cancelled():
                    future.set_result([failure] * len(own) if failure else results[start : start + len(own)])
                start += len(own)
            self._begin_if_enough()
        self._task = None

    def _begin_if_enough(self) -> None:
        is_enough = len(self._waiting) >= _ENOUGH_REQUESTS and time.monotonic() >= self._rest_until
        if is_enough and not (self._running or self._is_embedded):
            self._begin()

    def _begin(self) -> _Running[_Result]:
        items: list[_Item] = []
        taken = rows = 0
        while taken < len(self._waiting) and rows < MAX_GROUP:
            items += self._waiting[taken][0]
            rows += self._waiting[taken][1]
            taken += 1
        self._written.clear()
        self._running = _Running(taken, time.monotonic(), self._thread.submit(self._run, items))
        return self._running

    async def _finish(self, running: _Running[_Result]) -> Sequence[_Result | GmcpError]:
        if self._is_embedded:
            # Each of SQLite's steps lets go of the interpreter. Beside a busy loop, winning it back
            # takes far longer than the work, and all that time the store's one writer is taken.
            running.results.add_done_callback(lambda _: self.written())
            self._written.wait(_LENDING_SECONDS)
        results = await asyncio.wrap_future(running.results)
        if self._others_wait:
            await _one_request()
            rest = min(_REST * (time.monotonic() - running.started), _LONGEST_REST_SECONDS)
            self._rest_until = time.monotonic() + rest * self._others_wait()
        return results

    async def _gather(self) -> None:
        """Let requests that are arriving this very moment join. An idle server waits for no timer."""
        while self._queued < _FULL_GROUP and (rest := self._rest_until - time.monotonic()) > 0:
            await asyncio.sleep(min(rest, _LONGEST_REST_SECONDS / 4))
        for _ in range(_GATHERING_TURNS):
            if self._running:
                return
            waiting = len(self._waiting)
            await _one_request()
            if len(self._waiting) == waiting:
                return

    def _run(self, items: Sequence[_Item]) -> Sequence[_Result | GmcpError]:
        try:
            for _ in range(_ATTEMPTS - 1):
                try:
                    return self._commit(items)
                except RacedError:
                    continue
            return self._commit(items)
        except UnavailableError:
            raise
        except Exception:
            if len(items) > 1:
                # One bad item must not fail its group.
                return [*self._run(items[: len(items) // 2]), *self._run(items[len(items) // 2 :])]
            _log.exception("could not commit a request")
            return [
                GmcpError("internal_error", "the server failed on this request, and stored nothing of it")
            ]
