"""Which arms their dates and stocks rule out at a moment, and whether the burn-in still lasts."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

from gmcp_bandit.options import Spec

Lapse: TypeAlias = Literal["not_started", "ended", "used_up"]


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
            elif arm.max_decisions is not None and usage.given.get(arm.name, 0) >= arm.max_decisions:
                lapsed[arm.name] = "used_up"
        return cls(lapsed, until, usage.drawn < spec.burn_in)


ALWAYS = Availability()
