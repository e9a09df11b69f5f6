"""How one arm's fit builds on the shared model: as an offset going in, and as coefficients coming out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.data.outliers import tamed, tamed_rewards
from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.families import Family, matching_intercept
from gmcp_bandit.glm.solver import Solution
from gmcp_bandit.kernel import Floats
from gmcp_bandit.model import LEVEL, PULL, Anchor, Checkpoint, Levels, Path, SharedModel
from gmcp_bandit.training.shared.amounts import pooled
from gmcp_bandit.training.shared.factors import level_at, predict


class Prepared(NamedTuple):
    data: Data
    # What pooling the amounts took from the mean reward.
    pooled_away: float
    capped_rewards: int
    capped_covariates: int


def since_change(data: Data, arm: str, checkpoint: Checkpoint | None) -> Data:
    """Without any sample since the change, the old ones are still better than none."""
    change = checkpoint.change_point(arm) if checkpoint else None
    return data if change is None or not (since := data.times >= change).any() else data.where(since)


def prepare(
    data: Data, arm: str, family: Family, checkpoint: Checkpoint | None, levels: Levels | None
) -> Prepared:
    """Tame the samples, and give them the shared effects and the levels of their time as an offset."""
    users, capped_covariates = tamed(data.users)
    rewards = data.rewards
    if family.name != "logistic":
        rewards = tamed_rewards(rewards, levels.rewards if levels else None)
    capped = 0 if rewards is data.rewards else int(np.count_nonzero(rewards != data.rewards))
    data = replace(data, users=users, rewards=rewards, only_grows=data.only_grows and not capped_covariates)
    if checkpoint is None:
        return Prepared(data, 0.0, capped, capped_covariates)
    common = levels.common if levels else checkpoint.common
    offset = predict(checkpoint.effects, replace(data, shown=tamed(data.shown)[0]), own=False)
    offset += level_at(common, data.times)
    if levels and arm in levels.paths:
        offset += level_at(Path(common.edges, levels.paths[arm]), data.times)
    data = replace(data, rewards=pooled(data, checkpoint.amounts), offset=offset)
    return Prepared(data, float(rewards.mean() - data.rewards.mean()), capped, capped_covariates)


def present_level(
    prepared: Prepared, solution: Solution, arm: str, family: Family, shared: SharedModel
) -> tuple[float, Anchor | None]:
    """The arm's own intercept as it is now, and how the policy keeps that up to date."""
    data, levels = prepared.data, shared.levels
    eta = solution.predict(data.users.design, data.offset) - solution.intercept
    # How levels moved before the shared model's oldest sample is not known.
    known = data.numbers >= (levels.first if levels.moved else -np.inf)
    intercept = solution.intercept
    if known.any() and not known.all():
        intercept = _intercept(family, eta, data.rewards, known, 0.0)
    intercept += prepared.pooled_away
    seen = known & (data.numbers <= levels.through)
    if arm not in levels.places or not seen.any():
        return intercept, None
    row = levels.rows[levels.places[arm]]
    shrunk = then = _intercept(family, eta, data.rewards, known, row[PULL])
    if data.numbers[-1] > levels.through:
        # The levels will move by what these newest samples say, and that must not count twice.
        then = _intercept(family, eta, data.rewards, seen, row[PULL])
    level = float(levels.common.levels[-1] + row[LEVEL] + shrunk - then)
    return intercept, Anchor(
        shared.checkpoint.size, levels.through, level, float(shrunk - intercept), levels.moved
    )


def _intercept(family: Family, eta: Floats, y: Floats, rows: NDArray[np.bool_], residual: float) -> float:
    """The one that leaves these rows' residuals with this sum."""
    if not rows.all():
        eta, y = eta[rows], y[rows]
    mean = float(y.sum() - residual) / len(y)
    if family.name != "linear" and not 1e-9 < mean < (1 - 1e-9 if family.name == "logistic" else np.inf):
        mean = family.smoothed_mean(y)
    return matching_intercept(family, eta, mean)
