"""The samples of a search for rules, and the conditions that can split them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.knots import Knots
from gmcp_bandit.data.people import ordered
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.rules import Condition
from gmcp_bandit.training.rules import histograms
from gmcp_bandit.training.rules.histograms import Nodes, Singles

# In a search, the names of the arms' features begin so.
OF_ARM = "\0"
_FLAG = Knots(np.array([0.5]), np.array([0.5]))


class Node(NamedTuple):
    """A rule, for the samples of one `scope`: 0 stands for all, and the others for one arm each."""

    conditions: tuple[Condition, ...]
    scope: int

    def within(self, condition: Condition) -> "Node":
        """It takes the place of one that bounds the same feature from the same side."""
        by_side = {each[:2]: each for each in (*self.conditions, condition)}
        in_order = sorted(by_side.values(), key=lambda each: (not each.is_flag, each.feature, not each.above))
        return Node(tuple(in_order), self.scope)

    def without(self, k: int) -> "Node":
        return Node(self.conditions[:k] + self.conditions[k + 1 :], self.scope)

    def sides(self) -> tuple[tuple[Condition, ...], tuple[Condition, ...]]:
        """Its conditions on the user, and those on the arm's features."""
        of_arm = [each for each in self.conditions if each.feature.startswith(OF_ARM)]
        of_user = tuple(each for each in self.conditions if each not in of_arm)
        return of_user, tuple(each._replace(feature=each.feature.removeprefix(OF_ARM)) for each in of_arm)


class Scores(NamedTuple):
    """By sample, the score r and the information h; and a coefficient's prior precision."""

    scores: Floats
    information: Floats
    prior: float


class Splitter:
    def __init__(
        self, x: Floats, names: Sequence[str], scopes: Sequence[Ints], people: Ints | None = None
    ) -> None:
        """`x` is by name and sample, with NaN for null. Each scope is a list of samples."""
        self._x, self._names, self.scopes = np.ascontiguousarray(x), names, len(scopes)
        self._numbers = {name: j for j, name in enumerate(names)}
        self._of_arm = np.array([name.startswith(OF_ARM) for name in names])
        self._scopes = np.cumsum([0, *map(len, scopes)]), np.concatenate(scopes).astype(np.uint32)
        self.is_flag: list[bool] = ((self._x == 0) | (self._x == 1) | np.isnan(self._x)).all(1).tolist()
        self._knots, self._ranges = [_FLAG] * len(names), [(0.5, 0.5)] * len(names)
        for j in np.flatnonzero(np.logical_not(self.is_flag)).tolist():
            values, whose = ordered(self._x[j], None if self._of_arm[j] else people)
            self._knots[j], self._ranges[j] = Knots.of(values, whose), (float(values[0]), float(values[-1]))
        self._all_knots = (
            np.cumsum([0, *(len(knots.above) for knots in self._knots)]),
            np.concatenate([knots.above for knots in self._knots]),
        )
        self._bins, self._slots = histograms.binned(self._x, *self._all_knots)

    def values(self, nodes: Sequence[Node]) -> Singles:
        """By node and sample."""
        return histograms.values(self._encoded(nodes))

    def gains(self, nodes: Sequence[Node], scores: Scores) -> Floats:
        """By node and feature, z² of the best of a few sharp conditions."""
        gains = histograms.gains(self._encoded(nodes), self._slots, *scores)
        if self._of_arm.any():
            # One arm's rule has no use for the features that tell arms apart.
            gains[np.outer([node.scope > 0 for node in nodes], self._of_arm).astype(bool)] = 0
            gains[np.array([bool(node.scope and node.sides()[1]) for node in nodes], bool)] = 0
        return gains

    def best(
        self, nodes: Sequence[Node], present: Sequence[tuple[Condition, float]], scores: Scores, sharp: float
    ) -> list[tuple[Condition, float]]:
        """For each node, the best condition in the place of a `present` one, which has this coefficient.

        With what it gains over that one. A sharp condition must gain `sharp` more than a gradual one.
        """
        forms = self._encoded([Node((condition,), 0) for condition, _ in present]).conditions
        sizes, conditions = np.array([size for _, size in present], float), []
        encoded, (first, knots) = self._encoded(nodes), self._all_knots
        found = histograms.best(encoded, self._bins, first, knots, forms, sizes, *scores, sharp)
        for (old, size), (low, high, above, gain) in zip(present, found.tolist(), strict=True):
            rising = old._replace(above=True, threshold=low, fully_at=high)
            conditions.append((rising if (old.above if size else above) else self.opposite(rising), gain))
        return conditions

    def opposite(self, condition: Condition) -> Condition:
        feature, above, threshold, fully_at, is_flag = condition
        if fully_at == threshold:
            knots = self._knots[self._numbers[feature]]
            own, other = knots if above else knots[::-1]
            threshold = fully_at = float(other[own.searchsorted(threshold)])
        return Condition(feature, not above, fully_at, threshold, is_flag)

    def halves(self, j: int) -> list[Condition]:
        """A number's two sides of its middle knot; a flag itself."""
        if not len(knots := self._knots[j].above):
            return []
        middle = float(knots[len(knots) // 2])
        upper = Condition(self._names[j], True, middle, middle, self.is_flag[j])
        return [upper] if self.is_flag[j] else [upper, self.opposite(upper)]

    def straight(self, j: int) -> Condition:
        """The feature itself, from 0 to 1."""
        return Condition(self._names[j], True, *self._ranges[j], self.is_flag[j])

    def is_straight(self, node: Node) -> bool:
        """Whether the linear terms can say the same."""
        if len(node.conditions) > 1 and not (self._of_arm.any() and list(map(len, node.sides())) == [1, 1]):
            return False
        return all(
            each.is_flag or each == self.straight(self._numbers[each.feature]) for each in node.conditions
        )

    def _encoded(self, nodes: Sequence[Node]) -> Nodes:
        rows = [
            (self._numbers[feature], 1 if above else -1, threshold, fully_at)
            for node in nodes
            for feature, above, threshold, fully_at, _ in node.conditions
        ]
        firsts = np.cumsum([0, *(len(node.conditions) for node in nodes)])
        scopes = np.array([node.scope for node in nodes], np.int64)
        return Nodes(np.array(rows, float).reshape(-1, 4), firsts, scopes, self._x, *self._scopes)
