"""Grows rules on what the linear terms leave unexplained, much as MARS does (Friedman, 1991).

Each round splits the rules so far by one more condition, and a stepwise fit keeps those that pay for the
search which found them. The price falls as rules are found, so a linear truth gets none, and a curved one
many.
"""

import math
from collections import Counter
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

import numpy as np

from gmcp_bandit.kernel import Floats
from gmcp_bandit.recipe import Rules
from gmcp_bandit.training.rules.splits import Node, Scores, Splitter
from gmcp_bandit.training.rules.stepwise import Stepwise

# These bound the cost of a search, of a fit and of a decision.
_ROUNDS, _OFFERED, _MOST_PAIRED, _MOST_CONDITIONS, _MOST_RULES = 8, 24, 24, 4, 80
# All the conditions on a number are about so many independent tries.
_TRIES_PER_NUMBER = 8
# The cost of a rule that is to replace one nearly like it. Whichever is then worse goes.
_REPLACING = -3.0


class _Split(NamedTuple):
    parent: Node
    feature: int
    # 2·log of the number of splits among which it was found.
    search: float


class Growth:
    """The splitter's are the best of so many `features`. `fit` starts with linear terms alone.

    A bold one lets rules in for so much less than their cost, from 0 to 1.
    """

    def __init__(
        self,
        splitter: Splitter,
        features: int,
        fit: Stepwise,
        unit: float,
        share_of: Callable[[float], float],
        recipe: Rules,
        boldness: float = 0.0,
    ) -> None:
        self._splitter, self._features, self._fit = splitter, features, fit
        self._unit, self._share_of, self._recipe, self._boldness = unit, share_of, recipe, boldness
        self._linear, self._start = len(fit.beta), fit.predictor
        # The columns after the linear ones, each with the search that found it.
        self._nodes: dict[Node, float] = {}

    def grown(self) -> list[tuple[Node, float]]:
        """The rules, with their coefficients."""
        growing = True
        for round in range(_ROUNDS):
            rules = self._rules()
            prior = (self._recipe.size * self._unit + sum(size**2 for _, size in rules)) / (1 + len(rules))
            self._fit.priors[self._linear :] = prior
            scores = Scores(self._fit.scores, self._fit.information, 1 / prior)
            new = self._candidates(self._splits(scores, round % 3 == 0), scores) if growing else {}
            moved = self._moved(scores) if rules else {}
            if new or moved:
                self._offer(new | moved, moved, prior)
            kept = {node for node, _ in self._rules()}
            growing = not kept.isdisjoint(new) and len(self._nodes) < _MOST_RULES
            if not growing and (not new or not kept):
                break
        if self._rules():
            self._offer({}, {}, prior)
        return self._rules()

    @property
    def predictor(self) -> Floats:
        return self._fit.predictor

    def cost(self) -> float:
        """Once grown: −2·log of the marginal likelihood, plus the rules' full costs."""
        searches = sorted(self._nodes[node] for node, _ in self._rules())
        discounts = 2 * self._recipe.discount * np.log1p(np.arange(len(searches)))
        return self._fit.deviance() + float(np.maximum(searches - discounts, 0).sum())

    def _rules(self) -> list[tuple[Node, float]]:
        sizes = zip(self._nodes, self._fit.beta[self._linear :].tolist(), strict=True)
        return [(node, size) for node, size in sizes if not self._splitter.is_straight(node)]

    def _offer(self, offered: dict[Node, float], replacing: Container[Node], prior: float) -> None:
        """With k rules, which explain the share ω, one of m costs 2·log(m / (1 + k)^(discount + growth·ω)).

        At a power of 1, that keeps the share of false rules small (Abramovich et al., 2006). Where rules
        explain far more than the noise does, hardly any is quite false.
        """
        nodes, recipe = self._nodes | offered, self._recipe
        power = recipe.discount + recipe.growth * self._share_of(
            float((self._fit.predictor - self._start).var())
        )
        # One that several arms have is one find.
        discount = power * 2 * math.log(1 + len({node.conditions for node, _ in self._rules()}))
        costs = [
            _REPLACING if node in replacing else max(cost - discount, 0) * (1 - self._boldness)
            for node, cost in nodes.items()
        ]
        kept = self._fit.offer(
            self._splitter.values(list(offered)), prior, np.r_[[-np.inf] * self._linear, costs]
        )
        self._nodes = {
            node: nodes[node] for node, stays in zip(nodes, kept[self._linear :], strict=True) if stays
        }

    def _splits(self, scores: Scores, with_pairs: bool) -> list[_Split]:
        """The most promising, but two at most for any one parent or feature, as more would be alike."""
        splitter, roots = self._splitter, [Node((), scope) for scope in range(self._splitter.scopes)]
        groups = [roots, list(dict.fromkeys(self._parents()))]
        gains = [splitter.gains(group, scores) for group in groups]
        if with_pairs:
            # Covariates can act together though neither shows alone. The features come in order of their
            # linear effects, and a feature's rank is the better of that and its rank by gain.
            by_gain = np.argsort(np.argsort(-gains[0].max(0), kind="stable"))
            paired = np.argsort(np.minimum(np.arange(len(by_gain)), by_gain), kind="stable")[:_MOST_PAIRED]
            halves = [half for j in paired.tolist() for half in splitter.halves(j)]
            groups.append([Node((half,), root.scope) for root in roots for half in halves])
            gains.append(splitter.gains(groups[-1], scores))
        tries = np.where(splitter.is_flag, 1, _TRIES_PER_NUMBER) * self._features
        searches = 2 * np.log(np.outer([len(group) for group in groups for _ in group], tries))
        if with_pairs:
            searches[-len(groups[-1]) :] += 2 * math.log(self._features / len(tries))
        parents, gain = [node for group in groups for node in group], np.vstack(gains)
        places = np.flatnonzero(gain > 2)
        places = places[np.argsort((searches - gain).flat[places], kind="stable")[: 20 * _OFFERED]]
        found, taken = list[_Split](), Counter[tuple[int, int]]()
        for row, j in zip(*(each.tolist() for each in np.divmod(places, len(tries))), strict=True):
            feature, parent = (parents[row].scope, j), (-1, row)
            if taken[feature] < 2 and taken[parent] < 2 and len(found) < _OFFERED:
                taken[feature] += 1
                taken[parent] += row >= len(roots)
                found.append(_Split(parents[row], j, float(searches[row, j])))
        return found

    def _parents(self) -> Iterator[Node]:
        """Each rule, each with a condition less, and each with one turned round."""
        for node, _ in self._rules():
            has_room = len(node.conditions) < _MOST_CONDITIONS
            yield from [node] * has_room
            for k, condition in enumerate(node.conditions):
                yield from [node.without(k)] * (len(node.conditions) > 1)
                yield from [node.without(k).within(self._splitter.opposite(condition))] * has_room

    def _candidates(self, splits: list[_Split], scores: Scores) -> dict[Node, float]:
        splitter, found = self._splitter, dict[Node, float]()
        nothing = [(splitter.straight(split.feature), 0.0) for split in splits]
        conditions = splitter.best([split.parent for split in splits], nothing, scores, self._recipe.sharp)
        for (parent, j, search), (condition, _) in zip(splits, conditions, strict=True):
            nodes = [parent.within(condition)]
            if not parent.conditions:
                # A rule must not stand in for a linear term that is missing.
                nodes.append(parent.within(splitter.straight(j)))
            elif parent not in self._nodes:
                nodes += [parent.within(splitter.opposite(condition)), parent]
            for node in nodes:
                found.setdefault(node, 0 if splitter.is_straight(node) else search)
        return {node: search for node, search in found.items() if node not in self._nodes}

    def _moved(self, scores: Scores) -> dict[Node, float]:
        """Rules with one condition moved to where it is best, now that the other rules are there."""
        places = [
            (node, k, size)
            for node, size in self._rules()
            for k, condition in enumerate(node.conditions)
            if not condition.is_flag
        ]
        rests, present = (
            [node.without(k) for node, k, _ in places],
            [(n.conditions[k], b) for n, k, b in places],
        )
        found = self._splitter.best(rests, present, scores, self._recipe.sharp)
        moves: dict[Node, Node] = {}
        for (node, *_), (condition, gain) in sorted(
            zip(places, found, strict=True), key=lambda each: -each[1][1]
        ):
            if gain > 1 and len(moves) < _OFFERED and node.within(condition) not in self._nodes:
                moves.setdefault(node, node.within(condition))
        return {new: self._nodes[old] for old, new in moves.items()}
