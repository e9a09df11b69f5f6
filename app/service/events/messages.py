"""Reads the messages of a batch. All that no metric names is left behind here."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeAlias

from app.service.events.reports import Miss
from app.service.events.sources import Audience, Listener
from app.service.ids import derived_id, new_id
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.limits import MAX_NAME_LENGTH, text_problem
from gmcp_bandit.metric import check_reward
from gmcp_bandit.units import as_text

MAX_EVENTS, MAX_EVENT_BYTES = 50_000, 1 << 20
_NUMBER = re.compile(r"\s*[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?\s*")
# What programs write where they have no id. Everyone would share it.
_NOBODY = frozenset(("null", "undefined", "none", "nan", "anonymous", "guest", "[object object]"))
_IGNORED = ("page", "screen", "group")


class Tracked(NamedTuple):
    """One metric's value."""

    experiment_id: int
    metric: str
    unit: str | None
    value: float
    id: str
    time: float
    # A key is a property's name with its value. It follows this one, or else others may follow its own.
    follows: str | None = None
    keys: tuple[str, ...] = ()


class Missed(NamedTuple):
    experiment_id: int
    metric: str
    reason: Miss


class Merge(NamedTuple):
    experiment_id: int
    previous: str
    user: str
    is_alias: bool


Item: TypeAlias = Tracked | Missed | Merge


class Reading:
    """Of one body."""

    def __init__(
        self, envelope: Mapping[str, Any], audience: Audience, received_at: float, size: int
    ) -> None:
        self._audience, self._received_at, self._size = audience, received_at, size
        self._sent_at, self._context = _seconds(envelope.get("sentAt")), envelope.get("context")
        self.merges: list[Merge] = []
        self.values: list[Tracked | Missed] = []
        # The events by name; and the messages that went to no experiment, as "ignored" or "invalid".
        self.names, self.left = Counter[str](), Counter[str]()

    def take(self, message: Any) -> None:
        kind = message.get("type", "track") if isinstance(message, dict) else None
        if kind == "track" and isinstance(name := message.get("event"), str):
            self.names[name] += 1
            if listeners := self._audience.by_event.get(name):
                self._track(message, listeners)
            else:
                self.left["ignored"] += 1
        elif kind in ("identify", "alias"):
            self._merge(message, kind == "alias")
        else:
            self.left["ignored" if kind in _IGNORED else "invalid"] += 1

    def _merge(self, message: dict[str, Any], is_alias: bool) -> None:
        previous = (is_alias and _unit(message.get("previousId"))) or _unit(message.get("anonymousId"))
        user, ids = _unit(message.get("userId")), self._audience.experiment_ids
        if previous and user and previous != user and ids:
            self.merges += [Merge(id, previous, user, is_alias) for id in ids]
        else:
            self.left["ignored"] += 1

    def _track(self, message: dict[str, Any], listeners: list[Listener]) -> None:
        stamp = message.get("timestamp") or message.get("originalTimestamp")
        time = self._time(stamp, message.get("sentAt"))
        if time is None or (self._size > MAX_EVENT_BYTES and len(json.dumps(message)) > MAX_EVENT_BYTES):
            self.values += [Missed(each.experiment_id, each.metric, "invalid") for each in listeners]
            return
        unit, id = _unit(message.get("userId")) or _unit(message.get("anonymousId")), _id(message, stamp)
        for listener in listeners:
            read = self._value(message, listener, unit, id, time)
            self.values.append(Missed(*listener[:2], read) if isinstance(read, str) else read)

    def _value(
        self, message: dict[str, Any], listener: Listener, unit: str | None, id: str, time: float
    ) -> Tracked | Miss:
        source = listener.source
        given = 1 if source.property is None else self._property(message, source.property)
        if given is None or given == "":
            return "no_value"
        try:
            is_text = isinstance(given, str) and _NUMBER.fullmatch(given)
            value = check_reward(listener.family, float(given) if is_text else given)
        except (InvalidInputError, ValueError):
            return "bad_value"
        if source.follows:
            key = self._key(message, source.follows)
            return Tracked(*listener[:2], unit, value, id, time, key) if key else "no_key"
        keys = tuple(filter(None, [self._key(message, name) for name in listener.keys]))
        return Tracked(*listener[:2], unit, value, id, time, None, keys) if unit else "no_unit"

    def _time(self, stamp: Any, own_sent_at: Any) -> float | None:
        """By our clock: as long before its receipt as it was, by the sender's, before it was sent."""
        if not stamp:
            return self._received_at
        if (time := _seconds(stamp)) is None:
            return None
        if (sent_at := self._sent_at or _seconds(own_sent_at)) is not None:
            time += self._received_at - sent_at
        return min(max(time, 0.0), self._received_at)

    def _property(self, message: dict[str, Any], path: str) -> Any:
        found = _at(message.get("properties"), path)
        if found is None and path.startswith("context."):
            own, shared = (_at(each, path[8:]) for each in (message.get("context"), self._context))
            return shared if own is None else own
        return found

    def _key(self, message: dict[str, Any], name: str) -> str | None:
        value = _unit(self._property(message, name))
        return value and derived_id(value, name)


def _at(values: Any, path: str) -> Any:
    """A dot leads into an object, unless it is part of a name."""
    while isinstance(values, dict):
        if path in values:
            return values[path]
        name, _, path = path.partition(".")
        values = values.get(name) if path else None
    return None


def _unit(given: Any) -> str | None:
    try:
        text = None if given is None else as_text(given)
    except ValueError:
        return None
    return None if text is None or text.isspace() or text.lower() in _NOBODY else text


def _id(message: dict[str, Any], stamp: Any) -> str:
    """The same at each retry, which the event's time by our clock is not."""
    id = message.get("messageId")
    if isinstance(id, str) and 0 < len(id) <= MAX_NAME_LENGTH and not text_problem(id):
        return id
    if id not in (None, ""):
        return derived_id(json.dumps(id), "message")
    if not stamp:
        return new_id()
    return derived_id(json.dumps([message["event"], stamp, message.get("properties")]), "message")


def _seconds(stamp: Any) -> float | None:
    """Without a zone it is taken for UTC."""
    try:
        time = datetime.fromisoformat(stamp)
    except (TypeError, ValueError):
        return None
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
