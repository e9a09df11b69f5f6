"""How much each arm is explored: its random draws, its screen and its optimism."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.model import INFORMATION, LEVEL, RECENT, VARIANCE, SharedModel
from gmcp_bandit.options import Constants
from gmcp_bandit.policy.candidates import Roster
from gmcp_bandit.policy.index import Summary

# The rows of the table. It has a column for each registered arm; then, where arms can do without a
# fit of their own, one for each arm in the shared model's levels, and a last for any other.
(
    FORCED,  # Its rate of random draws.
    STARVED,  # 1 if it is played so little that it shares in the probes.
    MARGIN,  # h/2, before its value.
    FITTED,  # 1 if its own fit scores it, 0 if the shared model does, and NaN if nothing can.
    SHIFT,  # What its level adds to the linear predictor.
    SHRINKAGE,  # Added for the choice alone.
    BASE,  # The bonus on the linear predictor is √(BASE + REACH·zᵀAz + SHARED_OPTIMISM·the terms' variance).
    REACH,
    CROWDING,  # The decisions that are pending, over the samples that its level rests on.
) = range(9)

# The constants of `auto`. Optimism does most of the exploring, so few random draws are needed.
_T0_PER_ARM = 0.15
# The bonus on the linear predictor is the root of several variances, each times a weight. That of the
# arm's level has log(1 + t/n), as in KL-UCB+, so an arm with its share of the samples gets little.
# That of its slopes has log t, divided among the features: doubting each in full would never end.
_LEVEL_OPTIMISM, _FEATURE_OPTIMISM, _DRIFT_OPTIMISM, SHARED_OPTIMISM = 2.0, 2.6, 1.5, 0.4
# On the log odds of a rare click, a normal law already reaches further than the likelihood does.
_CLICK_OPTIMISM = 1.5
# That of an arm without a fit of its own: there are many more where it came from.
_OPEN_OPTIMISM = 1.6
# The limit of a level's weight among very many rivals. The probes make up for it in the long run.
_CROWDED_OPTIMISM = 2.6
# A pending decision counts for so many samples, as most arms that are tried will disappoint.
_CROWD = 3.0
# The least divisor. Much more would lock an arm out of the users with whom it began unluckily.
_FEWEST_FEATURES = 16
# h/2, in errors of β-random.
_SCREEN_WIDTH = 4
# An arm's noise starts from the variance of all rewards, which is worth this many samples.
_NOISE_PRIOR = 3
# The share of the decisions that go to starved arms, in case one has recovered; and from when on.
PROBES, _PROBES_FROM = 0.004, 2_000


class Exploration(NamedTuple):
    t0: float
    table: Floats


def exploration(
    roster: Roster, fits: Summary, shared: SharedModel | None, clock: int, joined: Ints
) -> Exploration:
    """After `clock` samples in all, of which `joined` came before each arm was added."""
    spec, table = roster.spec, np.zeros((9, len(roster.names)))
    t = 1.0 + np.maximum(0, clock - joined)
    if isinstance(spec.tuning, Constants):
        table[MARGIN], table[FITTED] = np.where(fits.screened, spec.tuning.h / 2, math.inf), 1
        table[FORCED] = np.clip(spec.tuning.t0 / t, spec.min_exploration, 1)
        return Exploration(spec.tuning.t0, table)
    places = np.array(
        [shared.levels.places.get(name, -1) if shared else -1 for name in roster.names], np.int64
    )
    fitted = np.isfinite(fits.variance)
    # What is known of an arm's features, or of its like, stands in for its first random draws.
    helped = roster.described | spec.open_arms
    unfitted = _without_fit(shared, clock, spec.min_exploration)
    table = unfitted[:, places]
    t0 = _T0_PER_ARM * np.count_nonzero(~helped[roster.running.positions])
    # An arm's clock waits for its first sample.
    alone = np.where(fitted, np.clip(t0 / t, spec.min_exploration, 1), 1)
    table[FORCED] = np.where(helped, spec.min_exploration if shared else 1, alone)
    table[FITTED, ~helped] = math.nan
    if fitted.any():
        own = Summary(*(figure[fitted] for figure in fits))
        by_fit = _with_fit(own, spec.family, shared, places[fitted], helped[fitted], clock)
        table[MARGIN:, fitted] = by_fit[MARGIN:]
    if shared and (amounts := shared.checkpoint.amounts):
        doubts = [amounts.levels.get(name, (0, amounts.effects.level_variance))[1] for name in roster.names]
        table[BASE] += np.nan_to_num(fits.reward_mean) ** 2 * doubts
    return Exploration(t0, np.hstack([table, unfitted]) if spec.open_arms else table)


def _without_fit(shared: SharedModel | None, clock: int, least_rate: float) -> Floats:
    table = np.zeros((9, len(shared.levels.arms) + 1 if shared else 1))
    table[MARGIN] = math.inf
    if shared is None:
        table[FORCED], table[FITTED] = 1, math.nan
        return table
    levels, effects = shared.levels, shared.checkpoint.effects
    rows = np.vstack([levels.rows, np.zeros(5)])
    rows[-1, VARIANCE] = effects.level_variance
    per_sample = rows[:, INFORMATION].sum() / (levels.through - levels.first + 1)
    static = 1 / (rows[:, INFORMATION] + 1 / effects.level_variance)
    weight = _OPEN_OPTIMISM * (1 + np.log1p(clock * per_sample * static / len(levels.arms)))
    table[FORCED] = least_rate
    table[STARVED] = (rows[:, RECENT] < 2 * PROBES) & (clock > _PROBES_FROM)
    table[SHIFT] = levels.common.levels[-1] + rows[:, LEVEL]
    table[BASE] = weight * static + _DRIFT_OPTIMISM * np.maximum(rows[:, VARIANCE] - static, 0)
    table[CROWDING] = _CROWD * levels.pending * per_sample * rows[:, VARIANCE]
    return table


def _with_fit(
    fits: Summary,
    family: FamilyName,
    shared: SharedModel | None,
    places: Ints,
    helped: NDArray[np.bool_],
    clock: int,
) -> Floats:
    table, n = np.zeros((9, len(places))), fits.samples
    dispersion = _dispersion(family, n, fits.reward_mean, fits.reward_variance, fits.noise**2)
    alone = variance = dispersion * fits.variance
    drift, rivals = np.zeros(len(n)), 1.0
    if shared:
        levels, effects = shared.levels, shared.checkpoint.effects
        rows, anchored = levels.rows[places], np.isfinite(fits.level) & (places >= 0)
        moved_on = anchored & (fits.checkpoint == shared.checkpoint.size) & (fits.through < levels.through)
        moved_on &= levels.moved | (fits.moved == 1)
        table[SHIFT] = np.where(moved_on, levels.common.levels[-1] + rows[:, LEVEL] - fits.level, 0)
        # An arm of which nothing else is known may be the one that stands out, and is taken at its word.
        # The others' means are on the users who were given them, so own effects add to their spread.
        prior = effects.level_variance
        wide = np.where(helped & anchored, prior + effects.own_variance, math.inf)
        table[SHRINKAGE] = np.nan_to_num(fits.shrinkage) * (alone + prior) / (alone + wide)
        variance = 1 / (1 / alone + 1 / wide)
        # Where the same arm is best for everyone, the doubt is divided among them all.
        rivals = max(1, len(n) / 2) ** max(0, 1 - effects.own_variance / prior)
        drift = np.maximum(rows[:, VARIANCE] - 1 / (rows[:, INFORMATION] + 1 / prior), 0)
        # An arm that has left the shared model's samples has had all of them to wander in.
        drift[places < 0] = levels.arm_drift * (levels.through - levels.first)
        table[CROWDING] = _CROWD * levels.pending * (variance + drift) / (n * alone)
    weight = (_CLICK_OPTIMISM if family == "logistic" else _LEVEL_OPTIMISM) * np.log1p(
        clock * variance / (n * alone) / rivals
    )
    weight = np.minimum(weight, _CROWDED_OPTIMISM * (1 + 6 / rivals**2))
    if family != "logistic":
        # Student's tails in place of the normal's, since a few rewards can agree by chance.
        weight = (n + _NOISE_PRIOR) * np.expm1(weight / (n + _NOISE_PRIOR))
    table[FITTED], table[MARGIN] = 1, _SCREEN_WIDTH * fits.random_error
    table[BASE] = weight * variance + _DRIFT_OPTIMISM * drift
    table[REACH] = (
        _FEATURE_OPTIMISM
        * math.log(clock + 1)
        * dispersion
        / np.maximum(fits.uncertain_features, _FEWEST_FEATURES)
    )
    return table


def _dispersion(family: FamilyName, n: Floats, mean: Floats, variance: Floats, noise: Floats) -> Floats:
    """Each arm's noise, over what its family would give it."""
    if family == "logistic":
        return np.ones(len(n))
    overall = float(n @ mean / n.sum())
    total = float(n @ (variance + (mean - overall) ** 2) / n.sum()) or 1.0
    if family == "poisson":
        total, noise = total / max(overall, 1e-12), noise / np.maximum(mean, 1e-12)
    own = (n * noise + _NOISE_PRIOR * total) / (n + _NOISE_PRIOR)
    # An unlucky arm has seen few rewards and so little noise; it must not look certain.
    pooled = float(n @ noise + _NOISE_PRIOR * total) / float(n.sum() + _NOISE_PRIOR)
    return np.maximum(own, max(pooled, 1.0) if family == "poisson" else pooled)
