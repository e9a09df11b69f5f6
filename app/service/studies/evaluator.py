"""Gets a report on a live log: by a worker if one takes it, else here, and one at a time."""

import asyncio
import time
from collections.abc import Callable
from typing import NamedTuple

from app.service.context import Context
from app.service.groups import overloaded
from app.service.studies import questions
from app.service.studies.questions import Question
from app.store.learning import fits
from gmcp_bandit.report import Report

_WAIT_SECONDS = 30
_MOST_KEPT, _MOST_WAITING = 64, 200
# A report that took over so long serves for so many times that, while the log grows by less than this share.
_SLOW_SECONDS, _REUSE, _GROWTH = 1.5, 10, 0.2


class _Kept(NamedTuple):
    # What changes with the options, a correction or an erasure; and the number of samples.
    state: tuple[object, ...]
    clock: int
    made_at: float
    cost: float
    report: Report

    def serves(self, state: tuple[object, ...], clock: int) -> bool:
        is_young = self.cost > _SLOW_SECONDS and time.monotonic() - self.made_at < _REUSE * self.cost
        return is_young and state == self.state and clock <= (1 + _GROWTH) * self.clock


class Evaluator:
    def __init__(self, context: Context, elsewhere: Callable[[Question], bytes | None]) -> None:
        self._context, self._elsewhere = context, elsewhere
        # Those that wait for it hold no thread.
        self._turn, self._waiting = asyncio.Lock(), 0
        self._kept: dict[Question, _Kept] = {}

    async def answer(self, question: Question) -> Report:
        state, clock = await asyncio.to_thread(self._state, question)
        if (kept := self._kept.get(question)) and kept.serves(state, clock):
            return kept.report
        await self._take_turn()
        try:
            # Whoever had the turn may have asked the same.
            if (kept := self._kept.pop(question, None)) is None or not kept.serves(state, clock):
                started, report = time.monotonic(), await asyncio.to_thread(self._made, question)
                kept = _Kept(state, clock, time.monotonic(), time.monotonic() - started, report)
            self._kept = dict([*self._kept.items(), (question, kept)][-_MOST_KEPT:])
            return kept.report
        finally:
            self._turn.release()

    def _state(self, question: Question) -> tuple[tuple[object, ...], int]:
        with self._context.database.read() as connection:
            experiment = question.view(connection)
            shared = fits.get(connection, experiment.shared_id, experiment.metric)
        return (experiment.uid, experiment.revision, shared and shared.epoch), experiment.clock

    async def _take_turn(self) -> None:
        if self._waiting >= _MOST_WAITING:
            raise overloaded()
        self._waiting += 1
        try:
            async with asyncio.timeout(_WAIT_SECONDS):
                await self._turn.acquire()
        except TimeoutError:
            raise overloaded() from None
        finally:
            self._waiting -= 1

    def _made(self, question: Question) -> Report:
        if body := self._elsewhere(question):
            return questions.KINDS[question.kind][0].model_validate_json(body)
        return questions.answer(self._context, question)
