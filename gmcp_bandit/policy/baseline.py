"""The rule that the bandit is compared with, and what a decision says of the two."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from gmcp_bandit.kernel import Floats, brief_kernel
from gmcp_bandit.limits import MAX_SLOTS
from gmcp_bandit.options import Holdout
from gmcp_bandit.policy.candidates import Roster, unknown_arm
from gmcp_bandit.policy.scores import PREDICTOR, VALUE, WHOLE

Against: TypeAlias = Literal["holdout", "uniform"]


class Baseline(NamedTuple):
    """The other rule: its share of the requests, and its candidates by slot. Beyond those it is uniform."""

    share: float = 0.0
    picks: Sequence[int] = ()
    # What the decisions can be compared with, and in how many of the first slots.
    against: Against = "uniform"
    compared_slots: int = 0


class Contrast(NamedTuple):
    """All that the lift needs of a decision besides its reward r, which is taken times the arm's value.

    bandit_model + bandit_weight·(r − expected) is unbiased for the bandit's reward, whoever chose; and
    likewise for the baseline's. The service stores these fields, in this order.
    """

    against: Against
    slots: int
    bandit_weight: float
    baseline_weight: float
    bandit_model: float
    baseline_model: float
    # NaN without a reward model; the two before are then 0.
    expected: float
    # The mean square of the weights' difference, over all the arms that might have been drawn.
    spread: float


def holdout_of(
    holdout: Holdout, roster: Roster, candidates: list[str], given: str | Sequence[str] | None
) -> Baseline:
    """For one request, which may have `given` its own baseline arms."""
    paused = roster.paused
    wanted = [] if given is None else [given] if isinstance(given, str) else list(given)
    for name in wanted:
        if name not in candidates and name not in paused:
            raise unknown_arm("baseline_arm", name, candidates, ", the request's candidates")
    names = [name for name in wanted if name not in paused] or [holdout.arm or ""]
    picks = [candidates.index(name) for name in names if name in candidates]
    if holdout.arm in roster.lapsed and not picks:
        # The old rule cannot be followed, and nobody has named another to compare with.
        return Baseline(holdout.share, picks, "holdout", 0)
    # In shadow mode, only a uniform draw ever shows what the bandit would have.
    return Baseline(holdout.share, picks, "holdout", MAX_SLOTS if holdout.share < 1 else int(not picks))


def of_unit(contrast: Contrast, first: Contrast, share: float, held: bool) -> Contrast:
    """For a slot of a unit's request, whose `first` slot has that contrast.

    A unit's past on its side can change its rewards, so a decision speaks for its own side alone, even
    where both rules agree. And both sides are measured from one prediction, made before the draw.
    """
    against, slots, bandit_weight, baseline_weight, _, _, _, spread = contrast
    mix = 0.5
    if 0 < share < 1:
        bandit_weight, baseline_weight = (not held) / (1 - share), held / share
        mix, spread = share, 1 / (share * (1 - share))
    level = mix * first.bandit_model + (1 - mix) * first.baseline_model
    expected = math.nan if math.isnan(first.expected) else level
    return Contrast(against, slots, bandit_weight, baseline_weight, level, level, expected, spread)


@brief_kernel
def compare(
    table: Floats,
    forced: Floats,
    greedy: Floats,
    pick: int,
    chosen: int,
    share: float,
    by_bandit: float,
    by_baseline: float,
    level: float,
    lowest: float,
    highest: float,
) -> tuple[float, float, tuple[float, float, float, float, float, float]]:
    """The chosen candidate's probability, the request's typical reward, and the figures of a `Contrast`.

    The doubly robust estimate of Dudík, Langford and Li (2011), slot by slot. With π and ρ the two rules'
    chances, each times its weight in the slots above, and q the expected rewards:

        p = (1 − share)·π + share·ρ        weights π/p and ρ/p        models Σ π·q and Σ ρ·q
    """
    bandit_model = baseline_model = spread = expected = probability = bandit_weight = baseline_weight = 0.0
    modelled = True
    for i in range(len(forced)):
        ours = by_bandit * (forced[i] + greedy[i])
        theirs = by_baseline * (1 / len(forced) if pick < 0 else 1.0 * (i == pick))
        chance = (1 - share) * ours + share * theirs
        reward = min(max(table[WHOLE, i], table[VALUE, i] * lowest), table[VALUE, i] * highest)
        modelled &= not np.isnan(table[PREDICTOR, i])
        bandit_model += ours * reward
        baseline_model += theirs * reward
        spread += (ours - theirs) ** 2 / chance if ours != theirs else 0.0
        if i == chosen:
            probability, expected = min(chance, 1.0), reward
            bandit_weight, baseline_weight = ours / chance, theirs / chance
    if not modelled:
        return probability, level, (bandit_weight, baseline_weight, 0.0, 0.0, np.nan, spread)
    # The weights of the earlier slots average 1, so a constant taken out of them only spares noise.
    level = bandit_model if np.isnan(level) else level
    bandit_model += (1 - by_bandit) * level
    baseline_model += (1 - by_baseline) * level
    return (
        probability,
        level,
        (bandit_weight, baseline_weight, bandit_model, baseline_model, expected, spread),
    )
