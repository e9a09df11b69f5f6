"""The bandit's gain over a baseline on the same traffic, from running totals.

Each decision gives a doubly robust estimate D of the difference, which is unbiased whatever the base
rate, the share and the arms then were. Their mean gets an asymptotic confidence sequence
(Waudby-Smith et al., 2024), which holds at all times at once.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import WithJsonSchema

from gmcp_bandit.options import Spec
from gmcp_bandit.policy.draw import Against, Contrast
from gmcp_bandit.report import Report

_ALPHA, _ROUND_OFF = 0.05, 1e-12
_FEWEST_BASELINE_DECISIONS = 10
# The interval stays wide until the thinner side can be expected to hold so many large rewards.
_LARGE_REWARDS = 5.0
# The names of the totals that count holdout decisions, and those in which the bandit agreed.
SHADOWED, AGREED = "shadowed", "agreed"
# Tools that read OpenAPI stumble over `prefixItems`.
_PAIR = {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2}


class LiftReport(Report):
    against: Against
    verdict: Literal["better", "worse", "unproven"] = "unproven"
    difference: float | None = None
    """The reward per decision of the bandit's choices, less that of the baseline."""
    interval: Annotated[tuple[float, float], WithJsonSchema(_PAIR)] | None = None
    """Holds `difference` with 95%, however often one looks."""
    baseline_reward: float | None = None
    decisions: int
    """Those with a settled reward, in which both sides had a chance."""
    baseline_decisions: int
    agreement: float | None
    """How often, in the holdout, the bandit would have chosen the same arm."""
    reason: str | None = None
    """Why there is no interval, and what to set."""


def terms(contrast: Contrast, mode: str, reward: float) -> dict[str, float]:
    """What one decision adds to the totals, which are stored under these names.

    Without a reward model, D = a − c·b, where the mean reward c is put in when the totals are read.
    """
    weight, modelled = contrast.bandit_weight - contrast.baseline_weight, not math.isnan(contrast.expected)
    error = reward - contrast.expected if modelled else reward
    a = contrast.bandit_model - contrast.baseline_model + weight * error
    # The slots of one request are not independent; at worst, their variances add up this many times.
    slots = contrast.slots
    sums = {
        "n": 1.0,
        "drawn": float(mode == ("holdout" if contrast.against == "holdout" else "random")),
        "a": a,
        "aa": slots * a * a,
        "spread": slots * contrast.spread,
        "baseline": contrast.baseline_model + contrast.baseline_weight * error,
    }
    if modelled:
        sums |= {"e2": error**2, "e4": error**4}
    else:
        sums |= {"b": weight, "ab": slots * a * weight, "bb": slots * weight**2}
        sums |= {"rest": 1 - contrast.baseline_weight} | {f"r{k}": reward**k for k in range(5)}
    return {f"{contrast.against}:{name}": value for name, value in sums.items()}


def estimate(totals: Mapping[str, float], spec: Spec) -> LiftReport:
    against: Against = "holdout" if spec.holdout else "uniform"
    prefix, shadowed = f"{against}:", totals.get(SHADOWED, 0)
    s = defaultdict(float, {k.removeprefix(prefix): v for k, v in totals.items() if k.startswith(prefix)})
    n, drawn = round(s["n"]), round(s["drawn"])
    agreement = totals.get(AGREED, 0) / shadowed if shadowed else None
    lift = LiftReport(against=against, decisions=n, baseline_decisions=drawn, agreement=agreement)
    if drawn < _FEWEST_BASELINE_DECISIONS:
        return lift.model_copy(update={"reason": _reason(spec)})
    c = s["r1"] / s["r0"] if s["r0"] > 0.5 else 0.0
    squares = s["e2"] + s["r2"] - c * s["r1"]
    lift = lift.model_copy(update={"baseline_reward": (s["baseline"] + c * s["rest"]) / n})
    if squares <= 1e-12 * (s["r2"] + n * (s["baseline"] / n) ** 2) and not s["a"] - c * s["b"]:
        reason = "every reward so far is the same; wait, or set reward_window_seconds and default_reward"
        return lift.model_copy(update={"reason": reason})
    mean = (s["a"] - c * s["b"]) / n
    # Until the thinner side has met a large reward, it shows less variance than it has.
    variance = max(s["aa"] - 2 * c * s["ab"] + c * c * s["bb"] - n * mean**2, squares / n * s["spread"], 0)
    fourths = s["e4"] + s["r4"] - 4 * c * s["r3"] + 6 * c**2 * s["r2"] - 3 * c**3 * s["r1"]
    kurtosis = min(max(n * fourths / squares**2, 3), n) if squares > 0 else n
    start = _LARGE_REWARDS * kurtosis * max(s["spread"] / n, 4)
    radius = math.sqrt(variance * (1 + start / n) * math.log((1 + n / start) / _ALPHA**2)) / n
    radius += _ROUND_OFF * abs(s["baseline"] / n)
    verdict = (
        "unproven" if abs(mean) <= radius else "worse" if (mean < 0) != spec.lower_is_better else "better"
    )
    return lift.model_copy(
        update={"verdict": verdict, "difference": mean, "interval": (mean - radius, mean + radius)}
    )


def _reason(spec: Spec) -> str:
    if spec.holdout is None and not spec.min_exploration:
        return 'no traffic is kept to compare with; set a holdout, such as {"share": 0.1}, or min_exploration'
    if spec.holdout is None:
        return "too few random draws have a reward yet; wait, or raise min_exploration"
    if spec.holdout.share == 1:
        return "in shadow mode the bandit's choices earn nothing to compare; lower holdout.share below 1"
    return "too few decisions in the holdout have a reward yet; wait, or raise holdout.share"
