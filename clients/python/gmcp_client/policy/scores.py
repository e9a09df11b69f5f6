"""The first step: what each candidate is expected to earn, by one metric."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gmcp_client.policy.candidates import Candidate
from gmcp_client.policy.features import Features
from gmcp_client.policy.models import Model, Pairs, SharedTerms


def _logistic(eta: float) -> float:
    return 1 / (1 + math.exp(-eta)) if eta > -709 else 0.0


MEANS: dict[str, Callable[[float], float]] = {
    "linear": float,
    "logistic": _logistic,
    "poisson": lambda eta: math.exp(min(eta, 60.0)),
}


class Level(NamedTuple):
    """An arm's column of the service's table for exploration."""

    forced: float
    starved: float
    margin: float
    fitted: float
    shift: float
    shrinkage: float
    base: float
    reach: float
    crowding: float


@dataclass(slots=True)
class Score:
    # The expected rewards under β-random and β-whole, times the `value`.
    random: float
    whole: float
    # The linear predictor that the choice goes by, if anything is known; and its optimism.
    predictor: float | None
    bonus: float
    value: float
    margin: float
    crowding: float
    level: Level


class Scores(NamedTuple):
    each: list[Score]
    family: str
    sign: float
    probes: float
    # Under a goal, the gap within which rivals are chosen by lot.
    temperature: float = 0.0


class Scorer:
    def __init__(self, fields: dict[str, Any], models: list[Model], terms: SharedTerms | None) -> None:
        self.name, self.family, self.sign = fields["name"], fields["family"], fields["sign"]
        self.carried = [tuple(map(float, column)) for column in fields["carried"]]
        self._fields, self._models, self._terms = fields, models, terms
        self._levels = [Level(*map(float, column)) for column in fields["levels"]]
        self._open = dict(zip(fields["open_arms"], self._levels[len(models) :], strict=False))
        self._best_reward = float(fields["best_reward"])

    def score(self, features: Features, candidates: Sequence[Candidate]) -> Scores:
        fields, mean, sign, each = self._fields, MEANS[self.family], self.sign, []
        shared = self._terms and self._terms.parts(features, [(c.name, c.features) for c in candidates])
        pairs: dict[str, Pairs] = {}
        for i, (name, position, value, _) in enumerate(candidates):
            level = self._levels[position] if position >= 0 else self._open.get(name, self._levels[-1])
            _, _, margin, fitted, shift, shrinkage, variance, reach, crowding = level
            random = whole = 0.0
            if position >= 0:
                model = self._models[position]
                if model.layout not in pairs:
                    pairs[model.layout] = model.pairs(features)
                random, whole, spread = model.predict(pairs[model.layout])
                variance += reach * spread
            if not (is_known := not math.isnan(fitted)):
                shift = 0.0
            elif shared:
                shift += shared[i].of_features
                variance += fields["term_weight"] * shared[i].features_variance
                if not fitted:
                    random = whole = shared[i].of_rest
                    variance += fields["term_weight"] * shared[i].rest_variance
            expected, bonus = mean(whole + shift), math.sqrt(variance)
            if fields["skewed"]:
                bonus = _likelihood_bound(bonus, sign * (1 if self.family == "poisson" else 1 - 2 * expected))
            if fields["valued_margins"] and margin < math.inf:
                margin *= value
            predictor = whole + shift + shrinkage if is_known else None
            random = value * mean(random + shift)
            each.append(Score(random, value * expected, predictor, bonus, value, margin, crowding, level))
        return Scores(each, self.family, sign, fields["probes"] and fields["probes"] * self._odds(each))

    def _odds(self, each: list[Score]) -> float:
        """The most that a probe could gain, over the most that it risks, up to 1."""
        if math.isnan(self._best_reward):
            return 1.0
        worths = [self.sign * score.whole for score in each]
        ceiling = max([self.sign * score.value * self._best_reward for score in each])
        gain, risk = max(ceiling - max(worths), 0.0), max(worths) - min(worths)
        return gain / risk if gain < risk else 1.0


def _likelihood_bound(normal: float, skew: float) -> float:
    b = normal * skew
    return normal if b < 1e-3 else math.log1p(b * b / 2 + math.log1p(b + b * b / 3)) / skew
