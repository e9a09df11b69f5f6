"""Makes, lists and revokes keys; and holds them in memory, so that checking one needs no query."""

import asyncio
import hashlib
import logging
import secrets
import time
from datetime import UTC, datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from app.service.access.callers import Caller, ForbiddenError
from app.service.context import Context
from app.store.setup import keys
from app.store.setup.keys import Grant, Role, StoredKey
from gmcp_bandit.errors import ConflictError, NotFoundError, UnavailableError, quoted
from gmcp_bandit.parsing import Name, Strict
from gmcp_bandit.report import Report

_log = logging.getLogger(__name__)

PREFIX = "gmcp_"
_MOST_KEYS, _DEFAULT_RATE = 1_000, 100.0
_POLL_SECONDS, _LEAST_GAP_SECONDS = 1.0, 0.05


class KeyRequest(Strict):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.@-]{0,99}$", examples=["shop-team"])]
    role: Role
    experiments: list[Name] | None = Field(
        None, min_length=1, max_length=100, description="Names, in which * is any text. Default: all."
    )
    rate: float | None = Field(
        None, gt=0, le=1e6, description="For the role decide: decisions per second and process. Default: 100."
    )

    @model_validator(mode="after")
    def _check_rate(self) -> Self:
        if self.rate is not None and self.role != "decide":
            raise ValueError("rate: only a key with the role decide has one; leave it out")
        return self


class KeyReport(Report):
    name: str
    role: Role
    experiments: list[str] | None
    rate: float | None
    created: datetime


class NewKey(KeyReport):
    key: str
    """It is never shown again."""


class KeyList(Report):
    keys: list[KeyReport]


def digest_of(key: str) -> bytes:
    """A key is too long to guess, so it needs no slow hash."""
    return hashlib.sha256(key.encode()).digest()


def create(context: Context, request: KeyRequest, caller: Caller) -> NewKey:
    if not caller.covers(request.experiments):
        raise ForbiddenError(
            "experiments: this key cannot make one that holds for more than it does; list fewer"
        )
    key = PREFIX + secrets.token_urlsafe(32)
    grant = Grant(
        request.role,
        request.experiments,
        request.rate or (_DEFAULT_RATE if request.role == "decide" else None),
    )
    stored = StoredKey(request.name, digest_of(key), context.now(), grant)
    with context.database.write() as connection:
        names = {each.name for each in keys.every(connection)}
        if request.name in names:
            raise ConflictError(
                "key_exists", f"name: {quoted(request.name)} is taken; revoke that key, or choose another"
            )
        if len(names) >= _MOST_KEYS:
            raise ConflictError("too_many_keys", f"name: there are {_MOST_KEYS:,} keys; revoke one first")
        keys.add(connection, stored)
    _log.info("a key was made", extra={"fields": {"key": request.name, "by": caller.name}})
    return NewKey(**dict(_reported(stored)), key=key)


def every(context: Context, caller: Caller) -> KeyList:
    """Those that hold for no more than the caller's."""
    with context.database.read() as connection:
        return KeyList(
            keys=[_reported(key) for key in keys.every(connection) if caller.covers(key.grant.experiments)]
        )


def is_closed(context: Context) -> bool:
    with context.database.read() as connection:
        return keys.is_closed(connection)


def revoke(context: Context, name: str, caller: Caller) -> None:
    with context.database.write() as connection:
        if not any(
            key.name == name and caller.covers(key.grant.experiments) for key in keys.every(connection)
        ):
            raise NotFoundError("unknown_key", f"name: there is no key {quoted(name)}; GET /keys lists them")
        keys.remove(connection, name)
    _log.info("a key was revoked", extra={"fields": {"key": name, "by": caller.name}})


def _reported(key: StoredKey) -> KeyReport:
    grant, created = key.grant, datetime.fromtimestamp(key.created_at, UTC)
    return KeyReport(
        name=key.name, role=grant.role, experiments=grant.experiments, rate=grant.rate, created=created
    )


class Keyring:
    """While the database is down, the keys stay as they were."""

    def __init__(self, context: Context) -> None:
        self._context, self._turn, self._read_at = context, asyncio.Lock(), 0.0
        # By digest.
        self.callers: dict[bytes, Caller] = {}
        self.is_closed = False

    def load(self) -> None:
        started = time.monotonic()
        with self._context.database.read() as connection:
            stored, self.is_closed = keys.every(connection), keys.is_closed(connection)
        self.callers = {
            digest: self.callers.get(digest) or Caller(name, (grant.role,), grant.experiments, grant.rate)
            for name, digest, _, grant in stored
        }
        self._read_at = started

    async def refresh(self) -> None:
        """Until it holds what was stored before this call. However many ask, queries are few."""
        asked = time.monotonic()
        async with self._turn:
            if self._read_at < asked:
                await asyncio.sleep(self._read_at + _LEAST_GAP_SECONDS - time.monotonic())
                await asyncio.to_thread(self.load)

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            try:
                await self.refresh()
            except UnavailableError:
                continue
            except Exception:
                _log.exception("could not read the keys; going on with the last ones")
