"""Stops the bandit once a breach is proven of a guardrail that asks for that.

After a stop, only the decisions that were made since can bring about another.
"""

from sqlalchemy import Connection

from app.service.context import Context
from app.service.experiments import management
from app.service.experiments.catalog import Arms
from app.service.steering import watching
from app.service.steering.wording import evidence
from app.store.setup import experiments, watched
from app.store.setup.changes import Author
from app.store.setup.experiments import Experiment
from gmcp_bandit.compiling.availability import Availability
from gmcp_bandit.evaluation import breaches
from gmcp_bandit.evaluation.breaches import GuardrailReport
from gmcp_bandit.options import Spec
from gmcp_bandit.prices import Prices

AUTHOR = Author("guardrail")


def stop_if_breached(context: Context, experiment: Experiment) -> str | None:
    """Returns the evidence, if it did."""
    with context.database.read() as connection:
        found = _calling_for_it(connection, experiment, context.now())
    return context.at_writer(_stop, experiment.id) if found else None


def missing_arm(spec: Spec, availability: Availability) -> str | None:
    """The holdout's, if it cannot be given. To stop would then be to draw evenly, the harmful arm too."""
    arm = spec.holdout.arm if spec.holdout else None
    return arm if arm != spec.holdout_arm or arm in availability.lapsed else None


def _calling_for_it(connection: Connection, experiment: Experiment, now: float) -> list[GuardrailReport]:
    spec = experiment.spec
    if not (spec.holdout and spec.holdout.share < 1 and any(g.on_breach == "stop" for g in spec.guardrails)):
        return []
    part = "" if watched.of(experiment).stopped_at is None else watching.RESUMED
    found = breaches.to_stop(
        breaches.guardrails(spec, watching.totals(connection, experiment.id, part), Prices())
    )
    return [] if found and missing_arm(spec, Arms.of(connection, experiment, now).availability) else found


def _stop(context: Context, id: int) -> str | None:
    """It is judged again under the lock, so that of two workers only one acts."""
    with context.database.write() as connection:
        now = context.now()
        for experiment in experiments.lock(connection, [id]).values():
            if (found := _calling_for_it(connection, experiment, now)) and (held := experiment.spec.holdout):
                watching.stopped(connection, experiment, now)
                spec = experiment.spec.changed({"holdout": {"share": 1, "arm": held.arm}})
                reason = "; ".join(map(evidence, found))
                management.update(connection, experiment, spec, now, AUTHOR, reason)
                return reason
    return None
