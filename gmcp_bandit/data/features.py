"""Covariates as callers send them, turned into named features."""

import math
import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.data.types import Types, typed
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.limits import (
    MAX_CHARACTERS_IN_NAMES,
    MAX_FEATURE_NAME_LENGTH,
    MAX_FEATURES_PER_ARM,
    MAX_FEATURES_PER_REQUEST,
    MAX_MAGNITUDE,
    MAX_NESTING,
    number_problem,
    text_problem,
)
from gmcp_bandit.rules import MISSING_SUFFIX
from gmcp_client.native import native

Covariates: TypeAlias = Mapping[str, Any] | Sequence[float] | NDArray[Any]
# In a vector, position j is the feature named str(j).
Features: TypeAlias = dict[str, float] | NDArray[np.float64]

_NUMBERS = (int, float, np.integer, np.floating, np.bool_)
_ARRAYS = (list, tuple, set, frozenset, np.ndarray)


def from_python(covariates: Any) -> Any:
    try:
        return native(covariates)
    except ValueError as error:
        raise _invalid("", str(error)) from None


def encode(covariates: Covariates, types: Types | None = None) -> Features:
    """Validate covariates and return their features. Zeros are kept: they count as seen."""
    if types:
        covariates = typed(covariates, types)
    if isinstance(covariates, (list, tuple, np.ndarray)):
        return _vector(covariates)
    if not isinstance(covariates, Mapping):
        raise _invalid("", "must be an object or an array of numbers")
    features: dict[str, float] = {}
    _add_object(features, "", covariates, 1, MAX_CHARACTERS_IN_NAMES)
    _check_count(len(features))
    _check_names(features)
    return features


def are_plain(rows: Sequence[Any], types: Types) -> bool:
    """True only if `encode` would take every row. It looks at whole columns, and so is far faster."""
    if set(map(type, rows)) != {dict} or len(set(map(tuple, rows))) != 1:
        return False
    names = "".join(rows[0])
    if (
        "=" in names
        or MISSING_SUFFIX in names
        or text_problem(names)
        or len(rows[0]) > MAX_FEATURES_PER_REQUEST
    ):
        return False
    for name, column in zip(rows[0], zip(*map(dict.values, rows), strict=True), strict=True):
        kinds, declared, room = (
            set(map(type, column)) - {type(None)},
            types.get(name),
            MAX_FEATURE_NAME_LENGTH - len(name) - 20,
        )
        if kinds <= {str} and declared in (None, "category", "text"):
            texts = list(filter(None, set(column)))
            plain = not text_problem("".join(texts)) and max(map(len, texts), default=0) < room
        elif kinds <= {int, float, bool} and (declared != "boolean" or kinds <= {bool}):
            plain = room > 0 and sum(map(abs, filter(None, column))) <= MAX_MAGNITUDE
        else:
            plain = False
        if not plain:
            return False
    return True


def check_length(features: Features, expected: int | None) -> int | None:
    """Hold a vector to the experiment's one length; return the length that then applies."""
    if isinstance(features, dict):
        return expected
    if expected is not None and len(features) != expected:
        raise InvalidInputError(
            "wrong_vector_length",
            f"covariates: has {len(features)} numbers, but this experiment's vectors have "
            f"{expected}; send {expected}, or send named covariates",
        )
    return len(features) or None


def _vector(values: Sequence[float] | NDArray[Any]) -> NDArray[np.float64]:
    if isinstance(values, np.ndarray) and (values.ndim != 1 or values.dtype.kind not in "biuf"):
        raise _invalid("", "must be a one-dimensional array of numbers")
    _check_count(len(values))
    try:
        # One call clears nearly every vector; NaN fails the comparison.
        if isinstance(values, np.ndarray):
            if np.abs(vector := values.astype(np.float64)).max(initial=0) <= MAX_MAGNITUDE:
                return vector
        elif math.hypot(*values) <= MAX_MAGNITUDE:
            return np.frombuffer(bytearray(struct.pack(f"{len(values)}d", *values)))
    except (TypeError, OverflowError):
        pass
    for position, value in enumerate(values):
        if not isinstance(value, _NUMBERS):
            raise _invalid(str(position), "must be a number; for anything else send an object")
        _number(str(position), value)
    return np.array(values, dtype=np.float64)


def _add_object(
    features: dict[str, float], prefix: str, members: Mapping[Any, Any], depth: int, room: int
) -> int:
    """`room` is for the characters that repeated names add. Returns what is left of it."""
    room = _within(room - len(prefix) * len(members))
    if depth > MAX_NESTING:
        raise _invalid(prefix[:-1], f"is nested over {MAX_NESTING} levels deep; flatten it")
    _check_count(len(features) + len(members))
    for key, value in members.items():
        if not isinstance(key, str):
            raise _invalid(prefix[:-1], f"has the key {quoted(key)}; names must be text")
        name = prefix + key
        if len(name) > MAX_FEATURE_NAME_LENGTH:
            raise _too_long(name)
        if type(value) is float and -MAX_MAGNITUDE <= value <= MAX_MAGNITUDE and name not in features:
            features[name] = value
        elif isinstance(value, str):
            _put(features, f"{name}={value}", 1.0)
        elif isinstance(value, _NUMBERS):
            _put(features, name, _number(name, value))
        elif value is None:
            _put(features, name + MISSING_SUFFIX, 1.0)
        elif isinstance(value, _ARRAYS):
            room = _within(room - len(name) * len(value))
            _add_array(features, _checked(name), value)
        elif isinstance(value, Mapping):
            room = _add_object(features, _checked(name) + ".", value, depth + 1, room)
        else:
            raise _invalid(name, "must be a number, boolean, text, null, array or object")
    return room


def _within(room: int) -> int:
    if room < 0:
        raise names_too_long("covariates")
    return room


def names_too_long(field: str) -> InvalidInputError:
    return InvalidInputError(
        "too_many_features",
        f"{field}: make features whose names have over {MAX_CHARACTERS_IN_NAMES:,} characters in all; "
        "shorten the names of arrays and objects",
    )


def _add_array(features: dict[str, float], name: str, items: Any) -> None:
    _check_count(len(features) + len(items))
    if all(map(isinstance, items, repeat(str))):
        # A set's order changes from one run to the next, and would reorder the columns.
        words = sorted(items) if isinstance(items, set | frozenset) else items
        new = dict.fromkeys(map((name + "=").__add__, words), 1.0)
        for repeated in () if not features or new.keys().isdisjoint(features) else new:
            _put(features, repeated, 1.0)
        features.update(new)
        return
    for position, item in enumerate(items):
        element = f"{name}.{position}"
        if item is None:
            _put(features, element + MISSING_SUFFIX, 1.0)
        elif isinstance(item, _NUMBERS) and not isinstance(items, set | frozenset):
            _put(features, element, _number(element, item))
        else:
            raise _invalid(name, "must hold only text or only numbers; split it in two")


def _put(features: dict[str, float], name: str, value: float) -> None:
    if features.setdefault(name, value) != value:
        raise _invalid(name, "is given twice with different values; rename one")


def _number(name: str, value: Any) -> float:
    # In half precision, the limit itself would be infinite.
    if problem := number_problem(float(value) if isinstance(value, np.floating) else value):
        raise _invalid(name, problem)
    return float(value)


def _check_count(count: int) -> None:
    if count > MAX_FEATURES_PER_REQUEST:
        raise InvalidInputError(
            "too_many_features",
            f"covariates: over {MAX_FEATURES_PER_REQUEST:,} features in one request; "
            "send only the non-zero ones, by name",
        )


def _check_names(features: dict[str, float]) -> None:
    if max(map(len, features), default=0) > MAX_FEATURE_NAME_LENGTH:
        raise _too_long(max(features, key=len))
    if text_problem("".join(features)):
        for name in features:
            _checked(name)


def _checked(name: str) -> str:
    if problem := text_problem(name):
        raise _invalid(name, problem)
    return name


def _too_long(name: str) -> InvalidInputError:
    return _invalid(
        name,
        f"makes a feature name of over {MAX_FEATURE_NAME_LENGTH:,} characters; "
        "shorten it, or send a text as an array of words",
    )


def _invalid(name: str, problem: str) -> InvalidInputError:
    field = f"covariates[{quoted(name)}]" if name else "covariates"
    return InvalidInputError("invalid_covariates", f"{field}: {problem}")


@lru_cache(maxsize=16)
def position_names(length: int) -> tuple[str, ...]:
    """The names of a vector's features."""
    return tuple(map(str, range(length)))


def by_name(features: Features) -> dict[str, float]:
    if isinstance(features, dict):
        return features
    return dict(zip(position_names(len(features)), features.tolist(), strict=True))


def arm_features(features: Covariates | None, field: str) -> dict[str, float]:
    """Encode an arm's features, which have the form of covariates. Errors name `field`."""
    try:
        encoded = {} if features is None else by_name(encode(from_python(features)))
    except InvalidInputError as error:
        raise InvalidInputError(
            "invalid_features", field + error.message.removeprefix("covariates")
        ) from None
    if len(encoded) > MAX_FEATURES_PER_ARM:
        raise InvalidInputError(
            "invalid_features", f"{field}: over {MAX_FEATURES_PER_ARM:,} for one arm; send the non-zero ones"
        )
    return encoded


def plain(value: Any) -> Any:
    """A copy of valid covariates in JSON's types alone."""
    if isinstance(value, Mapping):
        return {name: plain(member) for name, member in value.items()}
    if isinstance(value, _ARRAYS):
        return [plain(item) for item in (sorted(value) if isinstance(value, set | frozenset) else value)]
    return value.item() if isinstance(value, np.generic) else value
