"""The upper confidence bound on an arm's linear predictor η at a user x:

    η + shrinkage + √(base + reach·zᵀAz + a weight·the variance of the shared terms)

zᵀAz is the variance of the arm's own slopes at x, per unit of noise. Every array here is by arm.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.compiling.index import Summary
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.model import INFORMATION, VARIANCE, SharedModel
from gmcp_bandit.recipe import Optimism


class Bonus(NamedTuple):
    shrinkage: Floats
    base: Floats
    reach: Floats
    # The decisions that are pending, over the samples that its level rests on.
    crowding: Floats


class FittedArms(NamedTuple):
    fits: Summary
    # Each one's row of the shared model's levels, or −1.
    places: Ints
    # Whether its level is taken for a draw from those of all arms. An arm of which nothing else is known
    # may be the one that stands out, and is taken at its word.
    exchangeable: NDArray[np.bool_]


def without_fit(
    information: Floats, variances: Floats, shared: SharedModel, clock: int, recipe: Optimism
) -> Bonus:
    """For arms that have only a level in the shared model, with this precision from samples, and variance.

    With v the variance if nothing moved, ι the precision of one sample and K arms in all:

        base = weight·((1 + log(1 + t·ι·v/K))·v + variance − v)
    """
    levels, none = shared.levels, np.zeros(len(information))
    per_sample = information.sum() / (levels.through - levels.first + 1)
    static = 1 / (information + 1 / shared.checkpoint.effects.level_variance)
    growth = 1 + np.log1p(clock * per_sample * static / len(levels.arms))
    base = recipe.passing * (growth * static + np.maximum(variances - static, 0))
    return Bonus(none, base, none, recipe.pending * levels.pending * per_sample * variances)


def with_fit(
    arms: FittedArms, family: FamilyName, shared: SharedModel | None, clock: int, recipe: Optimism
) -> Bonus:
    """With φ the noise, v the variance of an arm's level and m the number of its uncertain slopes:

        base = (the level's weight)·v + (the drift's)·its variance        reach = (the slopes')·φ·log t / m

    Doubting each slope in full would never end.
    """
    fits, none = arms.fits, np.zeros(len(arms.places))
    dispersion = _dispersion(family, fits, recipe.noise_prior)
    # The variance of its level from its own samples, and then with the others' levels as a prior.
    alone = variance = dispersion * fits.variance
    shrinkage, drift, crowding, rivals = none, none, none, 1.0
    if shared:
        prior, own = shared.checkpoint.effects.level_variance, shared.checkpoint.effects.own_variance
        # The others' means are on the users who were given them, so own effects add to their spread.
        spread = np.where(arms.exchangeable, prior + own, math.inf)
        shrinkage = np.where(np.isnan(fits.shrinkage), 0, fits.shrinkage) * (alone + prior) / (alone + spread)
        variance, drift = 1 / (1 / alone + 1 / spread), _drift(arms.places, shared)
        crowding = recipe.pending * shared.levels.pending * (variance + drift) / (fits.samples * alone)
        if recipe.rivals:
            rivals = max(1, len(none) / 2) ** max(0, 1 - own / prior)
    weight = _level_weight(family, fits.samples, clock * variance / (fits.samples * alone), rivals, recipe)
    slopes = np.maximum(fits.uncertain_features, recipe.fewest_slopes)
    reach = recipe.slopes * math.log(clock + 1) * dispersion / slopes
    return Bonus(shrinkage, weight * variance + recipe.passing * drift, reach, crowding)


def _level_weight(family: FamilyName, n: Floats, t_over_n: Floats, rivals: float, recipe: Optimism) -> Floats:
    """log(1 + t/n), as in KL-UCB+ (Garivier and Cappé, 2011): an arm that is often played gets little.

    Where the same arm is best for everyone, t is divided among the `rivals`, as in MOSS (Audibert and
    Bubeck, 2009). Student's tails, with ν degrees of freedom, turn a weight w into ν·(exp(w/ν) − 1).
    """
    weight = recipe.level * np.log1p(t_over_n / rivals)
    weight = np.minimum(weight, recipe.level_among_rivals * (1 + 9 / rivals**2))
    if family == "logistic" or not recipe.heavy_tails:
        return weight
    freedom = n + recipe.noise_prior
    return freedom * np.expm1(weight / freedom)


def _drift(places: Ints, shared: SharedModel) -> Floats:
    """What wandering adds to the variance of each level."""
    levels, rows = shared.levels, shared.levels.rows[places]
    static = 1 / (rows[:, INFORMATION] + 1 / shared.checkpoint.effects.level_variance)
    # An arm that has left the shared model's samples has had all of them to wander in.
    unseen = levels.arm_drift * (levels.through - levels.first)
    return np.where(places < 0, unseen, np.maximum(rows[:, VARIANCE] - static, 0))


def _dispersion(family: FamilyName, fits: Summary, prior_samples: float) -> Floats:
    """φ: each arm's noise, over what its family would give it, and shrunk towards all rewards' variance."""
    n, mean, noise = fits.samples, fits.reward_mean, fits.noise**2
    if family == "logistic":
        return np.ones(len(n))
    overall = float(n @ mean / n.sum())
    total = float(n @ (fits.reward_variance + (mean - overall) ** 2) / n.sum()) or 1.0
    if family == "poisson":
        total, noise = total / max(overall, 1e-12), noise / np.maximum(mean, 1e-12)
    own = (n * noise + prior_samples * total) / (n + prior_samples)
    # An unlucky arm has seen few rewards and so little noise; it must not look certain.
    pooled = float(n @ noise + prior_samples * total) / float(n.sum() + prior_samples)
    return np.maximum(own, max(pooled, 1.0) if family == "poisson" else pooled)
