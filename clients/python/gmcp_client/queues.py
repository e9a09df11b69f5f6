"""One process's rewards and notices of fallbacks, from when they are queued until they are settled."""

import json
import logging
import threading
from collections import Counter, deque
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from gmcp_client.fallbacks import Json, as_observation, predates_notices
from gmcp_client.retrying import Call, ClientError, UnavailableError, encode

_log = logging.getLogger("gmcp_bandit.client")

_BATCH, _BATCH_BYTES = 500, 4 << 20


class _Item(NamedTuple):
    serial: int
    body: bytes
    subjects: tuple[str, ...]


@dataclass
class Lane:
    name: str
    waiting: deque[_Item] = field(default_factory=deque)
    # How many the service took; how many it would not; and how many it never acknowledged.
    sent: int = 0
    refused: int = 0
    dropped: int = 0

    def refuse(self, why: str) -> None:
        self.refused += 1
        if self.refused.bit_count() == 1:
            _log.warning("%s refused: %d; the last, as %s", self.name, self.refused, why)

    def drop(self, count: int, why: str) -> None:
        before, self.dropped = self.dropped, self.dropped + count
        # At each doubling, so that an outage does not flood the log.
        if before.bit_length() < self.dropped.bit_length():
            _log.warning("%s dropped: %d, as %s", self.name, self.dropped, why)


class Batch(NamedTuple):
    lane: Lane
    items: list[_Item]
    call: Call[list[Json]]


class Queue:
    """Each lane has the `capacity`, so that the notices of an outage do not crowd out its rewards."""

    def __init__(self, capacity: int) -> None:
        self.lock, self.is_closed = threading.Lock(), False
        self.rewards, self.notices = Lane("rewards"), Lane("notices of fallbacks")
        # How many batches were begun, and the number of the last one that failed.
        self.begun = self.failed = 0
        self._capacity, self._size, self._serials = capacity, _BATCH, count()
        self._subjects = Counter[str]()

    @property
    def is_empty(self) -> bool:
        return not (self.rewards.waiting or self.notices.waiting)

    def has_notice_of(self, subject: str | None) -> bool:
        return subject in self._subjects

    def put(self, lane: Lane, body: Json, subjects: tuple[str, ...] = ()) -> bool:
        encoded = encode(body)
        with self.lock:
            if self.is_closed or len(lane.waiting) >= self._capacity:
                lane.drop(1, "the client is closed" if self.is_closed else "the queue is full")
                return False
            lane.waiting.append(_Item(next(self._serials), encoded, subjects))
            self._subjects.update(subjects)
        return True

    def batch(self, patience: float) -> Batch | None:
        """The oldest ones, which stay in the queue. No reward overtakes a notice, or shares its batch."""
        items, size = list[_Item](), 0
        with self.lock:
            until = self.notices.waiting[0].serial if self.notices.waiting else float("inf")
            is_rewards_turn = self.rewards.waiting and self.rewards.waiting[0].serial < until
            lane = self.rewards if is_rewards_turn else self.notices
            for item in lane.waiting:
                size += len(item.body)
                is_full = len(items) == self._size or size > _BATCH_BYTES
                if items and (is_full or (is_rewards_turn and item.serial > until)):
                    break
                items.append(item)
            self.begun += bool(items)

        def read(answer: Json) -> list[Json]:
            return [result for result, _ in zip(answer["results"], items, strict=True)]

        body = {"requests": [json.loads(item.body) for item in items]}
        call = Call("POST", "/feedback/batch", read, body, patience=patience, is_queued=True)
        return Batch(lane, items, call) if items else None

    def settle(self, batch: Batch, outcome: list[Json] | ClientError) -> bool:
        """False if the service should be given a rest."""
        lane, items, _ = batch
        if isinstance(outcome, ClientError):
            # It may have been too large or too slow, if only for a proxy.
            self._size = max(1, len(items) // 2)
            if isinstance(outcome, UnavailableError):
                self.failed = self.begun
                return False
            if outcome.status == 413 and len(items) > 1:
                return True
            outcome = [{"error": {"message": outcome.message}, "status": 400}] * len(items)
        self._size = min(2 * self._size, _BATCH)
        with self.lock:
            if not lane.waiting or lane.waiting[0] is not items[0]:
                return True
            again = [self._settle(lane, lane.waiting.popleft(), result) for result in outcome]
            lane.waiting.extendleft(filter(None, reversed(again)))
        return all(result.get("status") != 503 for result in outcome)

    def abandon(self, why: str) -> None:
        with self.lock:
            for lane in (self.rewards, self.notices):
                if lane.waiting:
                    lane.dropped += len(lane.waiting)
                    _log.warning("%s dropped: %d, as %s", lane.name, lane.dropped, why)
                lane.waiting.clear()
            self._subjects.clear()

    def _settle(self, lane: Lane, item: _Item, result: Json) -> _Item | None:
        """What must be sent again."""
        if "error" not in result:
            lane.sent += 1
        elif result["status"] == 503:
            return item
        elif not predates_notices(message := result["error"]["message"]):
            lane.refuse(message)
        elif lane is self.rewards:
            return item._replace(body=encode(as_observation(json.loads(item.body))))
        else:
            lane.refuse("the service is too old for them, and hears only of their rewards; upgrade it")
        for subject in item.subjects:
            self._subjects[subject] -= 1
            if not self._subjects[subject]:
                del self._subjects[subject]
        return None
