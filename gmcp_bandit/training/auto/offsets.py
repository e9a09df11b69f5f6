"""How one arm's fit builds on the shared model: as an offset going in, and as coefficients coming out."""

from bisect import bisect_left, bisect_right
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.buffer import Buffer
from gmcp_bandit.data.names import Naming
from gmcp_bandit.data.outliers import winsorized, winsorized_rewards
from gmcp_bandit.data.rule_columns import with_rules
from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.families import Family, matching_intercept
from gmcp_bandit.glm.merging import KeptRows, totals_by_row
from gmcp_bandit.kernel import Floats
from gmcp_bandit.model import LEVEL, SCORE, Anchor, Checkpoint, Effects, Levels, Path, SharedModel
from gmcp_bandit.training.shared.amounts import pooled
from gmcp_bandit.training.shared.factors import level_at, predict


class Prepared(NamedTuple):
    data: Data
    # What pooling the amounts took from the mean reward.
    pooled_away: float
    capped_rewards: int
    capped_covariates: int


class EffectsOnSamples:
    """The shared effects on an arm's samples. While the effects stand, only new samples are read."""

    def __init__(self) -> None:
        self._effects: Effects | None = None
        self._values = Buffer(np.zeros(0))

    @property
    def nbytes(self) -> int:
        return self._values.nbytes

    def __call__(self, effects: Effects, data: Data) -> Floats:
        if not data.only_grows or effects != self._effects:
            self._values = Buffer(np.zeros(0))
        self._effects = effects if data.only_grows else None
        if (known := len(self._values.view)) < len(data):
            self._values.extend(predict(effects, data.span(known, len(data)), own=False))
        return self._values.view


def since_change(data: Data, arm: str, checkpoint: Checkpoint | None) -> Data:
    """Without any sample since the change, the old ones are still better than none."""
    change = checkpoint.change_point(arm) if checkpoint else None
    return data if change is None or not (since := data.latest_times >= change).any() else data.where(since)


def prepare(
    data: Data,
    arm: str,
    family: Family,
    checkpoint: Checkpoint | None,
    levels: Levels | None = None,
    effects: EffectsOnSamples | None = None,
    names: Naming | None = None,
) -> Prepared:
    """Winsorize the samples, and give them the shared effects and the levels of their time as an offset."""
    users, capped_covariates = winsorized(data.users)
    rewards = data.rewards
    if family.name != "logistic":
        rewards = winsorized_rewards(rewards, levels.rewards if levels else None)
    capped = 0 if rewards is data.rewards else int(np.count_nonzero(rewards != data.rewards))
    data = replace(data, users=users, rewards=rewards, only_grows=data.only_grows and not capped_covariates)
    if checkpoint is None:
        return Prepared(data, 0.0, capped, capped_covariates)
    common = levels.common if levels else checkpoint.common
    shown, capped_features = winsorized(data.shown)
    capped_data = replace(data, shown=shown, only_grows=data.only_grows and not capped_features)
    offset = (effects or EffectsOnSamples())(checkpoint.effects, capped_data) + level_at(common, data.times)
    if levels and arm in levels.paths:
        offset += level_at(Path(common.edges, levels.paths[arm]), data.times)
    users = with_rules(users, checkpoint.rules, names)
    data = replace(data, users=users, rewards=pooled(data, checkpoint.amounts), offset=offset)
    pooled_away = 0.0 if data.rewards is rewards else float(rewards.mean() - data.rewards.mean())
    return Prepared(data, pooled_away, capped, capped_covariates)


def present_level(
    prepared: Prepared,
    intercept: float,
    eta: Floats,
    kept: KeptRows | None,
    arm: str,
    family: Family,
    shared: SharedModel,
) -> tuple[float, Anchor | None]:
    """From a fit's intercept and predictor: the arm's own intercept now, and how the policy keeps that up.

    A free intercept leaves residuals that sum to 0. The shared model's level, which is shrunk towards the
    other arms', leaves some other sum. The intercept that leaves that same sum is the shrunk one.
    """
    y, numbers, levels = prepared.data.rewards, prepared.data.numbers, shared.levels

    def matching(rows: slice, residual: float) -> float:
        """The intercept that leaves these rows' residuals with this sum."""
        mean = float(y[rows].sum() - residual) / len(y[rows])
        if family.name != "linear" and not 1e-9 < mean < (1 - 1e-9 if family.name == "logistic" else np.inf):
            mean = family.smoothed_mean(y[rows])
        if kept is None or family.name == "linear":
            return intercept + matching_intercept(family, eta[rows], mean, guess=0.0)
        counts, _, own, _ = totals_by_row(
            kept.row_of[rows], eta[rows].view(np.uint64), y[rows], kept.block.shape[0]
        )
        return intercept + matching_intercept(
            family, own.view(np.float64)[counts > 0], mean, 0.0, counts[counts > 0]
        )

    # How levels moved before the shared model's oldest sample is not known, so only later rows count.
    first = bisect_left(numbers, levels.first) if levels.moved else 0
    known = slice(first, None)
    present = (matching(known, 0.0) if 0 < first < len(y) else intercept) + prepared.pooled_away
    # The rows that the levels have seen as well.
    seen = slice(first, bisect_right(numbers, levels.through))
    if arm not in levels.places or seen.stop <= first:
        return present, None
    row = levels.rows[levels.places[arm]]
    shrunk = matching(known, row[SCORE])
    # The levels will move by what the newest samples say, and that must not count twice.
    then = matching(seen, row[SCORE]) if seen.stop < len(y) else shrunk
    level = float(levels.common.levels[-1] + row[LEVEL] + shrunk - then)
    return present, Anchor(
        shared.checkpoint.size, levels.through, level, float(shrunk - present), levels.moved
    )
