"""How each arm stands against its dates, its stock and the bounds on its share."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from sqlalchemy import Connection

from app.service import reports
from app.service.counts import paced_names
from app.service.experiments.catalog import usage_of
from app.service.reporting.totals import Totals, sums_since
from app.store.setup import changes
from gmcp_bandit.compiling.availability import Availability
from gmcp_bandit.errors import quoted
from gmcp_bandit.options import Arm

_RECENT_SECONDS = 86_400
_FEWEST_FOR_A_SHARE = 100
# A bound is broken beyond this share, and so many decisions more: what a few processes may owe at a time.
_TOLERANCE, _SLACK = 0.02, 80


class Share(NamedTuple):
    """Lately, and under the arm's present bounds."""

    decisions: float
    given: float

    def beyond(self, bound: float) -> float:
        return self.given - bound * self.decisions


class Allocation(NamedTuple):
    arms: Mapping[str, Arm]
    availability: Availability
    remaining: Mapping[str, int]
    shares: Mapping[str, Share]
    burn_in_left: int

    @classmethod
    def read(cls, connection: Connection, totals: Totals, now: float) -> "Allocation":
        experiment, ids = totals.experiment, {arm.name: arm.arm_id for arm in totals.arms}
        arms, used = {arm.name: arm for arm in experiment.spec.arms}, usage_of(connection, experiment, ids)
        remaining = {name: max((arms[name].max_decisions or 0) - n, 0) for name, n in used.given.items()}
        shares = {}
        if bounded := [name for name, arm in arms.items() if arm.is_bounded]:
            since = now - _RECENT_SECONDS
            recent = sums_since(connection, experiment.id, totals.sums, since)
            renewed = _rebounded(connection, experiment.id, since)
            for name in bounded:
                # The counts begin anew with each change of the bounds.
                counts = totals.sums if name in renewed else recent
                shares[name] = Share(*(counts.get(key, 0.0) for key in paced_names(ids[name])))
        available = Availability.of(experiment.spec, now, used)
        return cls(arms, available, remaining, shares, max(experiment.spec.burn_in - used.drawn, 0))

    def added_to(self, summaries: dict[str, reports.ArmSummary]) -> dict[str, reports.ArmSummary]:
        for name in {*self.availability.lapsed, *self.remaining, *self.shares}:
            summary, share = summaries[name], self.shares.get(name, Share(0, 0))
            found: dict[str, object] = {
                "state": self.availability.lapsed.get(name, summary.state),
                "remaining": self.remaining.get(name),
            }
            if share.decisions >= _FEWEST_FOR_A_SHARE:
                cap = self.arms[name].shares[1]
                is_at_cap = (
                    found["state"] == "running"
                    and cap < 1
                    and share.beyond(0.9 * cap) >= -3 * math.sqrt(min(cap * share.decisions, 25))
                )
                found |= {"share": share.given / share.decisions, "at_cap": is_at_cap}
            summaries[name] = summary.model_copy(update=found)
        return summaries

    def mistakes(self) -> Iterator[reports.Mistake]:
        for name, share in self.shares.items():
            (least, most), slack = self.arms[name].shares, _TOLERANCE * share.decisions + _SLACK
            if name in self.availability.lapsed or self.arms[name].paused:
                continue
            if share.beyond(least) < -slack:
                problem = (
                    f"under its min_share of {least:.1%}, as too few requests let it be given; "
                    "offer it in more of them, ask for fewer slots, or lower the bound"
                )
            elif share.beyond(most) > slack:
                problem = (
                    f"over its max_share of {most:.1%}, as too many requests leave no other choice; "
                    "offer another arm with it, or raise the bound"
                )
            else:
                continue
            got = f"{share.given / share.decisions:.1%} of the last {share.decisions:,.0f} decisions"
            yield reports.Mistake(
                code="share_unmet", message=f"the arm {quoted(name)} got {got}, which is {problem}"
            )


def _rebounded(connection: Connection, experiment_id: int, since: float) -> set[str]:
    """The history point that stands for `since` may be an hour or two older."""

    def bounds(options: Mapping[str, object] | None) -> list[object]:
        return [(options or {}).get(key) for key in ("min_share", "max_share")]

    edits = (
        edit
        for change in changes.newest(connection, experiment_id, since - 7_200, 1_000)
        for edit in change.edits
    )
    return {what[1] for what, old, new in edits if isinstance(what, list) and bounds(old) != bounds(new)}
