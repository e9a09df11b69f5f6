"""How unsure β-whole is in each direction, for optimism that depends on the covariates."""

import numpy as np
from scipy.linalg import lapack

from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.families import Family
from gmcp_bandit.glm.solver import Solution
from gmcp_bandit.kernel import Floats
from gmcp_bandit.model import Uncertainty
from gmcp_bandit.training.auto.grid import stiffness, typical_curvature

# Bounds a model's size and a decision's cost, whatever d is.
_MAX_FEATURES = 64
_MAX_ROWS = 4_000


def uncertainty(data: Data, family: Family, fit: Solution, scale: Floats, prior: Floats) -> Uncertainty:
    """The Laplace approximation, on the features that add most variance to a typical prediction.

    `prior` is each feature's prior variance in units of `scale`, over the noise of one sample.
    """
    n = len(data)
    typical = typical_curvature(family, data.rewards)
    worth = np.where(data.users.moments.counts > 0, prior * (data.users.moments.counts + 1), 0)
    columns = np.flatnonzero(worth)
    if len(columns) > _MAX_FEATURES:
        cut = np.partition(worth[columns], -_MAX_FEATURES)[-_MAX_FEATURES]
        columns = columns[worth[columns] >= cut]
        columns = np.sort(columns[np.argsort(-worth[columns], kind="stable")[:_MAX_FEATURES]])
    if not len(columns):
        return Uncertainty(1 / (n * typical))
    # Evenly spaced rows stand for all of them.
    part = data if n <= _MAX_ROWS else data.take(np.arange(0, n, -(-n // _MAX_ROWS)))
    weights = np.full(len(part), n / len(part))
    if (curvature := family.curvature(family.mean(fit.predict(part.users.design, part.offset)))) is not None:
        # A little of the typical curvature, so that a saturated mean does not look unknown for ever.
        weights *= 0.87 * curvature + 0.13 * typical
    block = part.users.design.select(columns)
    centre = block.centre()
    total = float(weights.sum())
    means = block.correlate(weights) / total
    unit = scale[columns]
    precision = (block.gram(weights) - total * np.outer(means, means)) / np.outer(unit, unit)
    precision.flat[:: len(columns) + 1] += stiffness(family, data.rewards) / prior[columns]
    factor, failed = lapack.dpotrf(precision)
    if failed:
        return Uncertainty(1 / total)
    upper = lapack.dpotri(factor)[0]
    matrix = (upper + np.triu(upper, 1).T).astype("<f4")
    names = [data.users.names[j] for j in columns.tolist()]
    return Uncertainty(1 / total, names, (centre + means).tolist(), unit.tolist(), matrix.tobytes())
