"""An experiment over time: its totals, its lift, and what was changed."""

import math
from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection

from app.service import reports
from app.service.context import Context, find
from app.service.counts import MODES
from app.service.experiments import comparison
from app.service.experiments.catalog import usage_of
from app.service.reporting import guardrails
from app.service.reporting.results import numbered
from app.service.reporting.totals import Totals, as_time, reward_summary
from app.service.steering.watching import TALLIED
from app.store.setup import changes, experiments
from app.store.setup.experiments import Experiment
from app.store.totals import history_points, results
from app.store.totals.history_points import HistoryPoint
from app.store.totals.results import Ended
from gmcp_bandit.compiling.availability import Availability
from gmcp_bandit.evaluation import lift
from gmcp_bandit.evaluation.assignment import Assignment
from gmcp_bandit.evaluation.scorecard import Scorecard
from gmcp_bandit.evaluation.sums import Sums

_MOST_CHANGES = 1_000
_LEFT_OUT = {"refits", "refit_seconds", "rows_read", "failed_fits", *lift.OF_DECISIONS}


def point_totals(connection: Connection, totals: Totals) -> dict[str, Any]:
    """What `history` is made of. It is stored."""
    arms = {arm.name: totals.decisions(arm.arm_id) for arm in totals.arms}
    if totals.decisions(totals.shared.arm_id):
        arms = {name: summary.decisions for name, summary in totals.summaries().items()}
    experiment = totals.experiment
    guarded = {"guardrails": guardrails.point_totals(connection, experiment)} if experiment.guardrails else {}
    return guarded | {
        "sums": {
            name: n
            for name, n in totals.sums.items()
            if n and name not in _LEFT_OUT and not name.startswith(TALLIED)
        },
        "samples": totals.shared.samples,
        "random_samples": totals.shared.random_samples,
        "arms": arms,
    }


def history(context: Context, name: str, seconds: float | None, result: int | None = None) -> reports.History:
    """Totals since the experiment began, as they stood over the last `seconds`, or during that `result`."""
    with context.database.read() as connection:
        since, until = 0 if seconds is None else max(0, context.now() - seconds), math.inf
        experiment = find(connection, name)
        if result is not None:
            ended = numbered(connection, experiment.id, result)
            since, until = ended.started_at, ended.ended_at
        taken = history_points.history(connection, experiment.id, since, until)
        before = None if result else history_points.before(connection, experiment.id, since)
        numbers = {point.ended[0] for point in taken if point.ended}
        earlier = {k: own for k in numbers if (own := results.get(connection, experiment.id, k))}
    if taken and taken[0].second >= since and any(taken[0].totals["arms"].values()):
        # Decisions came before any worker looked, and would belong to no stretch between two points.
        first = taken[0]
        zeros = {
            "sums": {},
            "samples": 0,
            "random_samples": 0,
            "arms": dict.fromkeys(first.totals["arms"], 0),
        }
        taken.insert(
            0, history_points.HistoryPoint(min(int(experiment.created_at), first.second - 1), zeros, Sums())
        )
    points = []
    for point in taken:
        second, totals, sums = point.second, point.totals, point.totals["sums"]
        overall, period = _lifts(experiment, point, before, earlier)
        points.append(
            reports.HistoryPoint(
                time=as_time(second),
                decisions=int(sum(sums.get(mode, 0) for mode in MODES)),
                random_decisions=int(sums.get("random", 0)),
                rewards=int(sums.get("rewards", 0)),
                period=period,
                has_ended=point.ended is not None,
                guardrails=list(guardrails.points(experiment, totals.get("guardrails", {}))),
                **dict(reward_summary(sums, overall)),
                **{key: totals[key] for key in ("samples", "random_samples", "arms")},
            )
        )
    return reports.History(points=points)


def _lifts(
    experiment: Experiment, point: HistoryPoint, before: HistoryPoint | None, earlier: Mapping[int, Ended]
) -> tuple[lift.LiftReport, lift.LiftReport]:
    """In the point's own comparison: since that began, and since the point `before`."""
    if not (point.ended and point.ended[0] in earlier):
        return comparison.estimate(experiment, point.lift), comparison.estimate(
            experiment, point.lift, before
        )
    (number, totals), spec = point.ended, earlier[point.ended[0]].spec
    start = before.ended[1] if before and before.ended and before.ended[0] == number else None
    known = totals, spec.reward, Assignment.of(spec)
    return lift.estimate(*known), lift.estimate(*known, start)


def gain(context: Context, name: str, seconds: float | None) -> lift.LiftReport:
    """The reward's row of the `scorecard`."""
    with context.database.read() as connection:
        experiment, before, available = _period(connection, name, seconds, context.now())
        units = before and comparison.units_since(connection, experiment, before)
        found = comparison.estimate(experiment, comparison.totals(connection, experiment.id), before, units)
    return comparison.foreseen(found, experiment.spec, available)


def scorecard(context: Context, name: str, seconds: float | None) -> Scorecard:
    """Over the values that were settled in the last `seconds`."""
    with context.database.read() as connection:
        experiment, before, available = _period(connection, name, seconds, context.now())
        found = comparison.scorecard(connection, experiment, before).metrics
    return Scorecard(
        metrics={k: comparison.foreseen(own, experiment.spec, available) for k, own in found.items()}
    )


def _period(
    connection: Connection, name: str, seconds: float | None, now: float
) -> tuple[Experiment, HistoryPoint | None, Availability]:
    experiment = find(connection, name)
    before = None if seconds is None else history_points.before(connection, experiment.id, now - seconds)
    ids = {arm.name: arm.id for arm in experiments.arms_of(connection, experiment.id)}
    return experiment, before, Availability.of(experiment.spec, now, usage_of(connection, experiment, ids))


def changed(context: Context, name: str, seconds: float | None, offset: int = 0) -> reports.ChangeList:
    with context.database.read() as connection:
        since = 0 if seconds is None else context.now() - seconds
        found = changes.newest(connection, find(connection, name).id, since, _MOST_CHANGES + 1, offset)
    return reports.ChangeList(
        next_offset=offset + _MOST_CHANGES if len(found) > _MOST_CHANGES else None,
        changes=[
            reports.Change(
                time=as_time(time), role=role, by=key, reason=reason, edits=[_edit(*edit) for edit in edits]
            )
            for time, (role, key), edits, reason in found[:_MOST_CHANGES]
        ],
    )


def _edit(what: str | list[str], before: Any, after: Any) -> reports.Edit:
    option, arm = (what, None) if isinstance(what, str) else what
    return reports.Edit(option=option, arm=arm, before=before, after=after)
