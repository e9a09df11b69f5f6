"""An arm's own fits, and the effects that all arms share."""

import struct
import sys
from base64 import b64decode
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import combinations_with_replacement, starmap
from operator import itemgetter, mul
from typing import Any, NamedTuple, TypeAlias

from gmcp_client.policy.features import MISSING_SUFFIX, Features

# Each has a feature, 1 for above or −1 for below, a threshold, and where it holds fully.
Conditions: TypeAlias = Sequence[tuple[str, int, float, float]]


def holds(conditions: Conditions, features: Features) -> float:
    value = 1.0
    for name, sign, threshold, fully_at in conditions:
        beyond = features.get(name, 0.0) - threshold
        if sign * beyond <= 0 or features.get(name + MISSING_SUFFIX):
            return 0.0
        if fully_at != threshold:
            value *= min(beyond / (fully_at - threshold), 1.0)
    return value


def with_rules(features: Features, rules: Mapping[str, Conditions]) -> Features:
    if not rules:
        return features
    return features | {key: value for key, own in rules.items() if (value := holds(own, features))}


class Pairs(NamedTuple):
    """A user's features with their rules; and the cells of a matrix that they meet, with their products."""

    features: Features
    cells: Callable[[Sequence[float]], Sequence[float]]
    products: list[float]


class Model:
    def __init__(self, part: dict[str, Any]) -> None:
        self._intercepts, random, whole = part["intercepts"], part["random"], part["whole"]
        self._slopes = {name: (random.get(name, 0.0), whole.get(name, 0.0)) for name in random | whole}
        self._rules, self._centres = part["rules"], part["centres"]
        self._places = {name: k for k, name in enumerate(part["uncertain"], 1)}
        packed = b64decode(part["matrix"])
        self._matrix = struct.unpack(f"<{len(packed) // 8}d", packed)
        # Models that have the same share a user's `pairs`.
        self.layout = sys.intern(repr([part["uncertain"], self._centres, sorted(self._rules)]))

    def pairs(self, features: Features) -> Pairs:
        own = features = with_rules(features, self._rules)
        if self._centres:
            own = own | {name: own.get(name, 0.0) - centre for name, centre in self._centres.items()}
        known = self._places
        values = {known[name]: x for name, x in own.items() if name in known}
        values[0] = 1.0
        products = starmap(mul, combinations_with_replacement(values.values(), 2))
        return Pairs(features, _cells(tuple(values)), list(products))

    def predict(self, pairs: Pairs) -> tuple[float, float, float]:
        """β-random's and β-whole's linear predictors, and zᵀAz."""
        features, slopes, (random, whole) = pairs.features, self._slopes, self._intercepts
        for name in slopes if len(slopes) < len(features) else features:
            if name in slopes and name in features:
                (of_random, of_whole), x = slopes[name], features[name]
                random, whole = random + of_random * x, whole + of_whole * x
        spread = sum(map(mul, pairs.cells(self._matrix), pairs.products))
        return random, whole, spread if spread > 0 else 0.0


@lru_cache(maxsize=512)
def _cells(places: tuple[int, ...]) -> Callable[[Sequence[float]], Sequence[float]]:
    """Of a lower triangle, one for each pair of these. With one alone it would give no tuple."""
    pairs = combinations_with_replacement(places, 2)
    return itemgetter(*[a * (a + 1) // 2 + b if a > b else b * (b + 1) // 2 + a for a, b in pairs], 0)


class Parts(NamedTuple):
    """Of the shared terms: those on a candidate's features, and those that an arm without a fit needs."""

    of_features: float
    features_variance: float
    of_rest: float
    rest_variance: float


class SharedTerms:
    def __init__(self, part: dict[str, Any]) -> None:
        self._users, self._shown, self._terms = part["users"], part["shown"], part["terms"]
        self._arms, self._others = part["arms"], part["others"]

    def parts(self, features: Features, candidates: Sequence[tuple[str, Features]]) -> list[Parts]:
        x = [-centre for centre in self._users["centres"]]
        for name, value in with_rules(features, self._users["rules"]).items():
            x[self._users["places"].get(name, 0)] += value
        x[0], centres = 1.0, self._shown["centres"]
        slopes, variances = [0.0] * len(centres), [0.0] * len(centres)
        for user, shown, coefficient, variance in self._terms:
            slopes[shown] += coefficient * x[user]
            variances[shown] += variance * x[user] * x[user]
        at_zero = -sum(map(mul, slopes, centres))
        variance_at_zero = sum(map(mul, variances, map(mul, centres, centres)))
        found = []
        for name, own in candidates:
            effect, variance = at_zero, variance_at_zero
            for k, value in self._factors(own).items():
                effect += slopes[k] * value
                variance += variances[k] * value * (value - 2 * centres[k])
            rest = (slopes[k], variances[k]) if (k := self._arms.get(name, 0)) else (0.0, 0.0)
            found.append(Parts(effect, max(variance, 0.0), slopes[0] + rest[0], rest[1]))
        return found

    def _factors(self, features: Features) -> dict[int, float]:
        factors = {}
        for name, value in with_rules(features, self._shown["rules"]).items():
            category, is_value, _ = name.partition("=")
            if k := self._shown["places"].get(name) or (is_value and self._others.get(category)):
                factors[k] = value
        return factors
