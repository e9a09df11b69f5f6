"""How unsure β-whole is in each direction, for optimism that depends on the covariates."""

import numpy as np
from scipy.linalg import lapack

from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.families import Family
from gmcp_bandit.kernel import Floats, Ints, kernel
from gmcp_bandit.model import Uncertainty
from gmcp_bandit.training.penalties import sample_curvature, typical_curvature

# Bounds a model's size and a decision's cost, whatever d is.
_MAX_FEATURES = 64
_MAX_ROWS = 4_000


def uncertainty(
    data: Data,
    family: Family,
    eta: Floats,
    scale: Floats,
    prior: Floats,
    counts: Floats,
    curvature_floor: float,
) -> Uncertainty:
    """The Laplace approximation, on the features that add most variance to a typical prediction.

        var η(x) = φ·(1/Σw + zᵀAz)        A = (ZᵀWZ + diag(1/prior))⁻¹

    W holds the samples' curvatures at `eta`, the fit's linear predictor. z is x less its mean under W, in
    units of `scale`. `prior` is each slope's prior variance in those units, over the noise of one sample,
    and `counts` say how common each feature is.
    """
    n = len(data)
    typical = typical_curvature(family, data.rewards)
    columns = np.sort(_largest(prior * counts, _MAX_FEATURES))
    if not len(columns):
        return Uncertainty(1 / (n * typical))
    # Evenly spaced rows stand for all of them.
    rows = np.arange(0, n, -(-n // _MAX_ROWS))
    design, weights = data.users.design, np.full(len(rows), n / len(rows))
    if (curvature := family.curvature(family.mean(eta[rows]))) is not None:
        weights *= (1 - curvature_floor) * curvature + curvature_floor * typical
    block = (design.take(rows) if len(rows) < n else design).select(columns)
    centre = block.centre()
    total = float(weights.sum())
    means = block.correlate(weights) / total
    unit = scale[columns]
    precision = (block.gram(weights) - total * np.outer(means, means)) / np.outer(unit, unit)
    precision.flat[:: len(columns) + 1] += sample_curvature(family, data.rewards) / prior[columns]
    factor, failed = lapack.dpotrf(precision)
    if failed:
        return Uncertainty(1 / total)
    upper = lapack.dpotri(factor)[0]
    matrix = (upper + np.triu(upper, 1).T).astype("<f4")
    names = data.users.names.take(columns)
    return Uncertainty(1 / total, names, (centre + means).tolist(), unit.tolist(), matrix.tobytes())


@kernel
def _largest(worth: Floats, most: int) -> Ints:
    """The places of the largest positive values. Of equals, the first."""
    best, count = np.empty(most + 1, np.int64), 0
    for j in range(len(worth)):
        if worth[j] > (worth[best[most - 1]] if count == most else 0):
            at = count
            while at and worth[best[at - 1]] < worth[j]:
                best[at], at = best[at - 1], at - 1
            best[at], count = j, min(count + 1, most)
    return best[:count]
