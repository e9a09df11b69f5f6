"""Warns before the last running arm ends or is used up, and after: every decision is then refused."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from sqlalchemy import Connection

from app.service.counts import MODES
from app.service.reporting.allocation import Allocation
from app.service.reporting.totals import Totals, as_time, sums_since
from app.service.reports import Mistake
from app.store.totals.usage import RESERVED
from gmcp_bandit.options import Arm

_DAY = 86_400
# Long enough for a weekend.
_NOTICE_SECONDS = 3 * _DAY
_CURE = "add or resume an arm, raise a max_decisions, or move an ends_at"


def mistakes(connection: Connection, totals: Totals, allocation: Allocation, now: float) -> Iterator[Mistake]:
    arms, lapsed = [arm for arm in allocation.arms.values() if not arm.paused], allocation.availability.lapsed
    brings_its_own = totals.experiment.spec.open_arms and totals.decisions(totals.shared.arm_id)
    if brings_its_own or any(
        arm.name not in lapsed and arm.max_decisions is None and arm.period[1] > now + _NOTICE_SECONDS
        for arm in arms
    ):
        return
    if len(lapsed) == len(arms):
        # An experiment that has yet to begin is no mistake.
        if set(lapsed.values()) - {"not_started"}:
            message = f"no arm is left to give, so every new decision is refused; {_CURE}"
            yield Mistake(code="no_running_arm", message=message)
    elif cause := shortage(arms, allocation.remaining, _pace(connection, totals, now), now):
        message = f"{cause}, and every new decision will then be refused; {_CURE}"
        yield Mistake(code="arms_running_out", message=message)


def shortage(arms: Sequence[Arm], remaining: Mapping[str, int], pace: float, now: float) -> str | None:
    """Why no arm may be left at some time within the notice, at `pace` decisions a second."""
    left = [arm for arm in arms if arm.period[1] > now and remaining.get(arm.name) != 0]
    starts, ends = np.array([arm.period for arm in left]).T
    stocks, last = np.array([remaining.get(arm.name, math.inf) for arm in left]), now + _NOTICE_SECONDS
    dates = np.concatenate([starts, ends])
    for time in sorted({*dates[(now < dates) & (dates < last)].tolist(), last}):
        until = (starts < time) & (time <= ends)
        # The bandit may well prefer the arms that have a stock, so they are taken to get all the traffic.
        if (stock := stocks[until].sum()) <= pace * (time - max(starts[until].min(), now)):
            return f"the last running arms have only {stock:,.0f} decisions left, and will soon be used up"
        if not np.any((starts <= time) & (time < ends)):
            return f"the last running arm ends at {as_time(time):%Y-%m-%d %H:%M} UTC"
    return None


def _pace(connection: Connection, totals: Totals, now: float) -> float:
    """The last week's. A new experiment, or a surge, is taken to bring its last day's traffic once more."""

    def per_second(lately: float, spread_over: float) -> float:
        recent = sums_since(connection, totals.experiment.id, totals.sums, now - lately)
        return sum(recent[name] for name in (*MODES, *RESERVED.values())) / spread_over

    return max(per_second(7 * _DAY, 7 * _DAY), per_second(_DAY, _NOTICE_SECONDS))
