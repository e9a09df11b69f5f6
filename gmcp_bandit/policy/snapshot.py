"""All that a decision needs of an experiment, as plain data."""

import math
from itertools import repeat

import numpy as np
from msgspec import Struct

from gmcp_bandit.data.types import Types
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.metric import Metric
from gmcp_bandit.policy.candidates import Candidates, Roster
from gmcp_bandit.policy.effects import SharedTerms
from gmcp_bandit.policy.index import Index
from gmcp_bandit.rules import Rule

# The rows of `Exploration.table`. It has a column for each registered arm; then, with open arms, one for
# each of the `open_places`, and a last for any other.
(
    FORCED,  # Its rate of random draws.
    STARVED,  # 1 if it is played so little that it shares in the probes.
    MARGIN,  # h/2.
    FITTED,  # 1 if its own fit scores it, 0 if the shared model does, and NaN if nothing can.
    SHIFT,  # What its level adds to the linear predictor.
    SHRINKAGE,  # The upper bound is η + SHRINKAGE + √(BASE + REACH·zᵀAz + the shared terms' part).
    BASE,
    REACH,
    CROWDING,  # The decisions that are pending, over the samples that its level rests on.
) = ROWS = range(9)


class Exploration(Struct, frozen=True):
    t0: float
    table: Floats
    # The arms that have a level in the shared model.
    open_places: dict[str, int] = {}
    # Whether a margin is still to be taken times its arm's value.
    valued_margins: bool = False
    probes: float = 0.0
    # The weight, in the bonus, of the variance of the shared terms.
    term_weight: float = 0.0
    # NaN if rewards have no bound.
    best_reward: float = math.nan
    skewed: bool = False


class Outlook(Struct, frozen=True):
    """How a further metric is foreseen. A discount or a refund comes only with a purchase, and the reward's
    model then tells who will cause one better than the metric's own few values do:

        expected = carried + trust·(its own model's − carried)        carried = level + ratio·expected reward
    """

    name: str
    # One in which it is the reward.
    snapshot: "Snapshot"
    # Levels, ratios and trusts, by registered arm and then for any other. NaN where nothing is carried.
    carried: Floats


class Charge(Struct, frozen=True):
    """What one limit takes from the worth of a candidate: its price times its metric's expected value."""

    # Its guardrail's.
    key: str
    # 0 for the reward, and else its place among the goal's `outlooks`, from 1.
    metric: int
    # 1 for an upper limit, and −1 for a lower.
    sign: float
    # The users whom it is for, if not all.
    group: Rule | None = None
    price: float = 0.0
    # In the metric's units: candidates that differ by about this much are chosen by lot.
    softness: float = 0.0


class Goal(Struct, frozen=True):
    """What is maximised, where that is more than the reward."""

    outlooks: list[Outlook]
    # The reward's, and then theirs.
    weights: list[float]
    charges: list[Charge]
    # How much of a charged metric's optimism counts.
    doubt: float


class Snapshot(Struct, frozen=True):
    """It holds `until` the next of the arms' dates, or until a stock or the burn-in runs out."""

    until: float
    reward: Metric
    # The least and the greatest that are plausible.
    reward_bounds: tuple[float, float]
    covariate_types: Types
    roster: Roster
    index: Index
    # None if no candidate can need them.
    terms: SharedTerms | None
    exploration: Exploration
    min_exploration: float
    is_burning_in: bool
    holdout_share: float
    holdout_arm: str | None
    # Whether there are enough random draws to compare the bandit with uniform play, if there is no holdout.
    is_comparable: bool
    goal: Goal | None = None
    # Then nothing is compared; and the arm that was shipped has the first slot wherever it is a candidate.
    is_concluded: bool = False
    shipped: str | None = None

    def place_of_shipped(self, candidates: Candidates) -> int | None:
        is_offered = self.shipped is not None and self.shipped in candidates.names
        return candidates.names.index(self.shipped or "") if is_offered else None

    def columns(self, candidates: Candidates) -> Ints:
        """Each candidate's, in the exploration's table."""
        if not self.roster.open_arms:
            return candidates.positions
        places, first = self.exploration.open_places, len(self.roster.names)
        others = np.fromiter(map(places.get, candidates.names, repeat(len(places))), np.int64)
        return np.where(candidates.positions < 0, first + others, candidates.positions)
