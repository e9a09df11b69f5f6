"""The lift's totals, which hold for one old rule and begin anew with the next."""

from collections.abc import Mapping
from datetime import UTC, datetime

from sqlalchemy import Connection

from app.service.counts import DECIDED_BEFORE, MODES, own_name
from app.store.log import accounts
from app.store.setup import experiments, metrics
from app.store.setup.experiments import Experiment
from app.store.totals import history_points, sums, tallies
from app.store.totals.history_points import HistoryPoint
from gmcp_bandit.compiling.availability import Availability
from gmcp_bandit.evaluation import lift
from gmcp_bandit.evaluation import scorecard as scores
from gmcp_bandit.evaluation.assignment import Assignment
from gmcp_bandit.evaluation.scorecard import Measured, Scorecard
from gmcp_bandit.evaluation.sums import Sums, fixed
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.options import Spec

_MOST_COUNTED_UNITS = 200_000


def totals(connection: Connection, experiment_id: int) -> Sums:
    """The reward's."""
    key = sums.Key(experiment_id)
    return sums.read(connection, [key])[key].add(of_decisions(connection, experiment_id))


def of_metrics(connection: Connection, views: Mapping[str, Experiment]) -> dict[str, Sums]:
    """The totals of each of an experiment's views."""
    experiment = views[REWARD_NAME]
    keys = {name: sums.Key(experiment.id, metric=view.metric) for name, view in views.items()}
    stored, made = sums.read(connection, keys.values()), of_decisions(connection, experiment.id)
    measured = experiment.spec.measured
    return {name: stored[key].add(made if name in measured else {}) for name, key in keys.items()}


def scorecard(
    connection: Connection, experiment: Experiment, earlier: HistoryPoint | None = None
) -> Scorecard:
    """Over what was settled since the `earlier` point; by default, since the start."""
    views, measured = metrics.views(connection, experiment), {}
    points = history_points.of_metrics(connection, experiment.id, earlier) if earlier else {}
    for name, own in of_metrics(connection, views).items():
        point = points.get(views[name].metric)
        met = (
            units_since(connection, views[name], point)
            if point and name in experiment.spec.measured
            else None
        )
        measured[name] = Measured(own, point and point.lift, met)
    return scores.scorecard(experiment.spec, measured, _rule_changed(experiment))


def estimate(
    experiment: Experiment,
    totals: Sums,
    earlier: HistoryPoint | None = None,
    units: tuple[int, int] | None = None,
) -> lift.LiftReport:
    spec = experiment.spec
    return lift.estimate(
        totals, spec.reward, Assignment.of(spec), earlier and earlier.lift, _rule_changed(experiment), units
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
    connection: Connection, experiment: Experiment, earlier: HistoryPoint
) -> tuple[int, int] | None:
    epoch = lift.epoch_of(lift.against_of(experiment.spec), experiment.comparison)
    return accounts.compared_since(
        connection, experiment.id, experiment.metric, epoch, earlier.clock, _MOST_COUNTED_UNITS
    )


def begin_anew(connection: Connection, experiment: Experiment, now: float, has_new_rule: bool) -> None:
    """The decisions so far no longer count in it, even if their rewards are yet to come."""
    values = {"compared_since": now, "rule_changed_at": now if has_new_rule else None}
    experiments.change(connection, experiment.id, comparison=experiment.comparison + 1, **values)
    sums.drop_lift(connection, experiment.id)
    history_points.end_comparison(connection, experiment.id, experiment.comparison)
    tallies.reset(connection, experiment.id, lift.OF_DECISIONS)


def begin(connection: Connection, view: Experiment, is_ratio: bool) -> None:
    """Compare a further metric from now on. The totals of decisions are shared, so it starts below 0."""
    forget(connection, view)
    if not is_ratio:
        before = Sums().add(of_decisions(connection, view.id), -1)
        sums.add(connection, {sums.Key(view.id, metric=view.metric): before})
        decided = sum(n for (_, name), n in tallies.totals(connection, view.id).items() if name in MODES)
        tallies.put(connection, {(view.id, 0, own_name(view, DECIDED_BEFORE)): float(decided)})


def forget(connection: Connection, view: Experiment) -> None:
    sums.drop_lift(connection, view.id, view.metric)
    history_points.drop_lift(connection, view.id, view.metric)


def of_decisions(connection: Connection, experiment_id: int) -> dict[str, int]:
    return {name: fixed(n) for name, n in tallies.named(connection, experiment_id, lift.OF_DECISIONS).items()}


def _rule_changed(experiment: Experiment) -> datetime | None:
    return datetime.fromtimestamp(experiment.rule_changed_at, UTC) if experiment.rule_changed_at else None
