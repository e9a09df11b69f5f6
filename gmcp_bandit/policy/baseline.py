"""The rule that the bandit is compared with, and what a decision says of the two."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from msgspec import Struct

from gmcp_bandit.kernel import Floats, brief_kernel
from gmcp_bandit.limits import MAX_SLOTS
from gmcp_bandit.policy.candidates import unknown_arm
from gmcp_bandit.policy.scores import PREDICTOR, VALUE, WHOLE
from gmcp_bandit.policy.snapshot import Snapshot

Against: TypeAlias = Literal["holdout", "uniform"]
_Pair: TypeAlias = tuple[float, float]
_Triple: TypeAlias = tuple[float, float, float]


class Baseline(Struct, frozen=True):
    """The other rule: its share of the requests, and its candidates by slot. Beyond those it is uniform."""

    share: float = 0.0
    picks: Sequence[int] = ()
    # What the decisions can be compared with, and in how many of the first slots.
    against: Against = "uniform"
    compared_slots: int = 0


_UNCOMPARED, _UNIFORM = Baseline(), Baseline(compared_slots=1)


class Weights(Struct, frozen=True):
    """Of the draw, whatever is measured: each rule's chance of the slots so far, over the logged one."""

    bandit: float
    baseline: float
    # The mean square of their difference, over all the arms that might have been drawn.
    spread: float


class Prediction(Struct, frozen=True):
    """Of one metric, times the arms' values: what the models expect of each rule, and of the chosen arm."""

    bandit: float
    baseline: float
    # NaN without a model; the two before are then 0.
    expected: float


class Contrast(NamedTuple):
    """The weights and the reward's prediction as they are stored, in this order. The lift needs no more.

    With r the reward times the arm's value, bandit_model + bandit_weight·(r − expected) is unbiased for the
    bandit's reward, whoever chose; and likewise for the baseline's (Dudík, Langford and Li, 2011).
    """

    against: Against
    slots: int
    bandit_weight: float
    baseline_weight: float
    bandit_model: float
    baseline_model: float
    expected: float
    spread: float

    @classmethod
    def of(cls, against: Against, slots: int, weights: Weights, reward: Prediction) -> "Contrast":
        models = reward.bandit, reward.baseline, reward.expected
        return cls(against, slots, weights.bandit, weights.baseline, *models, weights.spread)


def baseline_of(snapshot: Snapshot, candidates: list[str], given: str | Sequence[str] | None) -> Baseline:
    """For one request, which may have `given` its own baseline arms."""
    if not (share := snapshot.holdout_share):
        return _UNIFORM if snapshot.is_comparable and not snapshot.is_concluded else _UNCOMPARED
    paused = snapshot.roster.paused
    wanted = [] if given is None else [given] if isinstance(given, str) else list(given)
    for name in wanted:
        if name not in candidates and name not in paused:
            raise unknown_arm("baseline_arm", name, candidates, ", the request's candidates")
    names = [name for name in wanted if name not in paused] or [snapshot.holdout_arm or ""]
    picks = [candidates.index(name) for name in names if name in candidates]
    if snapshot.is_concluded or (snapshot.holdout_arm in snapshot.roster.lapsed and not picks):
        # In the second case the old rule cannot be followed, and nobody has named another to compare with.
        return Baseline(share, picks, "holdout", 0)
    # In shadow mode, only a uniform draw ever shows what the bandit would have.
    return Baseline(share, picks, "holdout", MAX_SLOTS if share < 1 else int(not picks))


def units_weights(drawn: Weights, share: float, held: bool) -> Weights:
    """A unit's past on its side can change its rewards, so it speaks for that side alone."""
    if not 0 < share < 1:
        return drawn
    return Weights((not held) / (1 - share), held / share, 1 / (share * (1 - share)))


def units_prediction(first: Prediction, share: float) -> Prediction:
    """Both sides are measured from one prediction, made before the draw: that of the `first` slot."""
    mix = share if 0 < share < 1 else 0.5
    level = mix * first.bandit + (1 - mix) * first.baseline
    return Prediction(level, level, math.nan if math.isnan(first.expected) else level)


@brief_kernel
def _chances(parts: Floats, pick: int, above: _Pair, i: int) -> _Pair:
    """π and ρ: the bandit's and the baseline's chance of i, each times its weight in the slots `above`."""
    theirs = 1 / parts.shape[1] if pick < 0 else 1.0 * (i == pick)
    return above[0] * (parts[0, i] + parts[1, i]), above[1] * theirs


@brief_kernel
def weigh(parts: Floats, pick: int, above: _Pair, chosen: int, share: float) -> tuple[float, _Triple]:
    """The chosen candidate's probability p = (1 − share)·π + share·ρ, and the `Weights` π/p and ρ/p."""
    probability = bandit = baseline = spread = 0.0
    for i in range(parts.shape[1]):
        ours, theirs = _chances(parts, pick, above, i)
        chance = (1 - share) * ours + share * theirs
        spread += (ours - theirs) ** 2 / chance if ours != theirs else 0.0
        if i == chosen:
            probability, bandit, baseline = min(chance, 1.0), ours / chance, theirs / chance
    return probability, (bandit, baseline, spread)


@brief_kernel
def predict(
    parts: Floats, pick: int, above: _Pair, chosen: int, table: Floats, bounds: _Pair, level: float
) -> tuple[float, _Triple]:
    """The request's typical reward, unless it has that `level` already; and the `Prediction`.

    That is Σ π·q, Σ ρ·q and the chosen one's q, with q the expected rewards, kept within `bounds`.
    """
    bandit = baseline = expected = 0.0
    for i in range(parts.shape[1]):
        if np.isnan(table[PREDICTOR, i]):
            return level, (0.0, 0.0, np.nan)
        ours, theirs = _chances(parts, pick, above, i)
        reward = min(max(table[WHOLE, i], table[VALUE, i] * bounds[0]), table[VALUE, i] * bounds[1])
        bandit, baseline = bandit + ours * reward, baseline + theirs * reward
        expected = reward if i == chosen else expected
    # The weights of the earlier slots average 1, so a constant taken out of them only spares noise.
    level = bandit if np.isnan(level) else level
    return level, (bandit + (1 - above[0]) * level, baseline + (1 - above[1]) * level, expected)
