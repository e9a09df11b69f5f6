"""What each candidate is worth by the goal, less what the guardrails charge for it.

With μₘ a metric's expected value, bₘ its optimism, gₘ its weight in the goal, and cₘ the sum of the signed
prices of those of its limits that are for this user:

    worth = Σ (gₘ − cₘ)·μₘ        optimism² = Σ ((gₘ − doubt·cₘ)·bₘ)²

As far as the reward carries a metric, the two share one optimism.
It is the Lagrangian of the best allocation within the limits (Agrawal and Devanur, 2016).
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from gmcp_bandit.data.features import Features, position_names
from gmcp_bandit.kernel import Floats, Ints, brief_kernel
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.policy.candidates import Candidates
from gmcp_bandit.policy.scores import (
    BONUS,
    CROWDING,
    IDENTITY,
    MARGIN,
    PREDICTOR,
    RANDOM,
    VALUE,
    WHOLE,
    Scores,
    mean,
    score,
)
from gmcp_bandit.policy.snapshot import Charge, Goal
from gmcp_bandit.rules import Rule

# The rows of a metric's expectations, which have a column for each candidate. MEAN is 0 where it is not
# KNOWN. DEPARTURE is its own model's less what is CARRIED, and LOADING how MEAN moves with the reward's.
MEAN, KNOWN, OPTIMISM, CROWDED, CARRIED, DEPARTURE, LOADING = _ROWS = range(7)


class Foreseen(NamedTuple):
    """What was expected of the arm that a decision gave. It is stored, in this order."""

    # The keys of the guardrails that are for its user.
    guardrails: list[str]
    # By metric, if anything was known: its expected value, what is carried, and its own model's departure.
    metrics: dict[str, tuple[float, float, float]]


class Steered(Struct, frozen=True):
    goal: Goal
    scores: Scores
    # By metric, row and candidate.
    expected: Floats
    # Those of the goal's that are for this user.
    charges: list[Charge]

    def foreseen(self, i: int) -> Foreseen:
        names = [REWARD_NAME, *(outlook.name for outlook in self.goal.outlooks)]
        rows = zip(names, self.expected[:, :, i].tolist(), strict=True)
        known = {name: (own[MEAN], own[CARRIED], own[DEPARTURE]) for name, own in rows if own[KNOWN]}
        return Foreseen(list({charge.key: None for charge in self.charges}), known)


def steered(goal: Goal, reward: Scores, features: Features, candidates: Candidates) -> Steered:
    """While the goal is the reward and nothing is charged, its scores are the `reward`'s."""
    charges = [charge for charge in goal.charges if is_among(charge.group, features)]
    expected, charged, temperature = (
        expectations(goal, reward, features, candidates),
        [0.0] * len(goal.weights),
        0.0,
    )
    for charge in charges:
        charged[charge.metric] += charge.sign * charge.price
        temperature += charge.price * charge.softness
    if not (any(charged) or any(goal.weights[1:])) and goal.weights[0] == reward.sign:
        return Steered(goal, reward, expected, charges)
    table = _table(reward.table, expected, np.array((goal.weights, charged)), goal.doubt)
    scores = Scores(table, IDENTITY, 1.0, reward.probes, of_reward=reward.table, temperature=temperature)
    return Steered(goal, scores, expected, charges)


def is_among(group: Rule | None, features: Features) -> bool:
    if group is None:
        return True
    named = (
        features
        if isinstance(features, dict)
        else dict(zip(position_names(len(features)), features, strict=True))
    )
    return bool(group.value(named))


def expectations(goal: Goal, reward: Scores, features: Features, candidates: Candidates) -> Floats:
    found = np.zeros((len(goal.weights), len(_ROWS), len(candidates.names)))
    _expect_reward(found, reward.table, reward.link, reward.sign)
    for m, outlook in enumerate(goal.outlooks, 1):
        own = score(outlook.snapshot, features, candidates)
        _expect(found, m, own.table, own.link, own.sign, outlook.carried, candidates.positions)
    return found


@brief_kernel
def _expect_reward(found: Floats, table: Floats, link: int, sign: float) -> None:
    for i in range(table.shape[1]):
        eta, value = table[PREDICTOR, i], table[VALUE, i]
        if not math.isnan(eta):
            expected = mean(link, eta)
            found[0, MEAN, i], found[0, CARRIED, i], found[0, KNOWN, i] = value * expected, expected, 1.0
            found[0, OPTIMISM, i] = value * abs(mean(link, eta + sign * table[BONUS, i]) - expected)
            found[0, CROWDED, i] = table[CROWDING, i]


@brief_kernel
def _expect(
    found: Floats,
    m: int,
    table: Floats,
    link: int,
    sign: float,
    carried: Floats,
    positions: Ints,
) -> None:
    """The reward's CARRIED is its mean without the arm's value."""
    for i, k in enumerate(positions):
        eta, level, ratio, trust = table[PREDICTOR, i], carried[0, k], carried[1, k], carried[2, k]
        can_carry = found[0, KNOWN, i] > 0 and not math.isnan(level)
        if math.isnan(eta) and not can_carry:
            continue
        own = mean(link, eta)
        base = level + ratio * max(found[0, CARRIED, i], 0.0) if can_carry else own
        share = 0.0 if math.isnan(eta) else trust if can_carry else 1.0
        found[m, KNOWN, i], found[m, CARRIED, i] = 1.0, base
        if not math.isnan(eta):
            found[m, DEPARTURE, i], found[m, CROWDED, i] = own - base, table[CROWDING, i]
            optimism = abs(mean(link, eta + sign * table[BONUS, i]) - own)
            # An unusual user is no reason to doubt a known harm away.
            is_harm = sign < 0 and link != IDENTITY
            found[m, OPTIMISM, i] = share * (min(optimism, own / 2) if is_harm else optimism)
        found[m, MEAN, i] = base + share * found[m, DEPARTURE, i]
        if can_carry and table[VALUE, i] > 0:
            found[m, LOADING, i] = (1 - share) * ratio / table[VALUE, i]


@brief_kernel
def worth(
    expected: Floats, i: int, weights: Floats, charged: Floats, doubt: float
) -> tuple[float, float, float]:
    """Candidate i's, its optimism, and the crowding of that."""
    total = variance = crowded = carried = 0.0
    # The reward comes last, with what it carries.
    for m in range(len(weights) - 1, -1, -1):
        total += (weights[m] - charged[m]) * expected[m, MEAN, i]
        weight = weights[m] - doubt * charged[m]
        carried += weight * expected[m, LOADING, i]
        part = ((weight if m else weight + carried) * expected[m, OPTIMISM, i]) ** 2
        variance, crowded = variance + part, crowded + part * expected[m, CROWDED, i]
    return total, math.sqrt(variance), crowded / variance if variance else 0.0


@brief_kernel
def _table(reward: Floats, expected: Floats, weights_and_charged: Floats, doubt: float) -> Floats:
    """The random draws stay the reward's. β-random's screen knows the reward alone, and so passes all."""
    table = reward.copy()
    for i in range(table.shape[1]):
        total, table[BONUS, i], table[CROWDING, i] = worth(
            expected, i, weights_and_charged[0], weights_and_charged[1], doubt
        )
        table[RANDOM, i], table[WHOLE, i], table[VALUE, i], table[MARGIN, i] = total, total, 1.0, np.inf
        table[PREDICTOR, i] = np.nan if math.isnan(reward[PREDICTOR, i]) else total
    return table
