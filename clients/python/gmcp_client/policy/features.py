"""Covariates in JSON's types, turned into named features."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any, TypeAlias

from gmcp_client.policy import NotLocalError

Features: TypeAlias = dict[str, float]

MISSING_SUFFIX = " is missing"
MAX_MAGNITUDE = 1e18
_MOST_FEATURES, _LONGEST_NAME, _DEEPEST, _LONGEST_WORD = 10_000, 1_000, 8, 100
_MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "?"})
_GAPS = _MISSING | {"none", "-", "--", "–", "—", "."}
_YES_NO = {word: word[0] in "ty" for word in ("true", "yes", "y", "t", "false", "no", "n", "f")}
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?")
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))[.,]0+")


def unusual() -> NotLocalError:
    return NotLocalError("the request is invalid, or spelt in a way that only the service reads")


def check_text(text: str) -> None:
    if "\0" in text or not (text.isascii() or text == text.encode(errors="ignore").decode()):
        raise unusual()


def encode(covariates: Any, most: int = _MOST_FEATURES) -> Features:
    features: Features = {}
    if type(covariates) is dict:
        _add_object(features, "", covariates, 1)
    elif type(covariates) is list:
        features = {str(j): _number(value) for j, value in enumerate(covariates)}
    else:
        raise unusual()
    check_text(names := "".join(features))
    if len(features) > most or (len(names) > _LONGEST_NAME and max(map(len, features)) > _LONGEST_NAME):
        raise unusual()
    return features


def _add_object(features: Features, prefix: str, members: dict[Any, Any], depth: int) -> None:
    for key, value in members.items():
        if type(key) is not str or depth > _DEEPEST:
            raise unusual()
        name, kind = prefix + key, type(value)
        if kind is str:
            name, value = f"{name}={value}", 1.0
        elif value is None:
            name, value = name + MISSING_SUFFIX, 1.0
        elif kind is dict or kind is list:
            _add_nested(features, name, value, depth)
            continue
        elif kind is not float or not -MAX_MAGNITUDE <= value <= MAX_MAGNITUDE:
            value = _number(value)
        if features.setdefault(name, value) != value:
            raise unusual()


def _add_nested(features: Features, name: str, items: Any, depth: int) -> None:
    check_text(name)
    if len(name) > _LONGEST_NAME:
        raise unusual()
    if type(items) is dict:
        _add_object(features, name + ".", items, depth + 1)
    elif all(type(item) is str for item in items):
        _add_object(features, name + "=", dict.fromkeys(items, 1.0), depth)
    else:
        numbers = {str(j): item if item is None else _number(item) for j, item in enumerate(items)}
        _add_object(features, name + ".", numbers, depth)


def _number(value: Any) -> float:
    if type(value) not in (float, int, bool) or not -MAX_MAGNITUDE <= value <= MAX_MAGNITUDE:
        raise unusual()
    return float(value)


class Types:
    """An experiment's `covariate_types`."""

    def __init__(self, types: Mapping[str, str], words: Mapping[str, str] | None) -> None:
        self._types = types
        if words:
            self._run, self._letter = re.compile(words["run"]), re.compile(words["letter"])

    def apply(self, covariates: Any, prefix: str = "", depth: int = 0) -> Any:
        """With each declared value in its one spelling."""
        if not self._types or type(covariates) is not dict or depth > _DEEPEST:
            return covariates
        result = {}
        for key, value in covariates.items():
            if (kind := self._types.get(name := f"{prefix}{key}")) is None:
                result[key] = self.apply(value, name + ".", depth + 1)
            elif kind == "ignore":
                # It is logged all the same.
                _check_storable(value, 0)
            else:
                result[key] = self._read(kind, value)
        return result

    def _read(self, kind: str, value: Any) -> Any:
        if type(value) is str:
            check_text(value := value.strip())
            if kind == "text":
                return value or None
            if value.lower() in (_GAPS if kind in ("number", "boolean") else _MISSING):
                return None
            if kind != "words" and value[0] in "[{":
                raise unusual()
        if type(value) is not list:
            return self._scalar(kind, value)
        items = [self._scalar(kind, item) for item in value]
        if kind == "words":
            return [word for item in items for word in item or ()]
        return [item for item in items if item is not None] if kind in ("category", "text") else items

    def _scalar(self, kind: str, value: Any) -> Any:
        if value is None:
            return None
        if type(value) is str:
            check_text(value := value.strip())
        if kind == "words":
            return self._words(_label(value))
        if kind in ("text", "category"):
            return value if kind == "text" and type(value) is str else _label(value)
        if kind == "boolean" and type(value) is str and value.lower() in _YES_NO:
            return _YES_NO[value.lower()]
        number = _number(float(value) if type(value) is str and _NUMBER.fullmatch(value) else value)
        if kind == "boolean" and number not in (0, 1):
            raise unusual()
        return number

    def _words(self, text: str) -> list[str]:
        found: list[str] = []
        for run in self._run.finditer(unicodedata.normalize("NFC", text).lower()):
            if run[1] and len(letters := self._letter.findall(run[1])) > 2:
                found += map(str.__add__, letters, letters[1:])
            else:
                found.append(run[0])
        return [word[:_LONGEST_WORD] for word in found]


def _label(value: Any) -> str:
    if type(value) is bool:
        return str(value).lower()
    if type(value) is not str:
        return str(int(value)) if _number(value).is_integer() else str(value)
    if "." in value and (whole := _WHOLE.fullmatch(value)):
        return whole[1]
    return value.lower() if value in ("True", "False", "TRUE", "FALSE") else value


def _check_storable(value: Any, depth: int) -> None:
    if type(value) in (dict, list) and depth < _DEEPEST:
        for item in [*value, *value.values()] if type(value) is dict else value:
            _check_storable(item, depth + 1)
    elif type(value) is str:
        check_text(value)
    elif value is not None:
        _number(value)
