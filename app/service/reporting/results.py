"""What the comparisons that have ended showed, with the outcomes that have come since."""

from datetime import datetime

from sqlalchemy import Connection

from app.service.context import Context, find
from app.service.reporting.totals import as_time
from app.store.totals import results, sums
from app.store.totals.results import Ended, Why
from gmcp_bandit.errors import NotFoundError
from gmcp_bandit.evaluation.breaches import GuardrailReport
from gmcp_bandit.evaluation.lift import LiftReport
from gmcp_bandit.evaluation.scorecard import Measured, scorecard
from gmcp_bandit.report import Report

MOST_LISTED = 100


class OldRule(Report):
    arm: str | None
    """Null for a uniform draw. A request's own `baseline_arm` came first."""
    share: float
    """The holdout's, at the end."""


class Result(Report):
    number: int
    """From 1."""
    started: datetime
    ended: datetime
    old_rule: OldRule | None
    """Null without a holdout: the bandit was then compared with its own random draws."""
    why: Why
    ship: str | None
    """The arm that a conclusion shipped."""
    by: str | None
    """The name of the key that ended it."""
    reason: str | None
    metrics: dict[str, LiftReport]
    """Its scorecard. It still takes its decisions' outcomes, and their corrections."""
    guardrails: list[GuardrailReport]
    """As they stood at its end, without prices."""


class Results(Report):
    results: list[Result]
    """Oldest first."""
    next_offset: int | None
    """Where there are more, the `offset` that gives them."""


def every(context: Context, name: str, offset: int = 0) -> Results:
    with context.database.read() as connection:
        id = find(connection, name).id
        found = results.listed(connection, id, offset, MOST_LISTED + 1)
        listed = [result(connection, id, own, k) for k, own in enumerate(found[:MOST_LISTED], offset + 1)]
    return Results(results=listed, next_offset=offset + MOST_LISTED if len(found) > MOST_LISTED else None)


def numbered(connection: Connection, experiment_id: int, number: int) -> Ended:
    for ended in results.listed(connection, experiment_id, number - 1, 1):
        return ended
    message = f"result: there is no number {number}; GET /experiments/{{name}}/results lists them"
    raise NotFoundError("unknown_result", message)


def result(connection: Connection, experiment_id: int, ended: Ended, number: int) -> Result:
    spec, made = ended.spec, sums.ended(experiment_id, ended.comparison, sums.DECISIONS)
    keys = {name: made._replace(metric=metric) for name, metric in ended.metrics.items()}
    stored = sums.read(connection, [made, *keys.values()])
    totals = {
        name: stored[key].add(stored[made] if name in spec.measured else {}) for name, key in keys.items()
    }
    return Result(
        number=number,
        started=as_time(ended.started_at),
        ended=as_time(ended.ended_at),
        old_rule=spec.holdout and OldRule(arm=spec.holdout_arm, share=spec.holdout.share),
        why=ended.why,
        ship=ended.ship,
        by=ended.by,
        reason=ended.reason,
        metrics=scorecard(
            spec, {name: Measured(own) for name, own in totals.items()}, has_ended=True
        ).metrics,
        guardrails=list(map(GuardrailReport.model_validate, ended.guardrails)),
    )
