"""Which arms their dates and stocks rule out at a moment, and whether the burn-in still lasts."""

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple

from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.options import Arm, Spec
from gmcp_bandit.policy.candidates import Lapse


class Usage(NamedTuple):
    # By arm, how many decisions gave it.
    given: Mapping[str, int] = {}
    # How many decisions the bandit made, and not the holdout.
    drawn: int = 0


class Availability(NamedTuple):
    # The arms that are as if paused, without being so.
    lapsed: Mapping[str, Lapse] = {}
    # When a date next changes that.
    until: float = math.inf
    is_burning_in: bool = False

    @classmethod
    def of(cls, spec: Spec, now: float, usage: Usage) -> "Availability":
        lapsed, until = dict[str, Lapse](), math.inf
        for arm in (arm for arm in spec.arms if not arm.paused):
            start, end = arm.period
            until = min(until, start if now < start else end if now < end else math.inf)
            if not start <= now < end:
                lapsed[arm.name] = "not_started" if now < start else "ended"
            elif _is_used_up(arm, usage):
                lapsed[arm.name] = "used_up"
        return cls(lapsed, until, usage.drawn < spec.burn_in)


ALWAYS = Availability()


def check_promises(spec: Spec, now: float, usage: Usage) -> None:
    """Only the arms that can still be given hold their `min_share`."""
    if not any(arm.min_share for arm in spec.arms):
        return
    # At one moment, an arm ends before the next starts.
    steps = sorted(
        (time, sign * max(arm.shares[0], spec.least_share))
        for arm in spec.arms
        if not arm.paused and now < arm.period[1] and not _is_used_up(arm, usage)
        for time, sign in zip(arm.period, (1, -1), strict=True)
    )
    if (least := max(accumulate(step for _, step in steps), default=0)) > 1 + 1e-9:
        cause = ", with what min_exploration gives the others," * bool(spec.least_share)
        raise InvalidInputError(
            "invalid_request",
            f"arms: the min_share of those that run at one time{cause} add up to {least:.4g}, "
            "which is over 1; lower one",
        )


def _is_used_up(arm: Arm, usage: Usage) -> bool:
    return arm.max_decisions is not None and usage.given.get(arm.name, 0) >= arm.max_decisions
