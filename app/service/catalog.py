"""Each experiment's policy, held in memory so that a decision waits for nothing but its commit."""

import logging
import threading
import time
from dataclasses import dataclass

from sqlalchemy import Connection

from app.service.context import Context, find
from app.store import experiments, models
from app.store.codec import unpack_as
from app.store.experiments import Experiment
from gmcp_bandit.errors import NotFoundError, UnavailableError
from gmcp_bandit.model import ArmModel
from gmcp_bandit.policy.policy import Policy

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
# Models can come faster than they are worth loading: that gets a tenth of a core at most.
_LOAD_GAP_SECONDS, _LOAD_SHARE = 0.08, 0.1


@dataclass(frozen=True)
class Served:
    experiment: Experiment
    arm_ids: dict[str, int]
    joined: dict[str, int]
    models: dict[str, ArmModel]
    policy: Policy

    def arm_name(self, id: int) -> str:
        return next(name for name, arm_id in self.arm_ids.items() if arm_id == id)


class Catalog:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._served: dict[str, Served] = {}
        self._loading = threading.Lock()
        self._wake = threading.Event()
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="catalog", daemon=True)

    def get(self, name: str) -> Served | None:
        """What is in memory, without waiting. The commit finds out if it was out of date."""
        return self._served.get(name)

    def load(self, name: str) -> Served:
        """Bring one experiment up to date with the database."""
        with self._loading, self._context.database.read() as connection:
            try:
                return self._load(connection, find(connection, name))
            except NotFoundError:
                self._served.pop(name, None)
                raise

    def wake(self) -> None:
        """Say that a model was published in this process."""
        self._wake.set()

    def start(self) -> None:
        self._load_all()
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._wake.set()
        self._thread.join(2)

    def _watch(self) -> None:
        cache, spent = self._context.cache, 0.0
        while not self._stopped.wait(max(_LOAD_GAP_SECONDS, spent / _LOAD_SHARE)):
            # An announcement is only a hint to poll early: it can be missed.
            if cache is None or cache.announcements(_POLL_SECONDS) is None:
                self._wake.wait(_POLL_SECONDS)
                self._wake.clear()
            try:
                started = time.thread_time()
                self._load_all()
                spent = time.thread_time() - started
            except UnavailableError:
                self._stopped.wait(_POLL_SECONDS)
            except Exception:
                _log.exception("could not load the models; deciding with the last ones")

    def _load_all(self) -> None:
        with self._loading, self._context.database.read() as connection:
            self._served = {e.name: self._load(connection, e) for e in experiments.every(connection)}

    def _load(self, connection: Connection, experiment: Experiment) -> Served:
        old = self._served.get(experiment.name)
        if old and old.experiment.uid != experiment.uid:
            old = None
        if old and _decides_alike(old.experiment, experiment):
            served = Served(experiment, old.arm_ids, old.joined, old.models, old.policy)
        else:
            served = self._rebuilt(connection, experiment, old)
        self._served[experiment.name] = served
        return served

    def _rebuilt(self, connection: Connection, experiment: Experiment, old: Served | None) -> Served:
        if old and old.experiment.revision == experiment.revision:
            arm_ids, joined = old.arm_ids, old.joined
        else:
            arms = experiments.arms_of(connection, experiment.id)
            arm_ids, joined = {arm.name: arm.id for arm in arms}, {arm.name: arm.joined_at for arm in arms}
        at, since, known = experiment.version_in_use, 0, {}
        if old and old.experiment.version_in_use <= at:
            since, known = old.experiment.version_in_use, old.models
        bodies = fetch_models(
            self._context, connection, experiment, models.stamps(connection, experiment.id, at, since)
        )
        fitted = known | {
            name: unpack_as(ArmModel, bodies[id]) for name, id in arm_ids.items() if id in bodies
        }
        pinned = experiment.pinned_version and models.version(connection, experiment.id, at)
        clock = pinned.learned if pinned else experiment.learned
        policy = Policy(experiment.spec, fitted, clock, joined, old.policy if old else None)
        return Served(experiment, arm_ids, joined, fitted, policy)


def fetch_models(
    context: Context, connection: Connection, experiment: Experiment, stamps: list[models.Stamp]
) -> dict[int, bytes]:
    """From Redis, else from the database, which then refills Redis."""
    cached = context.cache.get(experiment.uid, stamps) if context.cache else {}
    missing = [stamp for stamp in stamps if stamp.arm_id not in cached]
    stored = models.bodies(connection, experiment.id, missing)
    if context.cache:
        context.cache.put(experiment.uid, {stamp: stored[stamp.arm_id] for stamp in missing})
    return cached | stored


def _decides_alike(old: Experiment, new: Experiment) -> bool:
    return (old.revision, old.version_in_use) == (new.revision, new.version_in_use)
