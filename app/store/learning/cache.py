"""Models and messages in Redis. It may be emptied, stopped or hung at any time: no call here ever fails."""

import logging
import struct
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from app.store.learning.models import Stamp
from gmcp_bandit.errors import InvalidInputError

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")

TIMEOUT_SECONDS = 0.3
_REST_SECONDS = 2.0
_CHANNEL = "gmcp:models"
_STAMP = struct.Struct("<qd")
# Workers renew this; it clears away an experiment whose deletion Redis did not hear of.
_EXPIRY_SECONDS = 3_600


class ModelCache:
    """A hash per experiment, with a field per arm and metric that holds β-random and β-whole."""

    def __init__(self, url: str) -> None:
        try:
            self._redis = redis.Redis.from_url(
                url,
                socket_timeout=TIMEOUT_SECONDS,
                socket_connect_timeout=TIMEOUT_SECONDS,
                retry=Retry(NoBackoff(), 0),
                protocol=2,
            )
        except ValueError:
            raise InvalidInputError(
                "invalid_setting", "GMCP_REDIS_URL: use redis://HOST:PORT/NUMBER"
            ) from None
        self._resting_until = 0.0
        self._listener: Any = None

    def is_up(self) -> bool:
        return bool(self._attempt(self._redis.ping))

    def put(self, uid: str, bodies: Mapping[Stamp, bytes], announce: bool = False) -> None:
        def send() -> None:
            with self._redis.pipeline(transaction=False) as pipeline:
                for stamp, body in bodies.items():
                    pipeline.hset(_key(uid), _field(stamp), _tag(stamp) + body)
                    pipeline.hset(_stamps_key(uid), _field(stamp), _tag(stamp))
                for key in (_key(uid), _stamps_key(uid)):
                    pipeline.expire(key, _EXPIRY_SECONDS)
                if announce:
                    pipeline.publish(_CHANNEL, uid)
                pipeline.execute()

        if bodies:
            self._attempt(send)

    def announce(self, uid: str) -> None:
        self._attempt(lambda: self._redis.publish(_CHANNEL, uid))

    def get(self, uid: str, stamps: Sequence[Stamp]) -> dict[int, bytes]:
        """By arm id, those of the models that are here in exactly the version asked for."""
        fields = [_field(stamp) for stamp in stamps]
        found: Any = self._attempt(lambda: self._redis.hmget(_key(uid), fields)) if stamps else None
        return {
            stamp.arm_id: value[_STAMP.size :]
            for stamp, value in zip(stamps, found or (), strict=False)
            if value and value.startswith(_tag(stamp))
        }

    def holds(self, uid: str) -> set[Stamp] | None:
        """The models that are here, whose stay is renewed; None if Redis is down."""

        def renew() -> Any:
            kept = all(self._redis.expire(key, _EXPIRY_SECONDS) for key in (_key(uid), _stamps_key(uid)))
            return self._redis.hgetall(_stamps_key(uid)) if kept else {}

        tags = self._attempt(renew)
        return None if tags is None else {_stamp_of(field, tag) for field, tag in tags.items()}

    def was_emptied(self, name: str) -> bool:
        """Since `name` last asked."""
        key = f"gmcp:seen:{name}"
        return bool(self._attempt(lambda: not self._redis.expire(key, 60) and self._redis.set(key, 1, ex=60)))

    def post(self, box: str, message: bytes) -> None:
        """Leave a message, which may be lost."""

        def send() -> None:
            with self._redis.pipeline(transaction=False) as pipeline:
                pipeline.lpush(key := f"gmcp:box:{box}", message)
                pipeline.ltrim(key, 0, 999)
                pipeline.expire(key, 60)
                pipeline.execute()

        self._attempt(send)

    def collect(self, box: str) -> bytes | None:
        """The oldest message, or none after a short wait."""
        found: Any = self._attempt(lambda: self._redis.brpop([f"gmcp:box:{box}"], TIMEOUT_SECONDS / 3) or ())
        if found is None:
            time.sleep(TIMEOUT_SECONDS)
        return bytes(found[1]) if found else None

    def keep_briefly(self, *keys: str) -> None:
        """Have Redis clear these away, should nobody come for them."""
        for key in keys:
            self._attempt(partial(self._redis.expire, key, _EXPIRY_SECONDS))

    def drop(self, uid: str) -> None:
        self._attempt(lambda: self._redis.delete(_key(uid), _stamps_key(uid)))

    def announcements(self, seconds: float) -> set[str] | None:
        """Wait for the uids of experiments with new models; None if Redis is down. For one thread only."""

        def listen() -> set[str]:
            if self._listener is None:
                self._listener = self._redis.pubsub(ignore_subscribe_messages=True)
                self._listener.subscribe(_CHANNEL)
            uids: set[str] = set()
            while message := self._listener.get_message(timeout=0 if uids else seconds):
                uids.add(message["data"].decode(errors="replace"))
            return uids

        if (uids := self._attempt(listen)) is None:
            self._stop_listening()
        return uids

    def close(self) -> None:
        self._stop_listening()
        self._redis.close()

    def _stop_listening(self) -> None:
        if self._listener is not None:
            self._listener.close()
            self._listener = None

    def _attempt(self, call: Callable[[], _Result]) -> _Result | None:
        # After a failure Redis is left alone for a moment, or every caller would sit out the timeout.
        if time.monotonic() < self._resting_until:
            return None
        try:
            result = call()
        except (redis.RedisError, OSError) as error:
            if not self._resting_until:
                _log.warning(
                    "Redis is unavailable; using the database",
                    extra={"fields": {"reason": type(error).__name__}},
                )
            self._resting_until = time.monotonic() + _REST_SECONDS
            return None
        self._resting_until = 0.0
        return result


def _key(uid: str) -> str:
    return f"gmcp:models:{uid}"


def _stamps_key(uid: str) -> str:
    """They stand apart too, so that an outdated model can be found without reading it."""
    return f"gmcp:stamps:{uid}"


def _field(stamp: Stamp) -> str:
    return f"{stamp.arm_id}:{stamp.metric}" if stamp.metric else str(stamp.arm_id)


def _stamp_of(field: bytes, tag: bytes) -> Stamp:
    (arm_id, *metric), (version, created_at) = map(int, field.split(b":")), _STAMP.unpack(tag)
    return Stamp(arm_id, version, created_at, *metric)


def _tag(stamp: Stamp) -> bytes:
    return _STAMP.pack(stamp.version, stamp.created_at)
