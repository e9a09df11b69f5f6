"""Each experiment's snapshot as clients fetch it, and whether they can decide without the database."""

import gzip
import math
import threading
import time
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import NamedTuple

import msgspec

from app.service.context import Context
from app.service.events.sources import sources_of
from app.service.experiments.catalog import Catalog, Served
from app.service.outcomes.overtaking import id_prefix
from app.store.log import contents
from app.store.setup import experiments
from app.store.tracking import people
from gmcp_bandit.compiling.portable import Exporter, Portable

# A client that has one of so many earlier snapshots gets only the parts that are new.
_REMEMBERED = 64
# Models can come faster than they are worth writing out: that gets a tenth of a core at most.
_SHARE = 0.1
# How often the database is asked whether any unit was merged; and how often the running arms are stored anew.
_MERGES_SECONDS, _RENEWAL_SECONDS = 0.5, 1_800.0


class Basis(NamedTuple):
    """What the service must know again when a snapshot's decisions are uploaded. To a client it is a text."""

    uid: str
    comparison: int
    holdout_share: float
    # The digest of the running arms, in `contents`.
    running: str


@dataclass
class Published:
    served: Served
    portable: Portable
    etag: str
    has_merges: bool
    # Until when it stands although there are newer models; and when to look for merges again.
    rests_until: float
    checked_until: float
    # By the parts that a client has, and whether it takes gzip.
    bodies: dict[tuple[frozenset[str], bool], bytes] = field(default_factory=dict)


class Snapshots:
    def __init__(self, context: Context, catalog: Catalog) -> None:
        self._context, self._catalog, self._lock = context, catalog, threading.Lock()
        self._feeds: dict[str, _Feed] = {}

    def at_hand(self, name: str) -> Published | None:
        """The present one, if that needs no work."""
        feed, served, now = self._feeds.get(name), self._catalog.get(name), time.monotonic()
        if not (feed and served and (published := feed.published)) or now > published.checked_until:
            return None
        return published if _stands(published, served, now) else None

    def publish(self, name: str, reload: bool) -> Published:
        served = (None if reload else self._catalog.get(name)) or self._catalog.load(name)
        with self._lock:
            self._feeds = {other: feed for other, feed in self._feeds.items() if self._catalog.get(other)}
            feed = self._feeds.setdefault(name, _Feed())
        with feed.lock:
            return feed.publish(self._context, self._catalog.get(name) or served, reload)

    def body(self, published: Published, since: str | None, is_packed: bool) -> bytes:
        """Without the parts of the snapshot whose ETag is `since`, if that is remembered."""
        feed, (fields, parts) = self._feeds.get(published.served.experiment.name), published.portable
        had = feed.earlier.get(since or "", frozenset[str]()) if feed else frozenset[str]()
        if (key := (had, is_packed)) not in published.bodies:
            new = {digest: msgspec.Raw(part) for digest, part in parts.items() if digest not in had}
            body = msgspec.json.encode(fields | {"parts": new})
            published.bodies[key] = gzip.compress(body, 1) if is_packed else body
        return published.bodies[key]


class _Feed:
    """One experiment's."""

    def __init__(self) -> None:
        self.lock, self._exporter = threading.Lock(), Exporter()
        self.published: Published | None = None
        # By ETag, the digests of its parts.
        self.earlier: dict[str, frozenset[str]] = {}
        self._stored, self._stored_until = ("", ""), 0.0

    def publish(self, context: Context, served: Served, is_urgent: bool) -> Published:
        old, started, experiment = self.published, time.monotonic(), served.experiment
        self._store(context, served)
        has_merges, checked_until = False, self._stored_until
        if sources_of(experiment.spec) and served.policy.snapshot.holdout_share:
            with context.database.read() as connection:
                has_merges, checked_until = (
                    people.has_any(connection, experiment.id),
                    started + _MERGES_SECONDS,
                )
        if old and old.has_merges == has_merges and _stands(old, served, math.inf if is_urgent else started):
            old.checked_until = checked_until
            return old
        spent = time.thread_time()
        portable = self._exporter.export(served.policy, served.further)
        portable.fields.update(_own_fields(served, has_merges))
        etag = f'"{blake2b(msgspec.json.encode(portable.fields), digest_size=12).hexdigest()}"'
        self.earlier = dict([*self.earlier.items(), (etag, frozenset(portable.parts))][-_REMEMBERED:])
        rests_until = started + (time.thread_time() - spent) / _SHARE
        self.published = Published(served, portable, etag, has_merges, rests_until, checked_until)
        return self.published

    def _store(self, context: Context, served: Served) -> None:
        """Before any client decides: that feedback may now overtake its decision, and what the arms are."""
        experiment, running = served.experiment, served.arms.registered.running.contents
        if (experiment.uid, running.digest) != self._stored or time.monotonic() > self._stored_until:
            with context.database.write() as connection:
                for id in experiments.lock(connection, [experiment.id]):
                    experiments.change(connection, id, has_clients=True)
                    contents.Writer().write(connection, [contents.Use(id, {}, 0, running)], context.now())
            self._stored = experiment.uid, running.digest
            self._stored_until = time.monotonic() + _RENEWAL_SECONDS


def _stands(published: Published, served: Served, now: float) -> bool:
    old = published.served
    if old.arms is not served.arms or old.experiment.vector_length != served.experiment.vector_length:
        return False
    return old.policy is served.policy or now < published.rests_until


def _own_fields(served: Served, has_merges: bool) -> dict[str, object]:
    experiment, share = served.experiment, served.policy.snapshot.holdout_share
    basis = Basis(
        experiment.uid, experiment.comparison, share, served.arms.registered.running.contents.digest
    )
    return {
        "experiment": experiment.name,
        "model_version": experiment.version_in_use,
        "basis": msgspec.json.encode(basis).decode(),
        "id_prefix": id_prefix(experiment.id),
        "unit_key": experiment.unit_keys.split()[0],
        "vector_length": experiment.vector_length,
        "remote": _why_remote(served),
        "remote_for_units": "some units were merged, and only the service knows their sides"
        if has_merges
        else None,
    }


def _why_remote(served: Served) -> str | None:
    spec, roster = served.policy.spec, served.policy.roster
    reasons = {
        "it has sticky_seconds": spec.sticky_seconds,
        "a running arm has max_decisions": roster.stocks.keys() - roster.paused,
        "its burn_in has not ended": served.policy.snapshot.is_burning_in,
        "it has reward_links, which only the service can sign": spec.reward_links,
        "it has audit, and only the service explains": spec.audit,
        "it is over its max_features": served.experiment.features > spec.max_features,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
