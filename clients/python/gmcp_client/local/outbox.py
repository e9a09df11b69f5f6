"""One experiment's decisions and feedback, from when they are made until the service has them."""

import json
import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import httpx

from gmcp_client.local.spool import Chunk, Spool
from gmcp_client.queues import Lane
from gmcp_client.retrying import complaint

_log = logging.getLogger("gmcp_bandit.client")

# Of one upload. A proxy often takes a megabyte at most.
_MOST_ITEMS, _MOST_BYTES = 1_000, 900_000
# The refusals that would stand however often it was sent. Any other may pass, as when a key is renewed.
_FINAL = ("unknown_experiment", "other_experiment", "too_late", "invalid_request", "invalid_json")


class Item(NamedTuple):
    basis: str
    is_decision: bool
    text: str
    time: float


class Outbox:
    def __init__(self, spool: Spool | None, most_bytes: int, counts: Lane) -> None:
        """`most_bytes` may wait in memory: all of them without a spool, and else what that cannot take."""
        self._spool, self._most_bytes, self._counts = spool, most_bytes, counts
        self.fresh, self._chunks = deque[Item](), deque[Chunk]()
        self._bytes, self._has_warned = 0, False
        self._sealing, self._sending = threading.Lock(), threading.Lock()
        # The time of the oldest item that is being sent, or failed to be.
        self.unsent_since: float | None = None
        self._newest_ms = 0

    @property
    def newest_time(self) -> float:
        return self._newest_ms / 1_000

    def seal(self) -> None:
        """Put the fresh items in the spool, or in the queue."""
        with self._sealing:
            for chunk in _chunks_of([self.fresh.popleft() for _ in range(len(self.fresh))]):
                # Two may be made in one millisecond, and the clock may be set back.
                self._newest_ms = max(int(chunk.time * 1_000), self._newest_ms + 1)
                if not self._spooled(chunk := chunk._replace(time=self.newest_time)):
                    self._chunks.append(chunk)
                    self._bytes += chunk.size
            # The oldest go, so that no decision which is kept lacks its later rewards.
            while self._bytes > self._most_bytes:
                self._bytes -= (oldest := self._chunks.popleft()).size
                self._counts.drop(oldest.items, "the queue is full")

    def has_older(self, time: float) -> bool:
        """Whether anything that was sealed by then has yet to reach the service."""
        with self._sealing:
            times = [self.unsent_since, self._chunks[0].time if self._chunks else None]
        with suppress(OSError):
            times.append(self._spool.oldest_time() if self._spool else None)
        return any(each is not None and each <= time for each in times)

    def send(self, post: Callable[[bytes], httpx.Response], seconds: float) -> bool:
        """One upload, unless another goes on for so many `seconds`. True if more is ready."""
        if not self._sending.acquire(timeout=seconds):
            return False
        try:
            return self._send(post)
        finally:
            self._sending.release()

    def _send(self, post: Callable[[bytes], httpx.Response]) -> bool:
        taken, is_full = self._take()
        self.unsent_since = taken[0][0].time if taken else None
        is_done = False
        try:
            is_done = not taken or self._post(post, [chunk for chunk, _ in taken])
        except (httpx.RequestError, ValueError, KeyError, TypeError):
            return False
        finally:
            for chunk, path in reversed(taken):
                self._finish(chunk, path, is_done)
            if is_done:
                self.unsent_since = None
        return is_done and is_full

    def abandon(self, why: str) -> None:
        self.seal()
        with self._sealing:
            self._counts.drop(sum(chunk.items for chunk in self._chunks), why)
            self._chunks.clear()
            self._bytes = 0

    def _spooled(self, chunk: Chunk) -> bool:
        try:
            if self._spool:
                self._counts.drop(self._spool.put(chunk), "the spool is full")
        except OSError as error:
            if not self._has_warned:
                _log.warning("the spool cannot be written (%s); what it does not take waits in memory", error)
            self._has_warned = True
            return False
        return self._spool is not None

    def _take(self) -> tuple[list[tuple[Chunk, Path | None]], bool]:
        taken, items, size = list[tuple[Chunk, Path | None]](), 0, 0
        for chunk, path in self._waiting():
            items, size = items + chunk.items, size + chunk.size
            if taken and (chunk.basis != taken[0][0].basis or items > _MOST_ITEMS or size > _MOST_BYTES):
                self._finish(chunk, path, False)
                return taken, True
            taken.append((chunk, path))
        return taken, False

    def _waiting(self) -> Iterator[tuple[Chunk, Path | None]]:
        """Oldest first, whether in the spool or in memory."""
        while True:
            with self._sealing:
                first_in_memory = self._chunks[0].time if self._chunks else math.inf
            with suppress(OSError):
                yield from self._spool.claims(first_in_memory) if self._spool else ()
            with self._sealing:
                if not self._chunks:
                    break
                self._bytes -= (chunk := self._chunks.popleft()).size
                self.unsent_since = self.unsent_since or chunk.time
            yield chunk, None

    def _finish(self, chunk: Chunk, path: Path | None, is_done: bool) -> None:
        if path and self._spool:
            with suppress(OSError):
                path.unlink() if is_done else self._spool.release(path)
        elif not is_done:
            with self._sealing:
                self._chunks.appendleft(chunk)
                self._bytes += chunk.size

    def _post(self, post: Callable[[bytes], httpx.Response], chunks: list[Chunk]) -> bool:
        """False if they must be sent again."""
        decisions = ",".join(chunk.decisions for chunk in chunks if chunk.decisions)
        feedback = ",".join(chunk.feedback for chunk in chunks if chunk.feedback)
        body = f'{{"basis":{json.dumps(chunks[0].basis)},"decisions":[{decisions}],"feedback":[{feedback}]}}'
        response, items = post(body.encode()), sum(chunk.items for chunk in chunks)
        if response.is_success:
            receipt = response.json()
            self._counts.sent += receipt["recorded"] + receipt["duplicate"]
            for refusal in receipt["refused"]:
                self._counts.refuse(refusal["message"])
            return True
        code, message, status = complaint(response)
        if status != 413 and code not in _FINAL:
            return False
        if len(chunks) > 1:
            return all(self._post(post, [chunk]) for chunk in chunks)
        if status == 413 and items > 1:
            return all(self._post(post, [half]) for half in _halves(chunks[0], json.loads(body)))
        for _ in range(items):
            self._counts.refuse(message)
        return True


def _chunks_of(items: list[Item], most: int = _MOST_ITEMS) -> Iterator[Chunk]:
    start = size = 0
    for end, item in enumerate(items, 1):
        size += len(item.text)
        following = items[end] if end < len(items) else None
        has_room = following and end - start < most and size + len(following.text) <= _MOST_BYTES
        if following and has_room and following.basis == item.basis:
            continue
        texts = (
            ",".join([i.text for i in items[start:end] if i.is_decision == kind]) for kind in (True, False)
        )
        yield Chunk(item.basis, next(texts), next(texts), end - start, items[start].time)
        start, size = end, 0


def _halves(chunk: Chunk, body: dict[str, list[object]]) -> Iterator[Chunk]:
    listed = [(kind == "decisions", each) for kind in ("decisions", "feedback") for each in body[kind]]
    items = [Item(chunk.basis, is_decision, json.dumps(each), chunk.time) for is_decision, each in listed]
    return _chunks_of(items, (len(items) + 1) // 2)
