"""What the report on one comparison rests on, be it running or over."""

from functools import partial
from typing import NamedTuple

from app.service.context import Context
from app.service.experiments.catalog import Served
from app.service.reporting import results as ended
from app.service.reporting.results import MOST_LISTED, Result
from app.service.reporting.stats import stats
from app.service.studies.questions import Question
from app.store.setup import changes
from app.store.setup.changes import Change
from app.store.totals import results
from gmcp_bandit.evaluation.breaches import GuardrailReport
from gmcp_bandit.evaluation.lift import LiftReport
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.options import Spec

MOST_CHANGES = 20_000


class Account(NamedTuple):
    name: str
    made_at: float
    started_at: float
    # None while it runs.
    ended_at: float | None
    result: Result | None
    # As they were at its end, or are now.
    spec: Spec
    metrics: dict[str, LiftReport]
    guardrails: list[GuardrailReport]
    warnings: list[str]
    # The experiment's other comparisons, and all its changes. Both oldest first.
    others: list[Result]
    changes: list[Change]

    @property
    def question(self) -> Question:
        """For the analysis of its decisions."""
        return Question("analysis", self.name, period=(self.started_at, self.ended_at))


def of(context: Context, served: Served, number: int | None) -> Account:
    """Without a `number`: the running comparison, or else the one that was concluded."""
    experiment, now = served.experiment, context.now()
    with context.database.read() as connection:
        id, count = experiment.id, results.count(connection, experiment.id)
        number = number or (count if experiment.spec.concluded else None)
        kept = ended.numbered(connection, id, number) if number else None
        result = ended.result(connection, id, kept, number) if kept and number else None
        skipped = max(count - MOST_LISTED, 0)
        listed = enumerate(results.listed(connection, id, skipped, MOST_LISTED), skipped + 1)
        others = [ended.result(connection, id, own, k) for k, own in listed if k != number]
        changed = changes.newest(connection, id, 0, MOST_CHANGES)[::-1]
    account = partial(Account, name=experiment.name, made_at=now, others=others, changes=changed)
    if kept and result:
        return account(
            started_at=kept.started_at,
            ended_at=kept.ended_at,
            result=result,
            spec=kept.spec,
            metrics=result.metrics,
            guardrails=result.guardrails,
            warnings=[],
        )
    found = stats(context, served)
    return account(
        started_at=experiment.compared_since or experiment.created_at,
        ended_at=None,
        result=None,
        spec=experiment.spec,
        metrics={REWARD_NAME: found.lift} | {name: own.lift for name, own in found.metrics.items()},
        guardrails=found.guardrails,
        warnings=[warning.message for warning in found.warnings],
    )
