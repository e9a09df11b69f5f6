"""How much each arm is explored: its random draws, its screen and its optimism."""

import math

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.compiling import optimism
from gmcp_bandit.compiling.index import Summary
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.model import INFORMATION, LEVEL, RECENT, VARIANCE, SharedModel
from gmcp_bandit.options import Constants, Spec
from gmcp_bandit.policy.candidates import Roster
from gmcp_bandit.policy.snapshot import (
    BASE,
    FITTED,
    FORCED,
    MARGIN,
    ROWS,
    SHIFT,
    SHRINKAGE,
    STARVED,
    Exploration,
)
from gmcp_bandit.recipe import Recipe


def explore(
    spec: Spec,
    roster: Roster,
    fits: Summary,
    shared: SharedModel | None,
    clock: int,
    joined: Ints,
    recipe: Recipe,
) -> Exploration:
    """After `clock` samples in all, of which `joined` came before each arm was added."""
    t = 1.0 + np.maximum(0, clock - joined)
    if isinstance(tuning := spec.tuning, Constants):
        return _as_in_the_paper(tuning, spec.min_exploration, fits, t)
    return _by_optimism(spec, roster, fits, shared, clock, t, recipe)


def _as_in_the_paper(constants: Constants, least_rate: float, fits: Summary, t: Floats) -> Exploration:
    table = np.zeros((len(ROWS), len(t)))
    table[MARGIN], table[FITTED] = np.where(fits.screened, constants.h / 2, math.inf), 1
    table[FORCED] = np.clip(constants.t0 / t, least_rate, 1)
    return Exploration(constants.t0, table)


def _by_optimism(
    spec: Spec,
    roster: Roster,
    fits: Summary,
    shared: SharedModel | None,
    clock: int,
    t: Floats,
    recipe: Recipe,
) -> Exploration:
    reward, fitted = spec.reward, np.isfinite(fits.variance)
    places = np.array(
        [shared.levels.places.get(name, -1) if shared else -1 for name in roster.names], np.int64
    )
    # What is known of an arm's features, or of its like, stands in for its first random draws.
    helped = roster.described | spec.open_arms
    unfitted = _without_fit(shared, clock, spec.min_exploration, recipe)
    table = unfitted.take(places, axis=1)
    t0 = recipe.draws.t0_per_arm * np.count_nonzero(~helped[roster.running.positions])
    # An arm's clock waits for its first sample.
    alone = np.where(fitted, np.clip(t0 / t, spec.min_exploration, 1), 1)
    table[FORCED] = np.where(helped, spec.min_exploration if shared else 1, alone)
    table[FITTED, ~helped] = math.nan
    if fitted.any():
        own, places = Summary(*(figure[fitted] for figure in fits)), places[fitted]
        anchored = np.isfinite(own.level) & (places >= 0)
        arms = optimism.FittedArms(own, places, helped[fitted] & anchored)
        table[FITTED, fitted], table[MARGIN, fitted] = 1, recipe.draws.screen_width * own.random_error
        table[SHIFT, fitted] = _moved_since_fit(own, places, anchored, shared) if shared else 0
        table[SHRINKAGE:, fitted] = optimism.with_fit(arms, reward.family, shared, clock, recipe.optimism)
    if shared and (amounts := shared.checkpoint.amounts):
        variances = [
            amounts.levels.get(name, (0, amounts.effects.level_variance))[1] for name in roster.names
        ]
        table[BASE] += np.nan_to_num(fits.reward_mean) ** 2 * variances
    is_bounded = reward.family == "logistic" or (shared and shared.levels.rewards == (0, 1))
    return Exploration(
        t0=float(t0),
        table=np.hstack([table, unfitted]) if spec.open_arms else table,
        open_places=shared.levels.places if shared and spec.open_arms else {},
        valued_margins=True,
        probes=recipe.draws.probes,
        term_weight=recipe.optimism.shared_terms,
        best_reward=reward.success if is_bounded else math.nan,
        skewed=recipe.optimism.skewed and reward.family != "linear",
    )


def _without_fit(shared: SharedModel | None, clock: int, least_rate: float, recipe: Recipe) -> Floats:
    """A column for each arm in the shared model's levels, and one for an arm that is new to it."""
    table = np.zeros((len(ROWS), len(shared.levels.arms) + 1 if shared else 1))
    table[MARGIN] = math.inf
    if shared is None:
        table[FORCED], table[FITTED] = 1, math.nan
        return table
    rows = np.vstack([shared.levels.rows, np.zeros(5)])
    rows[-1, VARIANCE] = shared.checkpoint.effects.level_variance
    table[FORCED] = least_rate
    table[STARVED] = (rows[:, RECENT] < 2 * recipe.draws.probes) & (clock > recipe.draws.probes_from)
    table[SHIFT] = shared.levels.common.levels[-1] + rows[:, LEVEL]
    table[SHRINKAGE:] = optimism.without_fit(
        rows[:, INFORMATION], rows[:, VARIANCE], shared, clock, recipe.optimism
    )
    return table


def _moved_since_fit(fits: Summary, places: Ints, anchored: NDArray[np.bool_], shared: SharedModel) -> Floats:
    """Levels are refitted more often than arms. A fit on other shared effects cannot be set against them."""
    levels = shared.levels
    moved = anchored & (fits.checkpoint == shared.checkpoint.size) & (fits.through < levels.through)
    moved &= levels.moved | (fits.moved == 1)
    return np.where(moved, levels.common.levels[-1] + levels.rows[places, LEVEL] - fits.level, 0)
