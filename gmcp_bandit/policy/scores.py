"""The policy's first step: what each candidate is expected to earn."""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from gmcp_bandit.data.features import Features
from gmcp_bandit.glm.families import MAX_LOG_MEAN
from gmcp_bandit.kernel import Floats, Ints, brief_kernel
from gmcp_bandit.policy import snapshot as by_arm
from gmcp_bandit.policy.candidates import Candidates
from gmcp_bandit.policy.effects import FEATURES_VARIANCE, OF_FEATURES, OF_REST, REST_VARIANCE
from gmcp_bandit.policy.snapshot import Snapshot

IDENTITY, LOGIT, LOG = range(3)
_LINKS = {"linear": IDENTITY, "logistic": LOGIT, "poisson": LOG}
_NO_TERMS = np.zeros((4, 0))

# The rows of `Scores.table`, which has a column per candidate.
(
    RANDOM,  # The expected rewards under β-random and β-whole, times VALUE.
    WHOLE,
    PREDICTOR,  # The linear predictor that the choice goes by; NaN if nothing is known.
    BONUS,  # Its optimism.
    VALUE,
    FORCED,  # As in the exploration's table.
    STARVED,
    MARGIN,
    CROWDING,
) = range(9)
# The rows of `Scores.prices`. In temperatures: how far a candidate's upper confidence bound lies below the
# best one's, and its price. Then the bounds on its share.
GAP, PRICE, LEAST, MOST = range(4)


class Scores(Struct, frozen=True):
    table: Floats
    link: int
    # −1 where lower is better.
    sign: float
    # The share of the decisions that go to starved arms.
    probes: float = 0.0
    # Where shares are bounded; and then `min_exploration`.
    prices: Floats | None = None
    least_rate: float = 0.0
    # Where the `table` is a goal's: the reward's own; and the gap within which rivals are chosen by lot.
    of_reward: Floats | None = None
    temperature: float = 0.0

    @property
    def reward_table(self) -> Floats:
        return self.table if self.of_reward is None else self.of_reward

    @property
    def random(self) -> Floats:
        return self.table[RANDOM, :]

    @property
    def whole(self) -> Floats:
        return self.table[WHOLE, :]

    @property
    def optimism(self) -> Floats:
        """How much better than `whole` the choice takes each candidate to be."""
        return _optimism(self.table, self.link, self.sign)

    def without(self, i: int) -> "Scores":
        table, prices, of_reward = (
            None if rows is None else np.delete(rows, i, axis=1)
            for rows in (self.table, self.prices, self.of_reward)
        )
        return replace(self, table=table, prices=prices, of_reward=of_reward)


def score(snapshot: Snapshot, features: Features, candidates: Candidates) -> Scores:
    exploration, link, sign = snapshot.exploration, _LINKS[snapshot.reward.family], snapshot.reward.sign
    table, odds = _score(
        snapshot.index.predictors(features, candidates.positions),
        snapshot.terms.parts(features, candidates) if snapshot.terms else _NO_TERMS,
        candidates.values,
        exploration.table,
        snapshot.columns(candidates),
        link,
        exploration.term_weight,
        exploration.valued_margins,
        sign,
        exploration.best_reward,
        exploration.skewed,
    )
    return Scores(table, link, sign, exploration.probes * odds)


@brief_kernel
def mean(link: int, eta: float) -> float:
    if link == IDENTITY:
        return eta
    return 1 / (1 + math.exp(-eta)) if link == LOGIT else math.exp(min(eta, MAX_LOG_MEAN))


@brief_kernel
def likelihood_bound(normal: float, skew: float) -> float:
    """How far η may rise, where a `normal` law says so far, but the curvature grows by e^(skew·δ) on the way.

    Twenty failures rule out far more than their curvature at the fit suggests. This is the root δ of
    e^(skew·δ) − 1 − skew·δ = (skew·normal)²/2, to 3%. For counts, that is the bound of KL-UCB.
    """
    b = normal * skew
    if b < 1e-3:
        return normal
    return math.log1p(b * b / 2 + math.log1p(b + b * b / 3)) / skew


@brief_kernel
def _optimism(table: Floats, link: int, sign: float) -> Floats:
    out = np.zeros(table.shape[1])
    for i in range(len(out)):
        if not math.isnan(table[PREDICTOR, i]):
            bound = table[VALUE, i] * mean(link, table[PREDICTOR, i] + sign * table[BONUS, i])
            out[i] = max(sign * (bound - table[WHOLE, i]), 0.0)
    return out


@brief_kernel
def _score(
    own: Floats,
    shared: Floats,
    values: Floats,
    exploration: Floats,
    columns: Ints,
    link: int,
    optimism: float,
    valued_margins: bool,
    sign: float,
    best_reward: float,
    skewed: bool,
) -> tuple[Floats, float]:
    """With the most that a probe could gain, over the most that it risks, up to 1."""
    best, worst, ceiling = -np.inf, np.inf, -np.inf
    out = np.empty((9, len(columns)))
    for i, k in enumerate(columns):
        fitted, value = exploration[by_arm.FITTED, k], values[i]
        random, whole = own[0, i], own[1, i]
        variance = exploration[by_arm.BASE, k] + exploration[by_arm.REACH, k] * own[2, i]
        shift = 0.0 if math.isnan(fitted) else exploration[by_arm.SHIFT, k]
        if shared.size and not math.isnan(fitted):
            shift += shared[OF_FEATURES, i]
            variance += optimism * shared[FEATURES_VARIANCE, i]
            if not fitted:
                random = whole = shared[OF_REST, i]
                variance += optimism * shared[REST_VARIANCE, i]
        out[RANDOM, i], out[WHOLE, i] = value * mean(link, random + shift), value * mean(link, whole + shift)
        out[PREDICTOR, i] = np.nan if math.isnan(fitted) else whole + shift + exploration[by_arm.SHRINKAGE, k]
        skew = sign * (1 if link == LOG else 1 - 2 * mean(link, whole + shift)) if skewed else 0.0
        out[BONUS, i], out[VALUE, i] = likelihood_bound(math.sqrt(variance), skew), value
        out[FORCED, i], out[STARVED, i] = exploration[by_arm.FORCED, k], exploration[by_arm.STARVED, k]
        margin = exploration[by_arm.MARGIN, k]
        out[MARGIN, i] = margin * value if valued_margins and margin < np.inf else margin
        out[CROWDING, i] = exploration[by_arm.CROWDING, k]
        best, worst = max(best, sign * out[WHOLE, i]), min(worst, sign * out[WHOLE, i])
        ceiling = max(ceiling, sign * value * best_reward)
    gain = np.inf if math.isnan(best_reward) else max(ceiling - best, 0.0)
    return out, gain / (best - worst) if gain < best - worst else 1.0
