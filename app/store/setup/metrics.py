"""An experiment's further metrics, each with its own view of the experiment."""

from typing import Any

from sqlalchemy import Connection, bindparam, delete, insert, literal, select, update

from app.store.engine.sql import Frequent
from app.store.setup.experiments import RATIO, Experiment
from app.store.tables import arms, fits, metrics
from gmcp_bandit.evaluation.scorecard import GOAL
from gmcp_bandit.metric import REWARD, Metric

_FURTHER = select(metrics).where(metrics.c.experiment_id == bindparam("id"), metrics.c.number != REWARD)
_OF = Frequent(_FURTHER.order_by(metrics.c.number))


def views(connection: Connection, experiment: Experiment, removed_too: bool = False) -> dict[str, Experiment]:
    """By name. The reward's comes first, and is the `experiment`. Ratios and the goal are among them."""
    assert experiment.metric == REWARD
    found, options = {experiment.metric_name: experiment}, experiment.spec.metrics
    for row in (
        _OF.rows(connection, id=experiment.id) if options or experiment.spec.goal or removed_too else ()
    ):
        _, number, name, family, since, clock, learned, hidden, surplus, repeats = row
        if name in options or name == GOAL or removed_too:
            metric = options[name].metric if name in options else Metric() if name == GOAL else Metric(family)
            found[name] = experiment._replace(
                stored_spec=experiment.stored_spec._replace(metric=metric),
                metric=number,
                metric_name=name,
                since=since,
                clock=clock,
                learned=learned,
                hidden=hidden,
                surplus=surplus,
                repeats=repeats,
            )
    return found


def named(connection: Connection, experiment: Experiment, name: str | None) -> Experiment:
    """The view of one that takes feedback; without a name, the reward's."""
    if name in (None, experiment.metric_name):
        return experiment
    experiment.spec.metric_named(name or "")
    return views(connection, experiment)[name or ""]


def numbered(connection: Connection, experiment: Experiment, number: int) -> Experiment:
    """Even if it was removed."""
    if number == REWARD:
        return experiment
    return next(view for view in views(connection, experiment, True).values() if view.metric == number)


def add(connection: Connection, experiment_id: int, number: int, name: str, family: str) -> None:
    """With a fit for every arm."""
    connection.execute(
        insert(metrics).values(experiment_id=experiment_id, number=number, name=name, family=family)
    )
    if family != RATIO:
        own = select(arms.c.id, literal(number)).where(arms.c.experiment_id == experiment_id)
        connection.execute(insert(fits).from_select(["arm_id", "metric"], own))


def begin(connection: Connection, view: Experiment, now: float) -> None:
    connection.execute(update(metrics).where(*_row_of(view)).values(since=now))


def drop_ratio(connection: Connection, view: Experiment) -> None:
    connection.execute(delete(metrics).where(*_row_of(view)))


def _row_of(view: Experiment) -> tuple[Any, Any]:
    return metrics.c.experiment_id == view.id, metrics.c.number == view.metric
