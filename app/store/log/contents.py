"""Lists of candidates, arms' features and the covariates of slots, each stored once under its digest.

Uses are counted, so that erasing a decision also erases what only it used. The registered arms are no
one person's: they are marked as lasting, and from then on cost no write.
"""

import base64
import hashlib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, delete, select, update

from app.store.engine.bulk import upsert_rows
from app.store.engine.codec import pack, unpack
from app.store.engine.sql import among
from app.store.tables import contents

# The running arms at the time of the upgrade, for decisions that were logged without candidates.
BEFORE_UPGRADE = "upgrade"
_LASTING = 1 << 32
# What lasts is written again this often, so that retention can tell what is still in use.
_RENEWAL_SECONDS = 3_600.0
_MOST_REMEMBERED = 1_000_000

_MINE = contents.c.experiment_id == bindparam("id")
_BODIES = select(contents.c.digest, contents.c.body).where(_MINE, among(contents.c.digest, "digests"))
_RELEASE = update(contents).where(_MINE, among(contents.c.digest, "digests"))


class Candidate(NamedTuple):
    name: str
    # The digest of its features.
    features: str | None
    value: float


class Bundle(NamedTuple):
    """A body's digest; and by digest, that body and those that it refers to."""

    digest: str
    bodies: Mapping[str, bytes]


def digest_of(body: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.blake2b(body, digest_size=12).digest()).decode()


def bundle(value: Any, referred: Mapping[str, bytes] | None = None) -> Bundle:
    body = pack(value)
    return Bundle(digest := digest_of(body), {**(referred or {}), digest: body})


class Use(NamedTuple):
    """What some decisions refer to: bodies by digest, and the experiment's registered arms."""

    experiment_id: int
    bodies: Mapping[str, bytes]
    decisions: int = 1
    registered: Bundle | None = None


class Writer:
    """For one thread. What it learns in a transaction counts only once that is `committed`."""

    def __init__(self) -> None:
        self._lasting, self._since = set[tuple[int, str]](), 0.0
        self._pending = set[tuple[int, str]]()

    def write(self, connection: Connection, uses: Iterable[Use], now: float) -> None:
        if not 0 <= now - self._since < _RENEWAL_SECONDS or len(self._lasting) > _MOST_REMEMBERED:
            self._lasting, self._since = set(), now
        counts, bodies, self._pending = Counter[tuple[int, str]](), {}, set()
        for id, counted, decisions, registered in uses:
            for digest, body in counted.items():
                counts[id, digest] += decisions
                bodies[id, digest] = body
            if (
                registered
                and (key := (id, registered.digest)) not in self._lasting
                and key not in self._pending
            ):
                for digest, body in registered.bodies.items():
                    if (id, digest) not in self._lasting:
                        counts[id, digest] += _LASTING
                        bodies[id, digest] = body
                        self._pending.add((id, digest))
        rows = [(*key, count, float(now), bodies[key]) for key, count in sorted(counts.items())]
        upsert_rows(
            connection, contents, rows, "uses = contents.uses + excluded.uses, used_at = excluded.used_at"
        )

    def committed(self) -> None:
        self._lasting |= self._pending
        self._pending = set()


class Reader:
    """Remembers what it read, up to a bound."""

    def __init__(self, experiment_id: int) -> None:
        self._id, self._size = experiment_id, 0
        self._known: dict[str, Any] = {}

    def values(self, connection: Connection, digests: Iterable[str | None]) -> Mapping[str, Any]:
        """Holds at least those of the digests that are stored."""
        if self._size > 16 << 20:
            self._known, self._size = {}, 0
        if missing := {digest for digest in digests if digest and digest not in self._known}:
            for digest, body in connection.execute(_BODIES, {"id": self._id, "digests": missing}):
                self._known[digest] = unpack(body)
                self._size += len(body)
        return self._known

    def candidates(self, connection: Connection, digest: str | None) -> list[Candidate] | None:
        listed = self.values(connection, [digest]).get(digest or "")
        return None if listed is None else list(map(Candidate._make, listed))


def is_lasting(connection: Connection, experiment_id: int, digest: str) -> bool:
    query = select(contents.c.uses).where(_MINE, contents.c.digest == digest)
    return (connection.scalar(query, {"id": experiment_id}) or 0) > _LASTING // 2


def release(connection: Connection, experiment_id: int, uses: Mapping[str, int]) -> None:
    # In the order in which decisions take these rows, or the two could wait for each other.
    held = (
        select(contents.c.digest)
        .where(_MINE, among(contents.c.digest, "digests"))
        .order_by(contents.c.digest)
    )
    connection.execute(held.with_for_update(), {"id": experiment_id, "digests": list(uses)})
    for count in set(uses.values()):
        digests = [digest for digest, n in uses.items() if n == count]
        connection.execute(
            _RELEASE.values(uses=contents.c.uses - count), {"id": experiment_id, "digests": digests}
        )
    if uses:
        unused = delete(contents).where(_MINE, among(contents.c.digest, "digests"), contents.c.uses <= 0)
        connection.execute(unused, {"id": experiment_id, "digests": list(uses)})


def unused_since(connection: Connection, experiment_id: int, time: float) -> list[str]:
    query = select(contents.c.digest).where(_MINE, contents.c.used_at < time - _RENEWAL_SECONDS)
    return list(connection.scalars(query, {"id": experiment_id}))


def drop(connection: Connection, experiment_id: int, digests: Collection[str], time: float) -> None:
    """Those that are still unused since `time`."""
    old = contents.c.used_at < time - _RENEWAL_SECONDS
    query = delete(contents).where(_MINE, among(contents.c.digest, "digests"), old)
    connection.execute(query, {"id": experiment_id, "digests": digests})
