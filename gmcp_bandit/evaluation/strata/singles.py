"""The lift among the requests without a unit.

Each gives a doubly robust estimate of the difference, which is unbiased whatever the base rate, the share and
the arms then were. That needs rewards to go missing alike on both sides. A decision's weight w, the bandit's
less the baseline's, has mean 0, so it then sums to about 0 over the settled decisions, and over the others.
"""

import math

from gmcp_bandit.evaluation.strata.stored import NAMES, Singles
from gmcp_bandit.evaluation.strata.stratum import MOST_SPREAD, Imbalance, Residuals, Stratum, common_terms
from gmcp_bandit.evaluation.sums import ONE, fixed, times
from gmcp_bandit.policy.baseline import Contrast


def made(contrast: Contrast) -> dict[str, float]:
    names, (weight, variance) = NAMES[contrast.against].singles, _balance(contrast)
    return {names.made_weight: weight, names.made_variance: variance}


def terms(contrast: Contrast, drawn: bool, reward: float, was_made: bool) -> dict[str, int]:
    names, (weight, variance) = NAMES[contrast.against].singles, map(fixed, _balance(contrast))
    modelled = not math.isnan(contrast.expected)
    error = fixed(reward) - (fixed(contrast.expected) if modelled else 0)
    gain = fixed(contrast.bandit_model - contrast.baseline_model) + times(weight, error)
    # The slots of one request are not independent; at worst, their variances add up this many times.
    slots, baseline_weight = contrast.slots, fixed(contrast.baseline_weight)
    sums = common_terms(names, slots * fixed(min(contrast.spread, MOST_SPREAD)), error, modelled)
    sums |= {names.drawn: ONE * drawn, names.gain: gain, names.gain_squares: slots * times(gain, gain)}
    sums[names.baseline] = fixed(contrast.baseline_model) + times(baseline_weight, error)
    if was_made:
        sums |= {names.weight: weight, names.variance: variance}
    if not modelled:
        sums |= {names.slope: weight, names.slope_squares: slots * times(weight, weight)}
        sums |= {names.products: slots * times(gain, weight), names.rest: ONE - baseline_weight}
    return sums


def stratum(s: Singles) -> Stratum:
    n, residuals = s.decisions, Residuals.of(s)
    c, spread = residuals.centre, float(s.spread)
    baseline, mean = float((s.baseline + c * s.rest) / n), (s.gain - c * s.slope) / n
    observed = s.gain_squares - 2 * c * s.products + c * c * s.slope_squares - n * mean**2
    # Until the thinner side has met a large reward, it shows less variance than it has.
    variance = max(float(observed), residuals.variance * spread) / float(n) ** 2
    if residuals.are_round_off(baseline, float(mean)):
        variance = 0.0
    return Stratum(float(n), baseline, float(mean), variance, residuals.start(spread / n), residuals.large)


def imbalance(s: Singles, earlier: Singles) -> Imbalance:
    # Those that waited when the period began may have been settled in it, or may wait still.
    waiting = s.made_variance - s.variance + 2 * (earlier.made_variance - earlier.variance)
    # One more decision's worth, so that round-off is no imbalance.
    least = 1 + float(s.spread / (s.decisions or 1))
    return max(
        Imbalance(abs(total) / math.sqrt(max(float(variance), 0) + least), float(total))
        for total, variance in ((s.made_weight - s.weight, waiting), (-s.weight, s.variance))
    )


def _balance(contrast: Contrast) -> tuple[float, float]:
    """w, and a variance for it under which sums have normal tails (Delyon, 2009), however rare a side is."""
    weight = contrast.bandit_weight - contrast.baseline_weight
    return weight, contrast.slots * (weight * weight + 2 * min(contrast.spread, MOST_SPREAD)) / 3
