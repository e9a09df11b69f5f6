"""Lists of candidates and arms' features, each stored once under its digest however many decisions use it.

Uses are counted, so that erasing a decision also erases what only it used. What a process has seen
in several requests is no one person's: it is marked as common, and from then on costs no write.
"""

import base64
import hashlib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, delete, select, update

from app.store.bulk import upsert_rows
from app.store.codec import pack, unpack
from app.store.sql import among
from app.store.tables import contents

# The running arms at the time of the upgrade, for decisions that were logged without candidates.
BEFORE_UPGRADE = "upgrade"
_COMMON_AFTER, _COMMON = 4, 1 << 32
# What is common is written again this often, so that retention can tell what is still in use.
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


class Writer:
    """For one thread. What it learns in a transaction counts only once that is `committed`."""

    def __init__(self) -> None:
        self._requests, self._since = Counter[tuple[int, str]](), 0.0
        self._pending = Counter[tuple[int, str]]()

    def write(self, connection: Connection, uses: Iterable[tuple[int, Bundle, int]], now: float) -> None:
        """Each use is one request's: its experiment, what it refers to, and its number of decisions."""
        if not 0 <= now - self._since < _RENEWAL_SECONDS or len(self._requests) > _MOST_REMEMBERED:
            self._requests, self._since = Counter(), now
        seen, counts, bodies = self._requests, Counter[tuple[int, str]](), {}
        self._pending = Counter()
        for id, used, decisions in uses:
            for digest, body in used.bodies.items() if seen[id, used.digest] < _COMMON_AFTER else ():
                if seen[key := (id, digest)] < _COMMON_AFTER:
                    self._pending[key] += 1
                    counts[key] += decisions
                    bodies[key] = body
        rows = [
            (
                *key,
                count + _COMMON * (seen[key] + self._pending[key] >= _COMMON_AFTER),
                float(now),
                bodies[key],
            )
            for key, count in sorted(counts.items())
        ]
        upsert_rows(
            connection, contents, rows, "uses = contents.uses + excluded.uses, used_at = excluded.used_at"
        )

    def committed(self) -> None:
        self._requests.update(self._pending)
        self._pending = Counter()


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


def release(connection: Connection, experiment_id: int, uses: Mapping[str, int]) -> None:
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
