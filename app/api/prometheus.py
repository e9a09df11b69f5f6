"""Prometheus metrics, all read from the store so that every API process gives the same."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple, get_args

from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from app.service.access.callers import Caller
from app.service.events.reports import Miss
from app.service.experiments import management
from app.service.outcomes.windows import settle_queue
from app.service.reporting import history, mistakes
from app.service.reporting import stats as reporting
from app.service.reports import Stats
from app.service.service import Service
from gmcp_bandit.errors import NotFoundError
from gmcp_bandit.evaluation.lift import LiftReport
from gmcp_bandit.evaluation.scorecard import GOAL
from gmcp_bandit.options import Spec

_Rows = Iterable[tuple[list[str], float | None]]

_VERDICTS = {"better": 1, "unproven": 0, "worse": -1}
# Named as in /stats.
_PER_EXPERIMENT = {
    "exploration_rate": "The chance that a decision is a random draw.",
    "model_version": "The model version in use.",
    "model_age_seconds": "Time since any arm was last fitted.",
    "model_lag_seconds": "How long the most stale arm has waited for a refit.",
    "unfitted_samples": "Samples that the models have not seen yet.",
    "awaiting_reward": "Decisions without a reward.",
    "features": "Distinct features in the kept samples; estimated above 1,024.",
}
# Kind, name, key in /stats and meaning.
_COUNTED = (
    (CounterMetricFamily, "refit_failures", "failed_fits", "Fits that failed."),
    (CounterMetricFamily, "rewards", "rewards", "Rewards learned for the policy's own decisions."),
    (
        GaugeMetricFamily,
        "reward_earned",
        "total_reward",
        "Their sum, times the arm's value; a gauge, as rewards can be negative.",
    ),
)
# Gauges, as which arms are the busiest changes.
_PER_OPEN_ARM = (
    (GaugeMetricFamily, "open_arm_decisions", "decisions", "Decisions for the busiest unregistered arms."),
    (GaugeMetricFamily, "open_arm_rewards", "rewards", "Their rewards."),
    (GaugeMetricFamily, "open_arm_reward_earned", "total_reward", "The sum of those."),
)
_PER_ARM = (
    (
        GaugeMetricFamily,
        "selected_features",
        "selected_features",
        "Non-zero coefficients of the whole-set model.",
    ),
    (GaugeMetricFamily, "stock_remaining", "remaining", "What is left of the arm's max_decisions."),
    (GaugeMetricFamily, "bounded_share", "share", "A bounded arm's share of the bandit's recent decisions."),
)
_OF_A_LIFT: dict[str, tuple[str, Callable[[LiftReport], float | None]]] = {
    "lift": ("The bandit's mean per decision, less the baseline's.", lambda lift: lift.difference),
    "lift_low": ("The low end of its confidence sequence.", lambda lift: lift.interval and lift.interval[0]),
    "lift_high": ("The high end.", lambda lift: lift.interval and lift.interval[1]),
    "lift_verdict": ("1 if proven better, -1 if proven worse, else 0.", lambda lift: _VERDICTS[lift.verdict]),
}
# Named as in /stats.
_PER_METRIC = {
    "mean": "Of the final values of the policy's decisions.",
    "samples": "What the metric's models learn from.",
    "unfitted_samples": "Those that they have not seen yet.",
    "model_lag_seconds": "How long its most stale arm has waited for a refit.",
}
_STATES = {"kept": 1, "unproven": 0, "breached": -1}
# Named as in /guardrails.
_PER_GUARDRAIL = {
    "mean": "Of the metric, over the bandit's decisions under the guardrail.",
    "limit": "In the metric's units; of two, the nearer.",
    "price": "The goal that one more unit of the limit would bring.",
}


class _Aim(NamedTuple):
    stats: Stats
    spec: Spec
    # Of the goal, or else of the reward.
    lift: LiftReport


def render(service: Service, caller: Caller) -> bytes:
    return generate_latest(_Deployment(service, caller))


class _Deployment(Collector):
    def __init__(self, service: Service, caller: Caller) -> None:
        self._service, self._caller = service, caller

    def collect(self) -> Iterator[Metric]:
        context, aims = self._service.context, []
        settle_queue(context)
        for experiment in (each for each in management.every(context) if self._caller.sees(each.name)):
            with suppress(NotFoundError):
                served = self._service.catalog.load(experiment.name)
                own, spec = reporting.stats(context, served), served.policy.spec
                lifts = history.scorecard(context, experiment.name, None).metrics if spec.goal else {}
                aims.append(_Aim(own, spec, lifts.get(GOAL, own.lift)))
        stats = [aim.stats for aim in aims]
        yield from _learning(stats)
        yield from _proof(stats)
        yield from _further_metrics(stats)
        yield from _steering(aims)
        yield from _events(stats)
        # They count the requests of all experiments together.
        yield from self._requests() if self._caller.experiments is None else ()
        health = reporting.health(context)
        yield GaugeMetricFamily("gmcp_workers", "Processes that are running refits.", health.workers)
        if health.redis != "unused":
            yield GaugeMetricFamily(
                "gmcp_redis_up", "Whether Redis answers this process.", health.redis == "up"
            )

    def _requests(self) -> Iterator[Metric]:
        routes = self._service.traffic.totals()
        rows = (
            ([route, status], n)
            for route, traffic in routes.items()
            for status, n in traffic.statuses.items()
        )
        yield _family(CounterMetricFamily, "http_requests", "Requests answered.", ["route", "status"], rows)
        latency = HistogramMetricFamily(
            "gmcp_http_request_duration_seconds", "Time to answer.", labels=["route"]
        )
        for route, traffic in routes.items():
            buckets = [(floatToGoString(bound), count) for bound, count in traffic.cumulative()]  # type: ignore[no-untyped-call]
            latency.add_metric([route], buckets, traffic.seconds)
        yield latency


def _learning(stats: list[Stats]) -> Iterator[Metric]:
    experiments = [([s.experiment], s) for s in stats]
    arms = [([s.experiment, name], arm) for s in stats for name, arm in s.arms.items()]
    counted = [([s.experiment, name], arm) for s in stats for name, arm in s.counters.items()]
    rows: _Rows = (([*at, mode], n) for at, arm in counted for mode, n in arm.modes.items())
    yield _family(
        CounterMetricFamily, "decisions", "Decisions committed.", ["experiment", "arm", "mode"], rows
    )
    rows = (([*at, outcome], n) for at, s in experiments for outcome, n in s.feedback.items())
    yield _family(CounterMetricFamily, "feedback", "Feedback by outcome.", ["experiment", "outcome"], rows)
    rows = (
        ([*at, name], getattr(arm, key))
        for at, arm in arms
        for name, key in (("random", "random_samples"), ("whole", "samples"))
    )
    yield _family(GaugeMetricFamily, "samples", "The sizes of R and W.", ["experiment", "arm", "set"], rows)
    open_arms = [(at, arm) for at, arm in arms if arm.state in ("open", "other")]
    for families, each in ((_COUNTED, counted), (_PER_OPEN_ARM, open_arms), (_PER_ARM, arms)):
        for kind, name, key, meaning in families:
            rows = ((at, getattr(arm, key)) for at, arm in each)
            yield _family(kind, name, meaning, ["experiment", "arm"], rows)
    for key, meaning in _PER_EXPERIMENT.items():
        yield _family(
            GaugeMetricFamily, key, meaning, ["experiment"], ((at, getattr(s, key)) for at, s in experiments)
        )
    refits = SummaryMetricFamily(
        "gmcp_refit_duration_seconds", "Time spent on refits.", labels=["experiment"]
    )
    for at, s in experiments:
        refits.add_metric(at, s.refits.count, s.refits.seconds)
    yield refits


def _proof(stats: list[Stats]) -> Iterator[Metric]:
    lifts = [([s.experiment, s.lift.against], s.lift) for s in stats]
    for name, (meaning, figure) in _OF_A_LIFT.items():
        rows: _Rows = ((at, figure(lift)) for at, lift in lifts)
        yield _family(GaugeMetricFamily, name, meaning, ["experiment", "against"], rows)
    rows = ((at, lift.agreement) for at, lift in lifts)
    meaning = "How often the bandit agrees with the holdout."
    yield _family(GaugeMetricFamily, "holdout_agreement", meaning, ["experiment", "against"], rows)
    rows = (
        ([s.experiment, code], any(w.code == code and w.metric is None for w in s.warnings))
        for s in stats
        for code in (*mistakes.CODES, *["uneven_merges"] * bool(s.events))
    )
    yield _family(
        GaugeMetricFamily, "warning", "1 while /stats gives this warning.", ["experiment", "code"], rows
    )
    rows = (([s.experiment, code], count) for s in stats for code, count in s.covariate_warnings.items())
    meaning = "Covariates that looked mistaken."
    yield _family(CounterMetricFamily, "covariate_warnings", meaning, ["experiment", "code"], rows)


def _further_metrics(stats: list[Stats]) -> Iterator[Metric]:
    labels = ["experiment", "metric"]
    every = [([s.experiment, name], own) for s in stats for name, own in s.metrics.items()]
    for name, (meaning, figure) in _OF_A_LIFT.items():
        rows: _Rows = (([*at, own.lift.against], figure(own.lift)) for at, own in every)
        yield _family(GaugeMetricFamily, f"metric_{name}", meaning, [*labels, "against"], rows)
    rows = (([*at, outcome], n) for at, own in every for outcome, n in own.feedback.items())
    yield _family(CounterMetricFamily, "metric_feedback", "Values by outcome.", [*labels, "outcome"], rows)
    for key, meaning in _PER_METRIC.items():
        # A ratio takes no feedback, and has none of these.
        rows = ((at, getattr(own, key)) for at, own in every if own.feedback)
        yield _family(GaugeMetricFamily, f"metric_{key}", meaning, labels, rows)
    warned = {(s.experiment, w.metric, w.code) for s in stats for w in s.warnings if w.metric is not None}
    rows = ((list(at), 1) for at in sorted(warned))
    meaning = "Present while /stats gives this warning of a metric."
    yield _family(GaugeMetricFamily, "metric_warning", meaning, [*labels, "code"], rows)


def _steering(aims: list[_Aim]) -> Iterator[Metric]:
    """A guardrail is labelled by its place in the options, since its `where` is free text."""
    rows: _Rows = (([s.experiment, lift.against], _VERDICTS[lift.verdict]) for s, _, lift in aims)
    meaning = "As lift_verdict, for the goal if there is one."
    yield _family(GaugeMetricFamily, "goal_verdict", meaning, ["experiment", "against"], rows)
    labels = ["experiment", "metric", "guardrail"]
    every = [
        ([s.experiment, own.metric, str(k)], own) for s, *_ in aims for k, own in enumerate(s.guardrails)
    ]
    for key, meaning in _PER_GUARDRAIL.items():
        rows = ((at, getattr(own, key)) for at, own in every)
        yield _family(GaugeMetricFamily, f"guardrail_{key}", meaning, labels, rows)
    rows = ((at, _STATES[own.state]) for at, own in every)
    meaning = "1 if proven kept, -1 if proven breached, else 0."
    yield _family(GaugeMetricFamily, "guardrail_state", meaning, labels, rows)
    rows = (([s.experiment, name], 1) for s, spec, _ in aims for name in _traded(spec))
    meaning = "Present if the goal or a guardrail says how much worse this metric may get."
    yield _family(GaugeMetricFamily, "metric_traded", meaning, labels[:2], rows)


def _traded(spec: Spec) -> Iterator[str]:
    for name in spec.steering:
        sign = spec.measured[name].sign
        limits = (each for each in spec.limits if each.guardrail.metric == name and not each.guardrail.where)
        if spec.weights.get(name, 0) * sign > 0 or any(each.sign != sign for each in limits):
            yield name


def _events(stats: list[Stats]) -> Iterator[Metric]:
    """Any sender can make up an event's name, so those are no labels."""
    tracked = [(s.experiment, s.events) for s in stats if s.events]
    sources = [([name, metric], own) for name, events in tracked for metric, own in events.metrics.items()]
    # The zeros too, or Prometheus would miss a counter's first rise.
    none = dict.fromkeys(get_args(Miss), 0)
    rows: _Rows = (
        ([*at, outcome], n)
        for at, own in sources
        for outcome, n in (
            {"matched": own.matched, "duplicate": own.duplicates} | none | own.unmatched
        ).items()
    )
    meaning = "The events that a metric names, by what became of them."
    yield _family(CounterMetricFamily, "events", meaning, ["experiment", "metric", "outcome"], rows)
    rows = ((at, own.waiting) for at, own in sources)
    meaning = "Events that wait for the one that they follow."
    yield _family(GaugeMetricFamily, "events_waiting", meaning, ["experiment", "metric"], rows)
    rows = (
        ([name, key], getattr(events, key)) for name, events in tracked for key in ("merged", "not_merged")
    )
    meaning = "Ids that were to be joined to another."
    yield _family(CounterMetricFamily, "merges", meaning, ["experiment", "outcome"], rows)


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    meaning: str,
    labels: list[str],
    rows: _Rows,
) -> Metric:
    family = kind(f"gmcp_{name}", meaning, labels=labels)
    for values, value in rows:
        if value is not None:
            family.add_metric(values, value)
    return family
