"""LinUCB and Thompson sampling on the products of a user's features and an arm's, by a Kalman filter."""

from typing import NamedTuple

import numba
import numpy as np

from app.lab.simulation.scenarios import Stream
from gmcp_bandit.data.features import by_name, encode
from gmcp_bandit.kernel import Floats, Ints

_MOST_LEVELS = 300


class Setting(NamedTuple):
    alpha: float
    thompson: bool
    # Whether the arms have a part in common; and whether the coefficients are taken to wander.
    shared: bool
    drifting: bool

    def __str__(self) -> str:
        kind = "Thompson" if self.thompson else "LinUCB"
        return f"{kind} α={self.alpha:g}" + " shared" * self.shared + " drifting" * self.drifting


SETTINGS = [
    Setting(alpha, thompson, shared, drifting)
    for alpha, thompson in ((0.3, False), (1.0, False), (2.0, False), (0.5, True))
    for shared in (False, True)
    for drifting in (False, True)
]


def choices(stream: Stream, setting: Setting, rng: np.random.Generator) -> Ints:
    """It is told the rewards' mean and spread, which no user would know."""
    users = _matrix([by_name(encode(covariates)) for covariates in stream.covariates])
    offered = (
        np.tile(np.arange(len(stream.arms)), (len(stream), 1)) if stream.offered is None else stream.offered
    )
    arms = _matrix([by_name(encode(f)) for f in stream.features or [{"arm": arm} for arm in stream.arms]])
    prior = np.full((arms.shape[1], users.shape[1]), 0.003 if setting.shared else 1.0)
    prior[:, 0] *= 10 if setting.shared else 1
    prior[0] = 0.1 * setting.shared
    levels = np.full(len(arms) if 0 < len(stream.features) <= _MOST_LEVELS else 0, 0.02)
    variances = np.r_[prior.ravel(), levels]
    wander = variances * setting.drifting * (3e-5 if setting.shared else 3e-7)
    # A tiny part of the noise breaks ties.
    noise = rng.standard_normal(offered.shape)
    widths, jitter = setting.alpha * (noise if setting.thompson else np.ones(noise.shape)), 1e-9 * noise
    rewards = (stream.rewards - stream.rewards.mean()) / stream.rewards.std()
    picks: Ints = _play(users, arms, offered, rewards, variances, wander, widths, jitter, stream.batch)
    return picks


def _matrix(rows: list[dict[str, float]]) -> Floats:
    """After a column of ones, and with the numbers standardised."""
    columns = {name: j + 1 for j, name in enumerate(dict.fromkeys(name for row in rows for name in row))}
    matrix = np.zeros((len(rows), len(columns) + 1))
    matrix[:, 0] = 1
    for i, row in enumerate(rows):
        matrix[i, [columns[name] for name in row]] = list(row.values())
    numbers = ~np.isin(matrix, (0, 1)).all(0) & (matrix.std(0) > 0)
    matrix[:, numbers] = (matrix[:, numbers] - matrix[:, numbers].mean(0)) / matrix[:, numbers].std(0)
    return matrix


@numba.njit(fastmath=True, cache=True)  # type: ignore[untyped-decorator]
def _terms(user: Floats, arms: Floats, arm: int, size: int) -> tuple[Ints, Floats]:
    left, right = np.flatnonzero(arms[arm]), np.flatnonzero(user)
    places = (left[:, None] * len(user) + right).ravel()
    values = np.outer(arms[arm][left], user[right]).ravel()
    if size > arms.shape[1] * len(user):
        return np.append(places, size - len(arms) + arm), np.append(values, 1.0)
    return places, values


@numba.njit(fastmath=True, cache=True)  # type: ignore[untyped-decorator]
def _play(
    users: Floats,
    arms: Floats,
    offered: Ints,
    rewards: Floats,
    variances: Floats,
    wander: Floats,
    widths: Floats,
    jitter: Floats,
    batch: int,
) -> Ints:
    size, picks = len(variances), np.zeros(len(users), np.int64)
    means, covariance, scores = (
        np.zeros(size),
        np.diag(variances).astype(np.float32),
        np.zeros(offered.shape[1]),
    )
    for t in range(len(users)):
        for i, arm in enumerate(offered[t]):
            places, values = _terms(users[t], arms, arm, size)
            variance = 0.0
            for a in range(len(places)):
                for b in range(len(places)):
                    variance += values[a] * values[b] * covariance[places[a], places[b]]
            scores[i] = (
                (means[places] * values).sum() + widths[t, i] * np.sqrt(max(variance, 0)) + jitter[t, i]
            )
        picks[t] = scores.argmax()
        for heard in range(t + 1 - batch * ((t + 1) % batch == 0), t + 1):
            places, values = _terms(users[heard], arms, offered[heard, picks[heard]], size)
            gain = np.zeros(size, np.float32)
            for a in range(len(places)):
                for j in range(size):
                    gain[j] += np.float32(values[a]) * covariance[places[a], j]
            total = 1 + (gain[places] * values).sum()
            means += gain * (rewards[heard, picks[heard]] - (means[places] * values).sum()) / total
            for a in range(size):
                share = np.float32(gain[a] / total)
                if share != 0:
                    for j in range(size):
                        covariance[a, j] -= share * gain[j]
                covariance[a, a] += wander[a]
    return picks
