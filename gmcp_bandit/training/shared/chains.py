"""Kalman smoothing of the arms' levels, each a random walk over the periods in which it was played.

A cell is one arm in one period. It observes z = common level + the arm's level, with precision h.
"""

import math
from typing import NamedTuple

import numpy as np

from gmcp_bandit.kernel import Floats, Ints, kernel


class Chains(NamedTuple):
    """Arm k has the cells `starts[k]:starts[k + 1]`. Before each, its level gains the variance `steps`."""

    starts: Ints
    periods: Ints
    z: Floats
    h: Floats
    steps: Floats


class Eliminated(NamedTuple):
    """The log-likelihood of the common levels c, with the arms' integrated out: at_zero + bᵀc − cᵀWc/2."""

    at_zero: float
    b: Floats
    w: Floats


class Smoothed(NamedTuple):
    # By cell: the arm's level; and the score and information for a jump just before it.
    levels: Floats
    scores: Floats
    information: Floats
    # By arm: the variance of its last level, against the mean of the arms weighted by `shares`.
    variances: Floats


def eliminate(chains: Chains, periods: int) -> Eliminated:
    return Eliminated(*_eliminate(*chains, periods))


def smooth(chains: Chains, common: Floats, covariance: Floats, shares: Floats) -> Smoothed:
    """Given the posterior of the common levels."""
    return Smoothed(*_smooth(*chains, common, covariance, shares))


@kernel
def _chain(z: Floats, h: Floats, steps: Floats, means: Floats, covariance: Floats) -> float:
    """Fill in one chain's posterior, and return its log-likelihood."""
    mean = variance = likelihood = 0.0
    for t in range(len(z)):
        variance += steps[t]
        total, error = variance * h[t] + 1, z[t] - mean
        likelihood -= (math.log(total) + h[t] * error**2 / total) / 2
        mean += variance * h[t] * error / total
        variance /= total
        means[t], covariance[t, t] = mean, variance
    for t in range(len(z) - 2, -1, -1):
        filtered = covariance[t, t]
        gain = filtered / (filtered + steps[t + 1])
        means[t] += gain * (means[t + 1] - means[t])
        for s in range(t + 1, len(z)):
            covariance[t, s] = covariance[s, t] = gain * covariance[t + 1, s]
        covariance[t, t] = gain * (steps[t + 1] + gain * covariance[t + 1, t + 1])
    return likelihood


@kernel
def _eliminate(
    starts: Ints, periods: Ints, z: Floats, h: Floats, steps: Floats, count: int
) -> tuple[float, Floats, Floats]:
    at_zero, b, w = 0.0, np.zeros(count), np.zeros((count, count))
    means, covariance = np.empty(count), np.empty((count, count))
    for k in range(len(starts) - 1):
        first, last = starts[k], starts[k + 1]
        at_zero += _chain(z[first:last], h[first:last], steps[first:last], means, covariance)
        for s in range(first, last):
            b[periods[s]] += h[s] * (z[s] - means[s - first])
            w[periods[s], periods[s]] += h[s]
            for t in range(first, last):
                w[periods[s], periods[t]] -= h[s] * h[t] * covariance[s - first, t - first]
    return at_zero, b, w


@kernel
def _smooth(
    starts: Ints,
    periods: Ints,
    z: Floats,
    h: Floats,
    steps: Floats,
    common: Floats,
    common_covariance: Floats,
    shares: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    count, arms, total = len(common), len(starts) - 1, h.sum()
    levels, scores, information, loadings = (
        np.empty(len(z)),
        np.empty(len(z)),
        np.empty(len(z)),
        np.empty(len(z)),
    )
    variances, usual = np.empty(arms), np.zeros(count)
    covariance, left, step = np.empty((count, count)), np.empty(count), np.empty(count)
    for k in range(arms):
        first, size = starts[k], starts[k + 1] - starts[k]
        at, weights = periods[first : first + size], h[first : first + size]
        for t in range(size):
            left[t], step[t] = z[first + t] - common[at[t]], 0.0
        _chain(left[:size], weights, steps[first : first + size], levels[first : first + size], covariance)
        # Only a busy arm could pass its jump off as the common level's.
        busy = size if weights.sum() > 0.02 * total else 0
        score = 0.0
        for t in range(size - 1, -1, -1):
            score += weights[t] * (left[t] - levels[first + t])
            step[t] += weights[t]
            known = 0.0
            for s in range(size):
                step[s] -= weights[s] * weights[t] * covariance[t, s]
                known += step[s] * (s >= t)
            for s in range(busy):
                for other in range(busy):
                    known -= step[s] * step[other] * common_covariance[at[s], at[other]]
            scores[first + t], information[first + t] = score, max(known, 0.0)
            loadings[first + t] = weights[t] * covariance[size - 1, t]
            usual[at[t]] += shares[k] * loadings[first + t]
        variances[k] = covariance[size - 1, size - 1]
    usual_variance = 0.0
    for s in range(count):
        step[s] = 0
        for t in range(count):
            step[s] += common_covariance[s, t] * usual[t]
        usual_variance += step[s] * usual[s]
    for k in range(arms):
        extra = usual_variance
        for s in range(starts[k], starts[k + 1]):
            extra -= 2 * loadings[s] * step[periods[s]]
            for t in range(starts[k], starts[k + 1]):
                extra += loadings[s] * loadings[t] * common_covariance[periods[s], periods[t]]
        variances[k] += max(extra, 0.0)
    return levels, scores, information, variances
