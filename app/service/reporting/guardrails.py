"""Whether each guardrail is kept, what other limits would earn, and what keeps one from working."""

from collections.abc import Iterator, Mapping
from typing import Any

from sqlalchemy import Connection

from app.service.context import Context
from app.service.experiments.catalog import Served
from app.service.reporting import integration
from app.service.reporting.totals import Totals
from app.service.reports import GuardrailPoint, Mistake
from app.service.steering import watching
from app.service.steering.requests import RecentRequests
from app.service.steering.stopping import missing_arm
from app.service.steering.wording import evidence, named
from app.store.setup import metrics, watched
from app.store.setup.experiments import Experiment
from gmcp_bandit.errors import quoted
from gmcp_bandit.evaluation import breaches, watch
from gmcp_bandit.evaluation.breaches import GuardrailReport, Guardrails
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.steering import tradeoff as curves
from gmcp_bandit.steering.tradeoff import Tradeoff

# After so many decisions for other users and none for its own, a guardrail is likely misspelt.
_ENOUGH_DECISIONS = 200


def guardrails(context: Context, served: Served) -> Guardrails:
    with context.database.read() as connection:
        return _judged(served, watching.totals(connection, served.experiment.id))


def tradeoff(context: Context, served: Served, metric: str, guardrail: int | None) -> Tradeoff:
    experiment, policy = served.experiment, served.policy
    curves.guardrail_on(policy.spec, metric, guardrail)
    with context.database.read() as connection:
        requests = RecentRequests(experiment.id).read(connection, policy)
        totals = watching.totals(connection, experiment.id)
    return curves.tradeoff(policy, served.further, requests, totals, served.prices, metric, guardrail)


def with_mistakes(
    connection: Connection, served: Served, totals: Totals, now: float
) -> tuple[list[GuardrailReport], list[Mistake]]:
    if not (spec := served.policy.spec).guardrails:
        return [], []
    own = watching.totals(connection, served.experiment.id)
    reports = _judged(served, own).guardrails
    found = [
        Mistake(code=code, metric=report.metric, message=message)
        for guardrail, report in zip(spec.guardrails, reports, strict=True)
        for code, message in _mistakes(served, report, float(own.exact(guardrail.key + watching.PASSED_OVER)))
    ]
    guarded = {report.metric for report in reports} - {REWARD_NAME}
    for name, view in metrics.views(connection, served.experiment).items():
        if name in guarded and (silence := integration.silence(connection, view, totals.sums, now)):
            default = view.spec.default_reward
            risk = (
                "the limit is kept by the models alone"
                if default is None
                else f"each counts as {default:g}, and the limit is blind"
            )
            message = f"the guarded metric {quoted(name)}: values {silence}. Meanwhile {risk}"
            found.append(Mistake(code="guarded_feedback_stopped", metric=name, message=message))
    return reports, found


def point_totals(connection: Connection, experiment: Experiment) -> dict[str, list[float]]:
    """By key, for a point of the history. It is stored."""
    totals, since = watching.totals(connection, experiment.id), watched.of(experiment).since
    tallies = {own.key: watch.tally(totals, own.key) for own in experiment.guardrails}
    return {key: [since.get(key, 0.0), t.heard, t.total, t.held, t.held_total] for key, t in tallies.items()}


def points(experiment: Experiment, stored: Mapping[str, Any]) -> Iterator[GuardrailPoint]:
    """For the present guardrails, from what `point_totals` once gave."""
    since = watched.of(experiment).since
    for key in (own.key for own in experiment.guardrails):
        began, *sums = stored.get(key, [None])
        n, total, held, held_total = sums if began == since.get(key, 0.0) else (0, 0, 0, 0)
        yield GuardrailPoint(
            decisions=round(n),
            mean=total / n if n else None,
            holdout_decisions=round(held),
            holdout_mean=held_total / held if held else None,
        )


def _judged(served: Served, totals: Sums) -> Guardrails:
    return breaches.guardrails(served.policy.spec, totals, served.prices)


def _mistakes(served: Served, report: GuardrailReport, passed_over: float) -> Iterator[tuple[str, str]]:
    if report.state == "breached":
        yield "guardrail_breached", f"{evidence(report)}; {_cure(served)}"
    if report.out_of_reach:
        message = "cannot be kept by any choice of arms, going by the models, so the least harmful are given"
        yield "limit_out_of_reach", f"{named(report)} {message}; loosen it, or add an arm that keeps it"
    if not report.decisions and passed_over >= _ENOUGH_DECISIONS:
        message = f"has held for none of {passed_over:,.0f} decisions"
        yield (
            "guardrail_for_nobody",
            f"{named(report)} {message}; spell where as /model spells the covariates",
        )
    if report.on_breach == "stop" and (arm := missing_arm(served.policy.spec, served.arms.availability)):
        message = f"cannot stop to {quoted(arm)}, which is paused, outside its dates or used up"
        yield "nothing_to_stop_to", f"{named(report)} {message}; resume that, or name another holdout.arm"


def _cure(served: Served) -> str:
    if (holdout := served.policy.spec.holdout) and holdout.share == 1:
        return "the holdout now has everyone, so remove the cause, then lower holdout.share to resume"
    if served.priced.is_pinned:
        return "its price is pinned with the version, so unpin that"
    return "if it goes on, pause the arm that causes it, or set holdout.share to 1"
