"""The arms that one request may be given: registered ones, or those that it brings along."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import chain
from numbers import Integral
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from gmcp_bandit.data.features import arm_features, names_too_long
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.limits import (
    MAX_ARMS,
    MAX_CHARACTERS_IN_NAMES,
    MAX_FEATURE_NAME_LENGTH,
    MAX_FEATURES_PER_ARM,
    MAX_FEATURES_PER_REQUEST,
    MAX_MAGNITUDE,
    MAX_NAME_LENGTH,
    needs_auto,
    text_problem,
)

Offer: TypeAlias = Sequence[str | Mapping[str, Any]]
Lapse: TypeAlias = Literal["not_started", "ended", "used_up"]
_OFF = "paused, outside its dates or used up"
_FIELDS = frozenset({"name", "features", "value"})


class Candidates(NamedTuple):
    names: list[str]
    # Each one's place among the registered arms, or −1.
    positions: Ints
    values: Floats
    # Candidate i has the features `starts[i]:starts[i + 1]` of the next two. Empty if none has any.
    starts: Sequence[int] = ()
    feature_names: Sequence[str] = ()
    feature_values: Sequence[float] = ()

    def features(self, i: int) -> dict[str, float] | None:
        if not self.starts:
            return None
        own = slice(self.starts[i], self.starts[i + 1])
        return dict(zip(self.feature_names[own], map(float, self.feature_values[own]), strict=True))


class Roster(Struct, frozen=True, dict=True):
    """An experiment's registered arms, and what others a request may bring."""

    names: list[str]
    values: Floats
    features: list[dict[str, float]]
    # By the operator, or for having lapsed.
    paused: frozenset[str]
    lapsed: Mapping[str, Lapse]
    # These three hold only the arms that have one. The bounds on shares are of running arms.
    payloads: dict[str, Any]
    stocks: dict[str, int]
    shares: dict[str, tuple[float, float]]
    open_arms: bool
    # Only then may arms have features, and a request slots.
    is_auto: bool

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.names)}

    @cached_property
    def running(self) -> Candidates:
        return self.registered([k for k, name in enumerate(self.names) if name not in self.paused])

    @cached_property
    def described(self) -> NDArray[np.bool_]:
        return np.array([bool(features) for features in self.features], bool)

    def candidates(self, eligible: Sequence[str] | None = None, offer: Offer | None = None) -> Candidates:
        """A paused arm is passed over, however it is named."""
        if offer is not None and eligible is not None:
            raise InvalidInputError("invalid_request", "arms: cannot go with eligible_arms; leave one out")
        if offer is not None:
            found, field, listed = self._offered(offer), "arms", len(offer)
        elif eligible is not None:
            for name in eligible:
                if name not in self.positions:
                    raise unknown_arm("eligible_arms", name, self.names)
            positions = sorted({self.positions[name] for name in eligible if name not in self.paused})
            found, field, listed = self.registered(positions), "eligible_arms", len(eligible)
        elif self.running.names:
            return self.running
        else:
            cause = "no registered arm is running" if self.open_arms else f"every arm is {_OFF}"
            cure = "is required" if self.open_arms else "none can be given"
            raise InvalidInputError("no_eligible_arm", f"arms: {cure}, as {cause}")
        if not found.names:
            cause = (
                (
                    f"each arm in it is {_OFF}; list another"
                    if self.lapsed
                    else "holds only paused arms; resume one or list another"
                )
                if listed
                else "is empty; list an arm or leave it out"
            )
            raise InvalidInputError("no_eligible_arm", f"{field}: {cause}")
        return found

    def used_up(self, eligible: Sequence[str] | None, offer: Offer | None) -> list[str]:
        """Those that would be candidates but for their stock. Whoever has one of them keeps it."""
        names = [name for name, lapse in self.lapsed.items() if lapse == "used_up"]
        if names and offer is not None:
            eligible = [arm if isinstance(arm, str) else arm["name"] for arm in offer]
        return names if eligible is None else [name for name in names if name in eligible]

    def features_of(self, arm: str, given: Any = None) -> dict[str, float]:
        """For an arm that was shown without being offered: the features `given`, else its registered ones."""
        if not isinstance(arm, str) or (arm not in self.positions and not self.open_arms):
            raise unknown_arm("arm", arm, self.names)
        _check([], [arm], [])
        if given is None:
            return self.features[self.positions[arm]] if arm in self.positions else {}
        if not self.is_auto:
            raise InvalidInputError("invalid_request", needs_auto("features"))
        return arm_features(given, "features")

    def registered(self, positions: Sequence[int]) -> Candidates:
        places = np.array(positions, np.int64)
        bare = Candidates([self.names[k] for k in positions], places, self.values[places])
        if not any(features := [self.features[k] for k in positions]):
            return bare
        values = list(chain.from_iterable(map(dict.values, features)))
        return Candidates(
            *bare[:3], [0, *np.cumsum(list(map(len, features))).tolist()], list(chain(*features)), values
        )

    def _offered(self, offer: Offer) -> Candidates:
        if isinstance(offer, str | Mapping):
            raise _invalid("arms", "must be a list of arms")
        if len(offer) > MAX_ARMS:
            raise InvalidInputError(
                "too_many_arms", f"arms: over {MAX_ARMS:,} candidates; send the best {MAX_ARMS:,}"
            )
        names: list[str] = []
        positions, values, starts = [], [], [0]
        keys: list[str] = []
        numbers: list[float] = []
        characters = 0
        for i, arm in enumerate(offer):
            # The usual form needs no closer look.
            if type(arm) is dict and len(arm) == 2 and "features" in arm and type(arm.get("name")) is str:
                name, features, value = arm["name"], arm["features"], None
            else:
                name, features, value = _fields(i, arm)
            if (position := self.positions.get(name, -1)) < 0 and not self.open_arms:
                raise unknown_arm("arms", name, self.names, ', or set "open_arms": true')
            if name in self.paused:
                continue
            if features is None or not _add_flat(features, keys, numbers):
                del keys[starts[-1] :], numbers[starts[-1] :]
                encoded = (
                    self.features[position]
                    if features is None and position >= 0
                    else arm_features(features, f"arms.{i}.features")
                )
                if (characters := characters + sum(map(len, encoded))) > MAX_CHARACTERS_IN_NAMES:
                    raise names_too_long("arms")
                keys += encoded
                numbers += encoded.values()
            if len(keys) > MAX_FEATURES_PER_REQUEST:
                raise InvalidInputError(
                    "too_many_features",
                    f"arms: over {MAX_FEATURES_PER_REQUEST:,} features in all; send fewer",
                )
            names.append(name)
            positions.append(position)
            values.append(value if value is not None else 1.0 if position < 0 else self.values[position])
            starts.append(len(keys))
        if keys and not self.is_auto:
            raise InvalidInputError("invalid_request", needs_auto("arms: features"))
        _check(offer, names, keys)
        return Candidates(
            names,
            np.fromiter(positions, np.int64, len(names)),
            np.fromiter(values, float, len(names)),
            starts if keys else (),
            keys,
            numbers,
        )


def unknown_arm(field: str, name: object, arms: Sequence[str], or_else: str = "") -> InvalidInputError:
    if isinstance(name, Integral):
        return InvalidInputError(
            "unknown_arm", f'{field}: {name} is a number, and names are text; use "{name}"'
        )
    shown = ", ".join(map(quoted, arms[:10])) + (", ..." if len(arms) > 10 else "")
    return InvalidInputError(
        "unknown_arm", f"{field}: {quoted(name)} is not an arm; use one of {shown}{or_else}"
    )


def _fields(i: int, arm: Any) -> tuple[str, Any, float | None]:
    if isinstance(arm, str):
        return arm, None, None
    if type(arm) is not dict and not isinstance(arm, Mapping):
        raise _invalid(f"arms.{i}", "must be a name, as text, or an object with a name")
    if not _FIELDS.issuperset(arm):
        unknown = quoted(next(key for key in arm if key not in _FIELDS))
        raise _invalid(f"arms.{i}", f"has the unknown field {unknown} (fields: name, features, value)")
    name, value = arm.get("name"), arm.get("value")
    if not isinstance(name, str):
        raise _invalid(f"arms.{i}.name", "is required, as text")
    if value is not None and (
        isinstance(value, bool)
        or not isinstance(value, float | int | np.number)
        or not 0 <= value <= MAX_MAGNITUDE
    ):
        raise _invalid(f"arms.{i}.value", f"must be a number from 0 to {MAX_MAGNITUDE:g}")
    return name, arm.get("features"), None if value is None else float(value)


def _add_flat(features: Any, keys: list[str], numbers: list[float]) -> bool:
    """A short cut for texts and numbers, which `_check` then checks all at once. False if there is more."""
    if type(features) is not dict or len(features) > MAX_FEATURES_PER_ARM:
        return False
    for key, value in features.items():
        if type(key) is not str or "=" in key:
            return False
        if (kind := type(value)) is str:
            keys.append(f"{key}={value}")
            numbers.append(1.0)
        elif (kind is float or kind is int or kind is bool) and -MAX_MAGNITUDE <= value <= MAX_MAGNITUDE:
            keys.append(key)
            numbers.append(value)
        else:
            return False
    return True


def _check(offer: Offer, names: list[str], keys: list[str]) -> None:
    if len(set(names)) < len(names):
        twice = next(name for k, name in enumerate(names) if name in names[:k])
        raise _invalid("arms", f"{quoted(twice)} is listed twice; list each candidate once")
    if problem := text_problem("".join(names)):
        raise _invalid("arms", f"a name {problem}")
    if not all(names) or max(map(len, names), default=0) > MAX_NAME_LENGTH:
        raise _invalid("arms", f"a name must have 1 to {MAX_NAME_LENGTH} characters")
    if text_problem("".join(keys)) or max(map(len, keys), default=0) > MAX_FEATURE_NAME_LENGTH:
        for i, arm in enumerate(offer):
            arm_features(_fields(i, arm)[1], f"arms.{i}.features")


def _invalid(field: str, problem: str) -> InvalidInputError:
    return InvalidInputError("invalid_request", f"{field}: {problem}")
