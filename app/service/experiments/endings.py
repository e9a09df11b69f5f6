"""Ends a comparison and keeps its result, concludes an experiment, and opens it again."""

from sqlalchemy import Connection

from app.service.experiments import comparison
from app.service.steering import watching
from app.store.setup import experiments, metrics
from app.store.setup.changes import Change
from app.store.setup.experiments import Experiment
from app.store.totals import history_points, results, sums
from app.store.totals.results import Ended, Why
from gmcp_bandit.evaluation import breaches
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.options import Spec
from gmcp_bandit.prices import Prices


def change_of_rule(old: Spec, new: Spec) -> Why | None:
    if bool(old.holdout) != bool(new.holdout):
        return "holdout_added" if new.holdout else "holdout_removed"
    # Once the winner is shipped, the old rule's arm may well be paused.
    is_compared = not (old.concluded and new.concluded)
    return "old_rule_changed" if is_compared and old.holdout_arm != new.holdout_arm else None


def follow(connection: Connection, experiment: Experiment, spec: Spec, change: Change) -> None:
    """Before the locked `experiment` gets the options `spec`.

    A conclusion leaves the totals in place too, so that every report goes on showing them.
    """
    old, rule = experiment.spec, change_of_rule(experiment.spec, spec)
    if not (rule or bool(old.concluded) != bool(spec.concluded)):
        return
    # None that would add to the totals may come in afterwards.
    experiments.hold_off_decisions(connection, experiment.id)
    if not old.concluded:
        _keep(connection, experiment, rule if rule and not spec.concluded else "concluded", spec, change)
    if rule or not spec.concluded:
        comparison.begin_anew(connection, experiment, change.time, rule not in (None, "holdout_added"))


def reopened(connection: Connection, experiment: Experiment) -> Spec:
    """With the holdout's share from before the conclusion. A stop stays."""
    spec, last = experiment.spec, results.last(connection, experiment.id)
    holdout, before = spec.holdout, last and last.spec.holdout
    if spec.concluded and holdout and before and not holdout.share:
        holdout = holdout.model_copy(update={"share": before.share})
    return spec.changed({"concluded": None, "holdout": holdout})


def _keep(connection: Connection, experiment: Experiment, why: Why, spec: Spec, change: Change) -> None:
    id, old, views = experiment.id, experiment.spec, metrics.views(connection, experiment)
    keys = [sums.Key(id, metric=view.metric) for view in views.values()]
    stored = sums.read(connection, keys)
    totals = {key.metric: stored[key] for key in keys}
    totals[sums.DECISIONS] = Sums(comparison.of_decisions(connection, id))
    if why != "concluded" and not any(n for own in totals.values() for n in own.values()):
        return
    for metric, own in totals.items():
        sums.put(connection, sums.ended(id, experiment.comparison, metric), own)
    started_at = experiment.compared_since or experiment.created_at
    history_points.keep(connection, id, started_at)
    limits = breaches.guardrails(old, watching.totals(connection, id), Prices()).guardrails
    ended = Ended(
        comparison=experiment.comparison,
        started_at=started_at,
        ended_at=change.time,
        why=why,
        ship=spec.shipped,
        by=change.author.key,
        reason=change.reason,
        options=experiment.stored_spec.text,
        metrics={name: view.metric for name, view in views.items()},
        guardrails=[report.model_dump(mode="json") for report in limits],
    )
    results.add(connection, id, ended)
