"""The lift over random play, from running totals."""

import math
from collections.abc import Mapping

from app.service.reports import RewardSummary

_Z = 1.959964
_FEWEST_DRAWS = 10


def estimate(totals: Mapping[str, float]) -> RewardSummary:
    """The mean reward, that of the random draws, and their difference with a 95% interval.

    The draws are a fair trial of uniform play whatever the models say. They are treated as
    independent of the rest, which errs on the wide side, since they are among the rest.
    """
    n, draws = totals.get("rewards", 0), totals.get("draws", 0)
    mean = totals["reward"] / n if n else None
    baseline = totals["draw_wr"] / totals["draw_w"] if draws else None
    lift = interval = None
    if mean is not None and baseline is not None and draws >= _FEWEST_DRAWS:
        variance = max(totals["reward_squares"] / n - mean**2, 0)
        spread = totals["draw_wwrr"] - 2 * baseline * totals["draw_wwr"] + baseline**2 * totals["draw_ww"]
        # A few draws of a rare reward can show no spread at all; they have at least that of the rest.
        spread = max(spread, variance * totals["draw_ww"])
        margin = _Z * math.sqrt(variance / n + spread / totals["draw_w"] ** 2)
        lift = mean - baseline
        interval = (lift - margin, lift + margin)
    return RewardSummary(
        mean_reward=mean, random_reward=baseline, random_draws=int(draws), lift=lift, interval=interval
    )
