"""The routes that change nothing."""

import asyncio
from typing import Annotated

from fastapi import Query, Request, Response
from fastapi.responses import HTMLResponse
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from app.api import prometheus
from app.api.admin import ExperimentName, Offset, tagged
from app.api.bodies import read_as
from app.api.responses import Json
from app.api.routing import answering, caller_of, described, new_router, service_of
from app.service import reports
from app.service.admission import aside
from app.service.experiments import management
from app.service.reporting import account, account_page
from app.service.reporting import decisions as logged
from app.service.reporting import guardrails as limits
from app.service.reporting import history as over_time
from app.service.reporting import results as ended
from app.service.reporting import stats as current
from app.service.reporting import versions as kept
from app.service.requests import PreviewRequest
from app.service.studies.questions import DEFAULT_DECISIONS, MAX_DECISIONS, Question
from gmcp_bandit.analysis.findings import Findings
from gmcp_bandit.analysis.reports import Analysis
from gmcp_bandit.evaluation.breaches import Guardrails
from gmcp_bandit.evaluation.lift import LiftReport
from gmcp_bandit.evaluation.offpolicy import Comparison
from gmcp_bandit.evaluation.scorecard import Scorecard
from gmcp_bandit.explaining.curves import MOST_ARMS, Curves
from gmcp_bandit.explaining.models import ModelReport
from gmcp_bandit.limits import MAX_NAME_LENGTH
from gmcp_bandit.steering.tradeoff import Tradeoff

router = new_router("Reading")

Seconds = Annotated[float | None, Query(gt=0, le=1e10)]
MetricName = Annotated[str | None, Query(max_length=MAX_NAME_LENGTH, description="Default: the reward.")]
ResultNumber = Annotated[int | None, Query(ge=1, lt=2**62, description="Its `number` in /results.")]
Decisions = Annotated[int, Query(ge=1, le=MAX_DECISIONS)]


@router.get("/experiments", **described("read", reports.Experiments))
def list_experiments(request: Request) -> Response:
    """Every experiment that the key holds for, oldest first."""
    seen = (
        each for each in management.every(service_of(request).context) if caller_of(request).sees(each.name)
    )
    return Json(reports.Experiments(experiments=list(map(management.shown, seen))))


@router.get("/experiments/{name}", **described("read", reports.ExperimentReport))
def get_experiment(request: Request, name: ExperimentName) -> Response:
    """An experiment's options, in a form that PUT takes back. Its `ETag` is for `If-Match` on changes."""
    experiment = management.get(service_of(request).context, name)
    return Json(management.shown(experiment), 200, tagged(experiment))


@router.get("/experiments/{name}/model", **described("read", ModelReport))
def model(
    request: Request,
    name: ExperimentName,
    version: Annotated[int | None, Query(ge=1, lt=2**63)] = None,
    metric: MetricName = None,
) -> Response:
    """The models in use, or those of a kept version, in your own units."""
    service = service_of(request)
    return Json(kept.model(service.context, service.catalog.load(name), version, metric))


@router.get("/experiments/{name}/findings", **described("read", Findings))
async def findings(
    request: Request, name: ExperimentName, seconds: Seconds = None, metric: MetricName = None
) -> Response:
    """What the log shows of users and arms; and apart from that, which users the policy sends where."""
    question = Question("findings", name, seconds=seconds, metric=metric)
    return Json(await service_of(request).evaluator.answer(question))


@router.get("/experiments/{name}/analysis", **described("read", Analysis))
async def analysis(
    request: Request,
    name: ExperimentName,
    control: Annotated[str | None, Query(max_length=MAX_NAME_LENGTH)] = None,
    decisions: Decisions = DEFAULT_DECISIONS,
    seconds: Seconds = None,
    metric: MetricName = None,
) -> Response:
    """What each arm would earn if everyone got it, and who does better on which."""
    question = Question("analysis", name, decisions, seconds, control, metric)
    return Json(await service_of(request).evaluator.answer(question))


@router.get("/experiments/{name}/curves", **described("read", Curves))
def curves(
    request: Request,
    name: ExperimentName,
    covariate: str | None = None,
    arms: Annotated[int, Query(ge=1, le=MOST_ARMS)] = MOST_ARMS,
    metric: MetricName = None,
) -> Response:
    """The busiest `arms`' expected rewards along a `covariate`; by default, the one that matters most."""
    service = service_of(request)
    return Json(kept.along(service.context, service.catalog.load(name), covariate, arms, metric))


@router.get("/experiments/{name}/versions", **described("read", reports.Versions))
def versions(request: Request, name: ExperimentName) -> Response:
    """The versions that can be read or pinned, newest first."""
    return Json(kept.versions(service_of(request).context, name))


@router.get("/experiments/{name}/stats", **described("read", reports.Stats))
def stats(request: Request, name: ExperimentName) -> Response:
    """Totals, the lift, warnings, and the state of each arm."""
    service = service_of(request)
    return Json(current.stats(service.context, service.catalog.load(name)))


@router.get("/experiments/{name}/history", **described("read", reports.History))
def history(
    request: Request, name: ExperimentName, seconds: Seconds = None, result: ResultNumber = None
) -> Response:
    """The totals as they stood over the last `seconds`, or during a `result`; by default, since the start."""
    return Json(over_time.history(service_of(request).context, name, seconds, result))


@router.get("/experiments/{name}/results", **described("read", ended.Results))
def results(request: Request, name: ExperimentName, offset: Offset = 0) -> Response:
    """Each comparison that has ended, oldest first, with its scorecard. Up to 100 at a time."""
    return Json(ended.every(service_of(request).context, name, offset))


@router.get("/experiments/{name}/report", **answering("text/html", described("read")))
async def report(request: Request, name: ExperimentName, result: ResultNumber = None) -> Response:
    """One page for a manager or a review board: on a `result`, or by default on the latest comparison."""
    service = service_of(request)
    facts = await asyncio.to_thread(lambda: account.of(service.context, service.catalog.load(name), result))
    page = await aside(account_page.document, facts, await service.evaluator.answer(facts.question))
    return HTMLResponse(
        page, headers={"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'"}
    )


@router.get("/experiments/{name}/lift", **described("read", LiftReport))
def lift(request: Request, name: ExperimentName, seconds: Seconds = None) -> Response:
    """The gain over the holdout, or over uniform play, in the last `seconds`; by default, since the start."""
    return Json(over_time.gain(service_of(request).context, name, seconds))


@router.get("/experiments/{name}/scorecard", **described("read", Scorecard))
def scorecard(request: Request, name: ExperimentName, seconds: Seconds = None) -> Response:
    """The lift of every metric, the reward among them, in the last `seconds`; by default, since the start."""
    return Json(over_time.scorecard(service_of(request).context, name, seconds))


@router.get("/experiments/{name}/guardrails", **described("read", Guardrails))
def guardrails(request: Request, name: ExperimentName) -> Response:
    """Whether each guardrail is kept, and what one more unit of its limit would bring."""
    service = service_of(request)
    return Json(limits.guardrails(service.context, service.catalog.load(name)))


@router.get("/experiments/{name}/tradeoff", **described("read", Tradeoff))
def tradeoff(
    request: Request,
    name: ExperimentName,
    metric: Annotated[str, Query(max_length=MAX_NAME_LENGTH)],
    guardrail: Annotated[int | None, Query(ge=0, description="Its place, if the metric has several.")] = None,
) -> Response:
    """What the models expect the goal to be under other limits on the `metric`."""
    service = service_of(request)
    return Json(limits.tradeoff(service.context, service.catalog.load(name), metric, guardrail))


@router.get("/experiments/{name}/changes", **described("read", reports.ChangeList))
def changes(request: Request, name: ExperimentName, seconds: Seconds = None, offset: Offset = 0) -> Response:
    """The changes of options, arms and pins, newest first, up to 1,000 at a time."""
    return Json(over_time.changed(service_of(request).context, name, seconds, offset))


@router.get("/experiments/{name}/arms", **described("read", reports.ArmList))
def arms(request: Request, name: ExperimentName, metric: MetricName = None) -> Response:
    """Each registered arm's traffic and rewards, and those of the 10,000 busiest others."""
    return Json(current.arms(service_of(request).context, name, metric))


@router.get("/experiments/{name}/evaluation", **described("read", Comparison))
async def evaluation(
    request: Request,
    name: ExperimentName,
    decisions: Decisions = DEFAULT_DECISIONS,
    metric: MetricName = None,
) -> Response:
    """The realised reward against uniform play and each fixed arm, over the newest `decisions`."""
    question = Question("evaluation", name, decisions, metric=metric)
    return Json(await service_of(request).evaluator.answer(question))


@router.post(
    "/experiments/{name}/preview",
    **described("read", reports.Preview, PreviewRequest, {"One user": {"covariates": {"age": 31}}}),
)
async def preview(request: Request, name: ExperimentName) -> Response:
    """Explain the choice for some covariates, without logging a decision."""
    body = await read_as(PreviewRequest, request)
    return Json(await aside(service_of(request).decider.preview, name, body))


@router.get("/decisions/{id:text}", **described("read", reports.LookedUp))
def get_decision(request: Request, id: str, explain: bool = False) -> Response:
    """A logged decision. Its `reward` is null until it is known. With `explain`, also why it was made."""
    return Json(logged.decision(service_of(request).context, id, caller_of(request), explain))


@router.get("/status", **described("read", reports.Status))
def status(request: Request) -> Response:
    """The state of Redis and the workers, the local clients, and each route's requests and latency."""
    service, caller = service_of(request), caller_of(request)
    routes = {
        route: reports.RouteStatus(
            statuses=t.statuses,
            p50_within_seconds=t.quantile_bound(0.5),
            p99_within_seconds=t.quantile_bound(0.99),
        )
        for route, t in service.traffic.totals().items()
        if caller.experiments is None
    }
    return Json(
        reports.Status(
            **dict(current.health(service.context)),
            local=service.sightings.report(caller),
            routes=routes,
            is_admin=caller.is_admin,
            key=caller.name,
            roles=sorted(caller.roles),
        )
    )


@router.get("/metrics", **answering("text/plain", described("read")))
def prometheus_metrics(request: Request) -> Response:
    """Prometheus text for the whole deployment: scrape any one API process."""
    return Response(
        prometheus.render(service_of(request), caller_of(request)), media_type=CONTENT_TYPE_PLAIN_0_0_4
    )


@router.head("/healthz", include_in_schema=False, **described(None))
@router.get("/healthz", **described(None))
async def healthz() -> Response:
    """The process is alive."""
    return Json({"status": "ok"})


@router.head("/readyz", include_in_schema=False, **described(None))
@router.get("/readyz", **described(None))
async def readyz(request: Request) -> Response:
    """The process can decide, which needs the database and nothing else."""
    # The other routes that read have threads of their own, which may all be taken.
    await asyncio.to_thread(service_of(request).context.database.check_writable)
    return Json({"status": "ready"})
