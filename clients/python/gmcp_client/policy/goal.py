"""What each candidate is worth by the goal, less what the guardrails charge for it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from gmcp_client.policy.candidates import Candidate
from gmcp_client.policy.features import Features
from gmcp_client.policy.models import holds
from gmcp_client.policy.scores import MEANS, Score, Scorer, Scores


class Expected(NamedTuple):
    """Of one metric and candidate."""

    is_known: bool = False
    mean: float = 0.0
    optimism: float = 0.0
    crowding: float = 0.0
    carried: float = 0.0
    departure: float = 0.0
    loading: float = 0.0


class Steered(NamedTuple):
    scores: Scores
    # The keys of the guardrails that are for this user.
    guardrails: list[str]
    # By metric's name, and candidate.
    expected: dict[str, list[Expected]]

    def foreseen(self, i: int) -> tuple[list[str], dict[str, tuple[float, float, float]]]:
        own = {name: each[i] for name, each in self.expected.items()}
        return self.guardrails, {
            name: (e.mean, e.carried, e.departure) for name, e in own.items() if e.is_known
        }


def steered(
    goal: dict[str, Any],
    scorers: Sequence[Scorer],
    reward: Scores,
    features: Features,
    candidates: Sequence[Candidate],
) -> Steered:
    """The first of the `scorers` is the `reward`'s."""
    expected = {scorers[0].name: (of_reward := [_of_reward(reward, score) for score in reward.each])}
    for scorer in scorers[1:]:
        rows = zip(scorer.score(features, candidates).each, candidates, of_reward, strict=True)
        expected[scorer.name] = [_of_further(scorer, *row) for row in rows]
    charges = [charge for charge in goal["charges"] if holds(charge["group"], features)]
    weights, charged, temperature = goal["weights"], [0.0] * len(scorers), 0.0
    for charge in charges:
        charged[charge["metric"]] += charge["sign"] * charge["price"]
        temperature += charge["price"] * charge["softness"]
    keys = list({charge["key"]: None for charge in charges})
    if not (any(charged) or any(weights[1:])) and weights[0] == reward.sign:
        return Steered(reward, keys, expected)
    each = [
        _worth(score, own, weights, charged, goal["doubt"])
        for score, *own in zip(reward.each, *expected.values(), strict=True)
    ]
    return Steered(Scores(each, "linear", 1.0, reward.probes, temperature), keys, expected)


def _of_reward(scores: Scores, score: Score) -> Expected:
    if score.predictor is None:
        return Expected()
    mean = MEANS[scores.family]
    expected = mean(score.predictor)
    optimism = abs(mean(score.predictor + scores.sign * score.bonus) - expected)
    return Expected(True, score.value * expected, score.value * optimism, score.crowding, expected)


def _of_further(scorer: Scorer, score: Score, candidate: Candidate, reward: Expected) -> Expected:
    (level, ratio, trust), mean = scorer.carried[candidate.position], MEANS[scorer.family]
    can_carry = reward.is_known and not math.isnan(level)
    base, loading = level + ratio * max(reward.carried, 0.0), 0.0
    share = 0.0 if score.predictor is None else trust if can_carry else 1.0
    if can_carry and score.value > 0:
        loading = (1 - share) * ratio / score.value
    if score.predictor is None:
        return Expected(True, base, carried=base, loading=loading) if can_carry else Expected()
    own = mean(score.predictor)
    base, optimism = base if can_carry else own, abs(mean(score.predictor + scorer.sign * score.bonus) - own)
    if scorer.sign < 0 and scorer.family != "linear":
        optimism = min(optimism, own / 2)
    departure = own - base
    return Expected(
        True, base + share * departure, share * optimism, score.crowding, base, departure, loading
    )


def _worth(
    reward: Score, expected: list[Expected], weights: list[float], charged: list[float], doubt: float
) -> Score:
    total = variance = crowded = carried = 0.0
    # The reward comes last, with what it carries.
    for m in reversed(range(len(weights))):
        own, weight = expected[m], weights[m] - doubt * charged[m]
        total += (weights[m] - charged[m]) * own.mean
        carried += weight * own.loading
        part = ((weight if m else weight + carried) * own.optimism) ** 2
        variance, crowded = variance + part, crowded + part * own.crowding
    predictor, crowding = None if reward.predictor is None else total, crowded / variance if variance else 0.0
    return Score(total, total, predictor, math.sqrt(variance), 1.0, math.inf, crowding, reward.level)
