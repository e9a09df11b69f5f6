"""The lift's totals, which hold for one old rule and begin anew with the next."""

from datetime import UTC, datetime

from sqlalchemy import Connection

from app.store.log import accounts
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from app.store.totals import history_points, sums, tallies
from gmcp_bandit.compiling.availability import Availability
from gmcp_bandit.evaluation import lift
from gmcp_bandit.evaluation.assignment import Assignment
from gmcp_bandit.evaluation.sums import Sums, fixed
from gmcp_bandit.options import Spec

_MOST_COUNTED_UNITS = 200_000


def totals(connection: Connection, experiment_id: int) -> Sums:
    counted, key = tallies.named(connection, experiment_id, lift.OF_DECISIONS), sums.Key(experiment_id)
    return sums.read(connection, [key])[key].add({name: fixed(value) for name, value in counted.items()})


def estimate(
    experiment: Experiment,
    totals: Sums,
    earlier: history_points.HistoryPoint | None = None,
    units: tuple[int, int] | None = None,
) -> lift.LiftReport:
    changed = experiment.rule_changed_at and datetime.fromtimestamp(experiment.rule_changed_at, UTC)
    spec = experiment.spec
    return lift.estimate(
        totals, spec.reward, Assignment.of(spec), earlier and earlier.lift, changed or None, units
    )


def foreseen(report: lift.LiftReport, spec: Spec, availability: Availability) -> lift.LiftReport:
    """The totals do not know which arms have run out."""
    gone = {name for name, why in availability.lapsed.items() if why != "not_started"}
    if report.verdict != "unproven" or not report.waiting_helps:
        return report
    if not spec.open_arms and all(arm.paused or arm.name in gone for arm in spec.arms):
        reason = "every arm has ended or is used up; add or extend one"
    elif spec.holdout and spec.holdout.arm in gone:
        reason = "the old rule's arm has ended or is used up; extend it, or name another holdout.arm"
    else:
        return report
    found = {
        "waiting_helps": False,
        "decisions_to_verdict": None,
        "reason": None if report.interval else reason,
    }
    return report.model_copy(update=found)


def units_since(
    connection: Connection, experiment: Experiment, earlier: history_points.HistoryPoint
) -> tuple[int, int] | None:
    epoch = lift.epoch_of(experiment.spec, experiment.comparison)
    return accounts.compared_since(
        connection, experiment.id, experiment.metric, epoch, earlier.clock, _MOST_COUNTED_UNITS
    )


def begin_anew(connection: Connection, experiment: Experiment, now: float) -> None:
    """The decisions so far no longer count, even if their rewards are yet to come."""
    experiments.change(connection, experiment.id, comparison=experiment.comparison + 1, rule_changed_at=now)
    sums.drop_lift(connection, experiment.id)
    history_points.drop_lift(connection, experiment.id)
    tallies.reset(connection, experiment.id, lift.OF_DECISIONS)
