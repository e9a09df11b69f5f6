"""The policy's first step: what each candidate is expected to earn."""

import math
from typing import NamedTuple

import numpy as np

from gmcp_bandit.glm.families import MAX_LOG_MEAN
from gmcp_bandit.kernel import Floats, Ints, brief_kernel
from gmcp_bandit.options import FamilyName
from gmcp_bandit.policy.exploration import BASE, FORCED, MARGIN, REACH, VALUE

_LINKS = {"linear": 0, "logistic": 1, "poisson": 2}


class Scores(NamedTuple):
    """By candidate. The first three are expected rewards, times the candidate's value."""

    random: Floats
    whole: Floats
    # β-whole's, with optimism; −∞ for an arm without samples.
    optimistic: Floats
    # The linear predictor behind `optimistic`, which still tells arms apart where the mean saturates.
    predictor: Floats
    value: Floats
    # The candidate's rate of random draws, and its h/2.
    forced: Floats
    margin: Floats


def score(predictors: Floats, table: Floats, family: FamilyName, candidates: Ints) -> Scores:
    """`predictors` are the index's rows and `table` the exploration's, both with a column per arm."""
    return Scores(*_score(predictors, table, _LINKS[family], candidates))


@brief_kernel
def _mean(link: int, eta: float) -> float:
    if link == 0:
        return eta
    return 1 / (1 + math.exp(-eta)) if link == 1 else math.exp(min(eta, MAX_LOG_MEAN))


@brief_kernel
def _score(predictors: Floats, table: Floats, link: int, candidates: Ints) -> Floats:
    out = np.empty((7, len(candidates)))
    for i, k in enumerate(candidates):
        value = table[VALUE, k]
        eta = predictors[1, k] + math.sqrt(table[BASE, k] + table[REACH, k] * predictors[2, k])
        out[0, i] = value * _mean(link, predictors[0, k])
        out[1, i] = value * _mean(link, predictors[1, k])
        out[2, i] = -np.inf if np.isnan(eta) else value * _mean(link, eta)
        out[3, i], out[4, i], out[5, i], out[6, i] = eta, value, table[FORCED, k], table[MARGIN, k]
    return out
