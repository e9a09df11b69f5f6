"""An arm's own fits, and the effects that all arms share."""

import struct
from base64 import b64decode
from collections.abc import Mapping, Sequence
from itertools import repeat
from operator import mul
from typing import Any, NamedTuple, TypeAlias

from gmcp_client.policy.features import MISSING_SUFFIX, Features

# Each has a feature, 1 for above or −1 for below, a threshold, and where it holds fully.
Conditions: TypeAlias = Sequence[tuple[str, int, float, float]]
_ZEROS = repeat(0.0)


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


class Model:
    def __init__(self, part: dict[str, Any]) -> None:
        self._intercepts, self._random, self._whole = part["intercepts"], part["random"], part["whole"]
        self._rules, self._centres = part["rules"], part["centres"]
        self._places = {name: k for k, name in enumerate(part["uncertain"], 1)}
        packed, size = b64decode(part["matrix"]), len(self._places) + 1
        flat = struct.unpack(f"<{len(packed) // 8}d", packed)
        lower = [flat[i * (i + 1) // 2 : (i + 1) * (i + 2) // 2] for i in range(size)]
        # A pair's whole weight is in both its cells, so that the features may come in any order.
        self._rows = [(*lower[i], *(row[i] for row in lower[i + 1 :])) for i in range(size)]

    def predictors(self, features: Features) -> tuple[float, float]:
        """β-random's and β-whole's. The features are `with_rules`."""
        random, whole = self._intercepts
        random += sum(map(mul, map(self._random.get, features, _ZEROS), features.values()))
        return random, whole + sum(map(mul, map(self._whole.get, features, _ZEROS), features.values()))

    def with_rules(self, features: Features) -> Features:
        return with_rules(features, self._rules)

    def spread(self, features: Features) -> float:
        """zᵀAz. The features are `with_rules`."""
        if self._centres:
            features = features | {k: features.get(k, 0.0) - centre for k, centre in self._centres.items()}
        places, rows, earlier = self._places, self._rows, [(0, 1.0)]
        total = rows[0][0]
        for name, value in features.items():
            if name in places:
                earlier.append((place := places[name], value))
                row, part = rows[place], 0.0
                for other, theirs in earlier:
                    part += row[other] * theirs
                total += part * value
        return total if total > 0 else 0.0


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
