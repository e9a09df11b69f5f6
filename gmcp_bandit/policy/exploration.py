"""How much each arm is explored: its random draws, its screen and its optimism."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmcp_bandit.kernel import Floats
from gmcp_bandit.model import ArmModel
from gmcp_bandit.options import Constants, FamilyName, Spec

# The rows of the table, which has a column per arm. The bonus on an arm's linear predictor is
# √(BASE + REACH·zᵀAz); a BASE of NaN marks an arm without samples.
VALUE, FORCED, MARGIN, BASE, REACH = range(5)

# The constants of `auto`. Optimism does most of the exploring, so few random draws are needed.
_T0_PER_ARM = 0.5
# The bonus on the linear predictor is the root of two variances, each times a weight. That of the
# arm's level has log(1 + t/n), as in KL-UCB+, so an arm with its share of the samples gets little.
# That of the rest has log t, divided among the features: doubting each in full would never end.
_LEVEL_OPTIMISM, _FEATURE_OPTIMISM = 2.0, 2.9
# The least divisor. Much more would lock an arm out of the users with whom it began unluckily.
_FEWEST_FEATURES = 16
# h/2, in errors of β-random.
_SCREEN_WIDTH = 4
# An arm's noise starts from the variance of all rewards, which is worth this many samples.
_NOISE_PRIOR = 3


class Exploration(NamedTuple):
    t0: float
    table: Floats


def exploration(spec: Spec, models: Sequence[ArmModel], clock: int, joined: Sequence[int]) -> Exploration:
    """After `clock` samples in all, of which `joined` came before each arm was added."""
    table = np.zeros((5, len(models)))
    table[VALUE] = [arm.value for arm in spec.arms]
    t = 1.0 + np.maximum(0, clock - np.array(joined))
    if isinstance(spec.tuning, Constants):
        t0 = spec.tuning.t0
        table[MARGIN] = [spec.tuning.h / 2 if model.screened else math.inf for model in models]
    else:
        t0 = _T0_PER_ARM * sum(not arm.paused for arm in spec.arms)
        # An arm's clock waits for its first sample.
        t[[model.chosen is None for model in models]] = 1
        table[MARGIN], table[BASE] = math.inf, math.nan
        _add_optimism(table, spec.family, models, clock)
    table[FORCED] = np.clip(t0 / t, spec.min_exploration, 1)
    return Exploration(t0, table)


def _add_optimism(table: Floats, family: FamilyName, models: Sequence[ArmModel], clock: int) -> None:
    fitted = [
        (k, m.whole, m.chosen, m.uncertainty) for k, m in enumerate(models) if m.chosen and m.uncertainty
    ]
    if not fitted:
        return
    arms, fits, chosen, uncertainties = (list(column) for column in zip(*fitted, strict=True))
    n = np.array([fit.samples for fit in fits], float)
    level = _LEVEL_OPTIMISM * np.log1p(clock / n)
    if family == "linear":
        # Student's tails in place of the normal's, since a few rewards can agree by chance.
        level = (n + _NOISE_PRIOR) * np.expm1(level / (n + _NOISE_PRIOR))
    moments = np.array([(c.reward_mean, c.reward_variance, c.noise**2) for c in chosen]).T
    dispersion = _dispersion(family, n, *moments)
    features = np.maximum([len(u.names) for u in uncertainties], _FEWEST_FEATURES)
    error = np.array([math.inf if c.random_error is None else c.random_error for c in chosen])
    table[BASE, arms] = level * dispersion * [u.base for u in uncertainties]
    table[REACH, arms] = _FEATURE_OPTIMISM * math.log(clock + 1) * dispersion / features
    table[MARGIN, arms] = _SCREEN_WIDTH * error * np.where(np.isinf(error), 1, table[VALUE, arms])


def _dispersion(family: FamilyName, n: Floats, mean: Floats, variance: Floats, noise: Floats) -> Floats:
    """Each arm's noise, over what its family would give it."""
    if family == "logistic":
        return np.ones(len(n))
    if family == "poisson":
        return np.maximum(1, noise / np.maximum(mean, 1e-12))
    total = float(n @ (variance + (mean - n @ mean / n.sum()) ** 2) / n.sum()) or 1.0
    own = (n * noise + _NOISE_PRIOR * total) / (n + _NOISE_PRIOR)
    # An unlucky arm has seen few rewards and so little noise; it must not look certain.
    pooled = float(n @ noise + _NOISE_PRIOR * total) / float(n.sum() + _NOISE_PRIOR)
    return np.maximum(own, pooled)
