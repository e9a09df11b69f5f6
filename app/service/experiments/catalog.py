"""Each experiment's policy, held in memory so that a decision waits for nothing but its commit."""

import logging
import threading
import time
from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.context import Context, find
from app.service.experiments.candidates import Registered
from app.service.outcomes.links import Links
from app.service.steering.priced import InUse, in_use
from app.store.engine.codec import pack, unpack_as
from app.store.learning import models
from app.store.log.rows import Shown
from app.store.setup import experiments, keys, metrics
from app.store.setup.experiments import Experiment
from app.store.totals import usage
from gmcp_bandit.compiling.availability import Availability, Usage
from gmcp_bandit.compiling.compiler import NO_MODEL, Policy, compile
from gmcp_bandit.compiling.goal import aimed, outlook_spec
from gmcp_bandit.errors import NotFoundError, UnavailableError
from gmcp_bandit.metric import REWARD_NAME, Metric
from gmcp_bandit.model import ArmModel, SharedModel
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.pacing import Pacer
from gmcp_bandit.prices import Prices

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
# Models can come faster than they are worth loading: that gets a tenth of a core at most.
_LOAD_GAP_SECONDS, _LOAD_SHARE = 0.08, 0.1


@dataclass(frozen=True)
class Arms:
    """Every arm that was ever registered, as of one revision, and until the next of their dates."""

    ids: dict[str, int]
    names: dict[int, str]
    joined: dict[str, int]
    registered: Registered
    availability: Availability
    # By their numbers, the further metrics for which a decision opens a window.
    windowed: dict[int, Metric]

    @classmethod
    def of(cls, connection: Connection, experiment: Experiment, now: float) -> "Arms":
        arms = [arm for arm in experiments.arms_of(connection, experiment.id) if not arm.is_shared]
        spec, ids = experiment.spec, {arm.name: arm.id for arm in arms}
        available = Availability.of(spec, now, usage_of(connection, experiment, ids))
        registered = Registered(spec, available.lapsed)
        names, joined = {arm.id: arm.name for arm in arms}, {arm.name: arm.joined_at for arm in arms}
        further = {
            v.metric: v.spec.reward for v in metrics.views(connection, experiment).values() if v.metric
        }
        windowed = {number: metric for number, metric in further.items() if metric.settling_seconds}
        return cls(ids, names, joined, registered, available, windowed)


def usage_of(connection: Connection, experiment: Experiment, arm_ids: Mapping[str, int]) -> Usage:
    """As much of it as the options make use of."""
    stocked = {arm.name: arm_ids[arm.name] for arm in experiment.spec.arms if arm.max_decisions is not None}
    given = usage.given(connection, experiment.id, list(stocked.values()))
    drawn = usage.drawn(connection, experiment.id) if experiment.spec.burn_in else 0
    return Usage({name: given[id] for name, id in stocked.items()}, drawn)


@dataclass(frozen=True)
class Models:
    """The models of one version."""

    version: int = 0
    arms: dict[str, ArmModel] = field(default_factory=dict)
    shared: SharedModel | None = None

    def with_bodies(
        self, version: int, bodies: Mapping[int, bytes], experiment: Experiment, arms: Arms
    ) -> "Models":
        shared = bodies.get(experiment.shared_id)
        own = {arms.names[id]: unpack_as(ArmModel, body) for id, body in bodies.items() if id in arms.names}
        return Models(version, self.arms | own, shared_model(shared) if shared else self.shared)


class Compiled(NamedTuple):
    """One metric's models in use."""

    fitted: Models
    policy: Policy
    clock: int
    # Whether some running arm has no model in the pinned version, and follows the newest instead.
    follows_newest: bool


@dataclass(frozen=True)
class Served:
    experiment: Experiment
    arms: Arms
    # By metric: the reward, and those that the goal and the guardrails name.
    compiled: dict[str, Compiled]
    priced: InUse
    # The reward's, with the goal and the prices.
    policy: Policy
    pacer: Pacer
    links: Links

    @property
    def fitted(self) -> Models:
        return self.compiled[REWARD_NAME].fitted

    @property
    def further(self) -> dict[str, Policy]:
        return {name: own.policy for name, own in self.compiled.items() if name != REWARD_NAME}

    @property
    def prices(self) -> Prices:
        return self.priced.priced.carried_to(self.experiment)

    @property
    def follows_newest(self) -> bool:
        """In some part, in spite of a pin."""
        has_free_prices = self.policy.spec.is_steered and not self.priced.is_pinned
        return has_free_prices or any(own.follows_newest for own in self.compiled.values())

    def shown(self, arm: str, features: str | None = None) -> Shown:
        id = self.arms.ids.get(arm)
        return Shown(self.experiment.shared_id, arm, features) if id is None else Shown(id, None, features)


class Catalog:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._served: dict[str, Served] = {}
        with context.database.read() as connection:
            self.links = Links(keys.link_secret(connection))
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
        if old and self._is_in_date(old) and _decides_alike(old, experiment):
            served = replace(old, experiment=experiment)
        else:
            served = self._rebuilt(connection, experiment, old)
        self._served[experiment.name] = served
        return served

    def _is_in_date(self, served: Served) -> bool:
        return self._context.now() < served.arms.availability.until

    def _rebuilt(self, connection: Connection, experiment: Experiment, old: Served | None) -> Served:
        if old and old.experiment.revision == experiment.revision and self._is_in_date(old):
            arms = old.arms
        else:
            arms = Arms.of(connection, experiment, self._context.now())
        spec, before = experiment.spec, old.compiled if old else {}
        views = metrics.views(connection, experiment) if spec.steering else {REWARD_NAME: experiment}
        compiled, is_alike = {}, old is not None and old.arms is arms
        for name in (REWARD_NAME, *spec.steering):
            own = (
                before[name].policy.spec
                if is_alike
                else spec
                if name == REWARD_NAME
                else outlook_spec(spec, name)
            )
            compiled[name] = self._compiled(connection, views[name], own, arms, before.get(name), is_alike)
        policy = compiled[REWARD_NAME].policy
        pacer = old.pacer.following(policy.roster) if old else Pacer(policy.roster, {})
        if not spec.is_steered:
            return Served(experiment, arms, compiled, InUse(), policy, pacer, self.links)
        served = Served(experiment, arms, compiled, in_use(connection, experiment), policy, pacer, self.links)
        return replace(served, policy=aimed(policy, served.further, served.prices))

    def _compiled(
        self,
        connection: Connection,
        view: Experiment,
        spec: Spec,
        arms: Arms,
        old: Compiled | None,
        is_alike: bool,
    ) -> Compiled:
        """`is_alike` if the `old` one was for the same options, arms and pin."""

        def with_newer(base: Models, version: int, only: Container[int] | None = None) -> Models:
            stamps = models.stamps(connection, view.id, version, base.version, view.metric)
            stamps = [stamp for stamp in stamps if only is None or stamp.arm_id in only]
            if not stamps:
                return replace(base, version=version)
            return base.with_bodies(
                version, fetch_models(self._context, connection, view, stamps), view, arms
            )

        at = view.version_in_use
        fitted = used = with_newer(old.fitted if old and old.fitted.version <= at else Models(), at)
        # A version counts only the reward's samples, and so does an arm's time of joining.
        clock, joined, newer = view.learned, {} if view.metric else arms.joined, set[int]()
        if pinned := view.pinned_version and models.version(connection, view.id, at):
            # Such an arm would otherwise be drawn at random, or as if harmless, for as long as the pin lasts.
            running = (arm.name for arm in spec.arms if not arm.paused)
            newer = {arms.ids[name] for name in running if not fitted.arms.get(name, NO_MODEL).whole.samples}
            if view.metric:
                newer |= set() if fitted.shared else {view.shared_id}
            else:
                clock = pinned.learned
                joined = joined | {
                    arms.names[id]: joined[arms.names[id]] + clock - view.learned for id in newer
                }
            used = with_newer(fitted, view.version, newer)
            clock = sum(own.whole.samples for own in used.arms.values()) if view.metric else clock
        if old and is_alike and old.fitted.arms is used.arms and old.clock == clock and not newer:
            return old._replace(fitted=fitted)
        policy = compile(
            spec,
            used.arms,
            clock,
            used.shared,
            joined=joined,
            availability=arms.availability,
            previous=old.policy if old else None,
        )
        return Compiled(fitted, policy, clock, bool(newer))


def shared_model(body: bytes) -> SharedModel | None:
    """None once all its samples were erased."""
    return None if body == pack(None) else unpack_as(SharedModel, body)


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


def _decides_alike(old: Served, new: Experiment) -> bool:
    then = old.experiment
    if (then.revision, then.pinned_version) != (new.revision, new.pinned_version):
        return False
    return then.version == new.version or bool(new.pinned_version and not old.follows_newest)
