"""An API process's side: it tells each worker of its arms' new samples, and offers evaluations to all."""

import time
from collections import defaultdict

from app.service.context import Context
from app.service.ids import new_id
from app.service.studies.questions import Question
from app.store.engine.codec import pack
from app.store.learning import workers
from app.store.learning.cache import TIMEOUT_SECONDS
from worker.broker import EVALUATE, Broker
from worker.requests import Requests

_ROSTER_SECONDS = 1.0
# How long an evaluation waits for an idle worker, and then for that worker's answer.
_TAKEN_WITHIN_SECONDS, _DONE_WITHIN_SECONDS = 1.0, 120.0


class Dispatcher:
    def __init__(self, context: Context, redis_url: str) -> None:
        assert context.cache
        self._context, self._cache = context, context.cache
        self._broker = Broker(redis_url, context, TIMEOUT_SECONDS)
        self._roster: tuple[float, tuple[str, ...]] = (0.0, ())
        requests = Requests(self._tell_owners)
        self.request, self.start, self.stop = requests.add, requests.start, requests.stop

    def evaluate(self, question: Question) -> bytes | None:
        box, started, taker = new_id(), time.monotonic(), None
        if not (self._alive() and self._broker.send(EVALUATE, [box, *question], _TAKEN_WITHIN_SECONDS)):
            return None
        while time.monotonic() - started < (_DONE_WITHIN_SECONDS if taker else _TAKEN_WITHIN_SECONDS):
            message = self._cache.collect(box)
            if taker and message is not None:
                return message or None
            taker = taker or (message and message.decode())
            if taker and (taker not in self._alive() or not self._cache.is_up()):
                break
        return None

    def _alive(self) -> tuple[str, ...]:
        if time.monotonic() > self._roster[0]:
            with self._context.database.read() as connection:
                self._roster = (
                    time.monotonic() + _ROSTER_SECONDS,
                    workers.alive(connection, self._context.now()),
                )
        return self._roster[1]

    def _tell_owners(self, arm_ids: list[int]) -> None:
        shares, alive = defaultdict(list), self._alive()
        for id in arm_ids if alive else ():
            shares[workers.owner(alive, id)].append(id)
        for name, share in shares.items():
            self._cache.post(str(name), pack(share))
