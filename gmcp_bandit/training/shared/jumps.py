"""Whether a level jumped, from the score u and the information I of a jump at each place.

A jump δ has the prior N(0, τ²). So its posterior has the variance v = τ²/(1 + τ²I) and the mean u·v, and its
log Bayes factor is (log(v/τ²) + u²v)/2. Atkinson, Koopman and Shephard (1997) likewise find breaks by the
smoother's scores.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.recipe import Recipe


class Places(NamedTuple):
    """Where a jump may be. Chain k has `starts[k]:starts[k + 1]`, and no jump before its first."""

    starts: Ints
    scores: Floats
    information: Floats
    # The share of all the periods that has passed since the chain's previous place.
    gaps: Floats


def suspect(places: Places, unit: float, misspecification: float, recipe: Recipe) -> tuple[Floats, float]:
    """By place, the variance to allow for the likeliest jump and others about as likely; and its chance."""
    starts, scores, information, gaps = places
    movement, doubt = recipe.movement, recipe.misspecification
    prior = movement.jump_variance * unit
    variances = prior / (1 + prior * information)
    sizes = scores * variances
    odds = (np.log(variances / prior) + scores * sizes) / 2 + np.log(movement.jump_chance * gaps)
    small = sizes**2 < np.where(sizes > 0, doubt.negligible_rise, doubt.negligible) * misspecification
    odds[starts[:-1]] = odds[small] = -1e9
    # By chain, the log odds that it jumped anywhere.
    totals = np.logaddexp.reduceat(odds, starts[:-1])
    least = max(totals.max() - movement.as_likely, math.log(movement.suspicion / (1 - movement.suspicion)))
    added = np.zeros(len(scores))
    for chain in np.flatnonzero(totals > least).tolist():
        place = starts[chain] + odds[starts[chain] : starts[chain + 1]].argmax()
        added[place] = expit(totals[chain]) * (sizes[place] ** 2 + variances[place])
    return added, float(expit(totals.max()))
