"""Add metrics to a running experiment, and remove them. One that is removed keeps its samples and models."""

from sqlalchemy import Connection

from app.service.experiments import comparison
from app.store.setup import experiments, metrics
from app.store.setup.experiments import RATIO, Experiment, families
from gmcp_bandit.errors import ConflictError, quoted
from gmcp_bandit.evaluation.scorecard import GOAL, composites
from gmcp_bandit.limits import MAX_METRICS_EVER
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.options import Spec


def with_their_families(connection: Connection, experiment: Experiment, spec: Spec) -> Spec:
    """A metric's family that is left out is kept, and no other is allowed."""
    known, options = (
        metrics.views(connection, experiment, bool(spec.metrics)),
        dict[str, object](spec.metrics),
    )
    stored = families(spec)
    for name, own in spec.metrics.items():
        was = experiment.spec.metrics.get(name)
        if name not in known or (was and was.ratio) or stored[name] == (family := known[name].spec.family):
            continue
        if own.ratio or "family" in own.model_fields_set:
            raise ConflictError(
                "family_fixed",
                f"metrics: {quoted(name)} has values that were fitted for the family {quoted(family)}; "
                "keep that, or give the metric another name",
            )
        options[name] = own.model_dump() | {"family": family}
    return spec if options == spec.metrics else spec.changed({"metrics": options})


def follow(connection: Connection, experiment: Experiment, spec: Spec, now: float) -> None:
    """Make the locked `experiment`'s metrics those of its new options."""
    old, new = families(experiment.spec), families(spec)
    known, composed = metrics.views(connection, experiment, removed_too=True), composites(spec)
    for name, was in composites(experiment.spec).items():
        if composed.get(name) != was:
            comparison.forget(connection, view := known.pop(name))
            metrics.drop_ratio(connection, view)
    begun = [name for name in new if name not in old or name not in known]
    if len((known.keys() | spec.metrics.keys()) - {REWARD_NAME, GOAL}) > MAX_METRICS_EVER:
        raise ConflictError(
            "too_many_metrics", f"metrics: over {MAX_METRICS_EVER} in this experiment's life; create another"
        )
    if begun:
        # None that was drawn without them may come in after the decisions so far were counted.
        experiments.hold_off_decisions(connection, experiment.id)
    number = max(view.metric for view in known.values())
    for name in begun:
        if name not in known:
            metrics.add(connection, experiment.id, number := number + 1, name, new[name])
        view = known.get(name) or experiment._replace(metric=number)
        metrics.begin(connection, view, now)
        comparison.begin(connection, view, new[name] == RATIO)
