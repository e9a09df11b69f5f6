"""The use cases of one API process, started and stopped together."""

import asyncio
import gc
import random
from collections.abc import AsyncIterator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from typing import Protocol

from app.service.access.keys import Keyring
from app.service.access.refusals import Refusals
from app.service.access.traffic import Traffic
from app.service.context import Context
from app.service.decisions.decider import Decider
from app.service.events.tracker import Tracker
from app.service.experiments.catalog import Catalog
from app.service.experiments.refitter import Refitter
from app.service.local.sightings import Sightings
from app.service.local.snapshots import Snapshots
from app.service.local.uploader import Uploader
from app.service.outcomes.recorder import Recorder
from app.service.studies.evaluator import Evaluator
from app.service.studies.questions import Question
from gmcp_bandit.errors import UnavailableError
from gmcp_bandit.warmup import compile_kernels

_TIDY_SECONDS = 1.0
# They mostly wait for the database. With asyncio's own few, some imports would hold up every reload.
_THREADS = 64


class Jobs(Protocol):
    """Whatever gets arms refitted: the workers' queue, or this process's child."""

    def request(self, arm_ids: Iterable[int]) -> None:
        """Ask that these arms be brought up to date. It never blocks, and may be lost."""

    def evaluate(self, question: Question) -> bytes | None:
        """The report as JSON; or None, if no other process made it."""

    def start(self) -> None: ...

    def stop(self) -> None: ...


class Service:
    def __init__(self, context: Context, catalog: Catalog, jobs: Jobs, rng: random.Random) -> None:
        self.context, self.catalog, self.jobs = context, catalog, jobs
        self.decider = Decider(context, catalog, rng, lambda ids: self.recorder.show_repeats(ids))
        self.recorder: Recorder = Recorder(context, catalog, jobs.request, self.decider.is_busy)
        self.tracker = Tracker(context, jobs.request, self.decider.is_busy)
        self.snapshots, self.sightings = Snapshots(context, catalog), Sightings(context)
        self.uploader = Uploader(context, catalog, jobs.request, self.decider.is_busy)
        self.refitter = Refitter(context, catalog, jobs.request)
        self.evaluator = Evaluator(context, jobs.evaluate)
        self.traffic, self.keyring = Traffic(context), Keyring(context)
        self.refusals = Refusals(context, catalog)
        self.keyring.load()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
        compile_kernels()
        # A full collection of what Numba holds would stop every request for a tenth of a second.
        gc.freeze()
        self.catalog.start()
        self.jobs.start()
        chores = [asyncio.create_task(chore) for chore in (self._tidy(), self.keyring.follow())]
        try:
            yield
        finally:
            for chore in chores:
                chore.cancel()
            await self.decider.close()
            await self.recorder.close()
            await self.tracker.close()
            await self.uploader.close()
            self.traffic.save()
            self.jobs.stop()
            self.catalog.stop()
            self.context.close()

    async def _tidy(self) -> None:
        while True:
            await asyncio.sleep(_TIDY_SECONDS)
            await asyncio.to_thread(self.traffic.save)
            await asyncio.to_thread(self.refusals.save)
            await asyncio.to_thread(self.tracker.seen.save)
            await asyncio.to_thread(self.sightings.save)
            with suppress(UnavailableError):
                await asyncio.to_thread(self.context.database.scrub_if_due)
