"""What is expected of each of an arm's features before its fit, going by all the arms."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.data.samples import Data
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.model import Checkpoint, SharedModel
from gmcp_bandit.recipe import GridPoint, Optimism, Recipe, Support
from gmcp_bandit.training.auto.support import PenaltyWeights
from gmcp_bandit.training.penalties import BARRED


class ArmPrior(NamedTuple):
    """The arrays are by column."""

    point: GridPoint
    features: int
    scale: Floats
    penalty_factor: Floats
    # The chance of mattering; whether it may be selected; whether it earns optimism, and in how many samples.
    belief: Floats
    allowed: NDArray[np.bool_]
    doubted: NDArray[np.bool_]
    counts: Floats

    def variances(self, selected: Ints, recipe: Optimism) -> Floats:
        """Of the slopes, in units of `scale`, over one sample's noise: the chance of mattering / ridge."""
        ridge = self.point.ridge
        if self.point.is_light:
            return np.where(self.doubted, min(1 / ridge, recipe.light_variance), 0.0)
        variances = np.maximum(self.belief / max(ridge, 1), recipe.unselected_variance * math.sqrt(ridge))
        variances[selected] = 1 / max(ridge, 1)
        variances *= self.doubted
        return variances


def belief_in_rules(checkpoint: Checkpoint | None, arm: str, recipe: Recipe) -> Floats:
    """The chance that each matters to this arm."""
    if not (checkpoint and recipe.rules):
        return np.zeros(0)
    belief = np.full(len(checkpoint.rules), recipe.rules.elsewhere)
    belief[checkpoint.own_rules.get(arm, [])] = recipe.support.prevalence
    return belief


def visibility(shared: SharedModel | None, samples: int, recipe: Support) -> float:
    """From 0 to 1, how far the shared effects would show in this arm's samples, or in an average arm's.

    Many arms together find effects that no one of them could. Spared their penalty there, those fit noise.
    """
    if shared is None or not recipe.visible:
        return 1.0
    share = max(samples / shared.checkpoint.samples, 1 / len(shared.levels.arms))
    return min(1.0, share * shared.checkpoint.effects.strength_on_users() / recipe.visible)


def arm_prior(
    data: Data,
    allowed: NDArray[np.bool_],
    weights: PenaltyWeights,
    common: Collection[str],
    visible: float,
    rules: Floats,
    scale: Floats,
    standardize: bool,
    recipe: Recipe,
) -> ArmPrior:
    """`common` are the features with a shared effect, and `rules` is the belief in the first columns.

    The arms' pooled scales go into `scale`.
    A feature's penalty factor falls from 1 + surcharge to 1 − relief as the belief in it rises from 0 to 1.
    """
    support = recipe.support
    counts = data.users.moments.counts
    d, columns = int(np.count_nonzero(counts > 0)), data.users.positions(weights.names)
    known, belief = columns >= 0, np.zeros(len(scale))
    belief[columns[known]] = weights.belief(d)[known]
    if standardize and support.pooled_scales:
        scale[columns[known]] = weights.scales[known]
    # Where few features matter to all arms, those are where arms are likeliest to differ.
    focus = visible * max(0.0, 1 - support.few_shared * len(common) / max(d, 1)) if common else 0.0
    shared = data.users.positions(common)
    shared = shared[shared >= 0]
    belief[shared] = np.maximum(belief[shared], support.relief * focus)
    belief[: len(rules)] = rules
    point, factor = weights.point(focus**2), np.where(allowed, 1.0, BARRED)
    # A rule holds for many users, even if this arm has met none of them.
    doubted, reach = allowed | (point.is_light & (counts == 1)), counts + (counts > 0)
    doubted[: len(rules)], reach[: len(rules)] = True, reach[: len(rules)].clip(len(data) / 2)
    if point.is_light:
        return ArmPrior(point, d, scale, factor, belief, allowed, doubted, reach)
    surcharge, believed = support.surcharge * weights.agreement(d), np.flatnonzero(belief)
    factor *= 1 + surcharge
    factor[believed] *= 1 - belief[believed] * (support.relief + surcharge) / (1 + surcharge)
    factor[shared] *= 1 - support.relief * focus
    return ArmPrior(point, d, scale, factor, belief, allowed, doubted, reach)
