"""The choice of an arm, in steps: the candidates, who is held out, their scores, a distribution, a draw."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from gmcp_bandit.data.features import Features
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.kernel import Floats
from gmcp_bandit.limits import MAX_SLOTS, needs_auto
from gmcp_bandit.policy.baseline import Contrast, baseline_of, units_prediction, units_weights
from gmcp_bandit.policy.candidates import Candidates, Offer
from gmcp_bandit.policy.distribution import distribution
from gmcp_bandit.policy.draw import Mode, draw, summed_chances
from gmcp_bandit.policy.goal import Foreseen, Steered, steered
from gmcp_bandit.policy.pacing import Ticket
from gmcp_bandit.policy.scores import Scores, score
from gmcp_bandit.policy.snapshot import Snapshot


class Request(Struct, frozen=True):
    # The covariates, encoded under the snapshot's `covariate_types`.
    features: Features
    eligible_arms: Sequence[str] | None = None
    arms: Offer | None = None
    slots: int = 1
    baseline_arm: str | Sequence[str] | None = None
    # The unit's, from `units.position_of`.
    position: float | None = None
    # Where shares are bounded.
    ticket: Ticket | None = None


class Choice(NamedTuple):
    """A `Bandit` saves these fields, in this order."""

    arm: str
    probability: float
    mode: Mode
    value: float
    # The arm's place among the candidates.
    candidate: int
    shadow_arm: str | None
    contrast: Contrast | None
    # Only with a goal or guardrails.
    foreseen: Foreseen | None = None


class Decided(Struct, frozen=True):
    candidates: Candidates
    # One for each slot, while candidates last.
    choices: list[Choice]


class Forecast(Struct, frozen=True):
    candidates: Candidates
    scores: Scores
    # Each candidate's chance of the first slot.
    chances: Floats
    steered: Steered | None = None


def decide(snapshot: Snapshot, request: Request, uniform: Callable[[], float]) -> Decided:
    """`uniform` gives numbers in [0, 1). Nothing changes, but that the request's ticket is booked."""
    candidates = snapshot.roster.candidates(request.eligible_arms, request.arms)
    if request.slots != 1:
        _check_slots(snapshot, request.slots)
    names, position = candidates.names, request.position
    baseline = baseline_of(snapshot, names, request.baseline_arm)
    held = baseline.share > 0 and (uniform() if position is None else position) < baseline.share
    scores, by_goal = _priced_scores(snapshot, request, candidates)
    shipped = snapshot.place_of_shipped(candidates)
    draws = draw(scores, request.slots, baseline, held, snapshot.reward_bounds, uniform, shipped)
    if request.ticket and scores.prices is not None and not held:
        request.ticket.book(summed_chances(draws), [each.candidate for each in draws])
    choices = []
    for each in draws:
        i, weights, prediction, contrast = each.candidate, each.weights, each.prediction, None
        if weights and prediction:
            if position is not None and (first := draws[0].prediction):
                weights = units_weights(weights, baseline.share, held)
                prediction = units_prediction(first, baseline.share)
            contrast = Contrast.of(
                baseline.against, min(len(draws), baseline.compared_slots), weights, prediction
            )
        shadow = None if each.shadow is None else names[each.shadow]
        value, foreseen = candidates.values.item(i), by_goal.foreseen(i) if by_goal else None
        choices.append(Choice(names[i], each.probability, each.mode, value, i, shadow, contrast, foreseen))
    return Decided(candidates, choices)


def forecast(snapshot: Snapshot, request: Request) -> Forecast:
    """What `decide` would go by, for a user whose side of the holdout is not known."""
    candidates = snapshot.roster.candidates(request.eligible_arms, request.arms)
    baseline = baseline_of(snapshot, candidates.names, request.baseline_arm)
    scores, by_goal = _priced_scores(snapshot, request, candidates)
    chances = (1 - baseline.share) * distribution(scores, snapshot.place_of_shipped(candidates)).chances
    if baseline.picks:
        chances[baseline.picks[0]] += baseline.share
    else:
        chances += baseline.share / len(chances)
    return Forecast(candidates, scores, chances, by_goal)


def _priced_scores(
    snapshot: Snapshot, request: Request, candidates: Candidates
) -> tuple[Scores, Steered | None]:
    scores, by_goal = score(snapshot, request.features, candidates), None
    if snapshot.goal:
        by_goal = steered(snapshot.goal, scores, request.features, candidates)
        scores = by_goal.scores
    if request.ticket is None or snapshot.is_burning_in:
        return scores, by_goal
    prices = request.ticket.prices(scores, candidates.positions, int(request.slots))
    return replace(scores, prices=prices, least_rate=snapshot.min_exploration), by_goal


def _check_slots(snapshot: Snapshot, slots: int) -> None:
    if not isinstance(slots, int | np.integer) or not 1 <= slots <= MAX_SLOTS:
        raise InvalidInputError("invalid_request", f"slots: must be a whole number from 1 to {MAX_SLOTS}")
    if not snapshot.roster.is_auto:
        raise InvalidInputError("invalid_request", needs_auto("slots"))
