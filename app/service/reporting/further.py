"""The state of each further metric, and the mistakes in how it is fed."""

from collections.abc import Iterator, Mapping
from functools import reduce

from sqlalchemy import Connection

from app.service.counts import DECIDED_BEFORE, MODES, OUTCOMES
from app.service.reporting.totals import Totals, lag, seen_by, summed
from app.service.reports import MetricStats, Mistake
from app.store.learning import fits
from app.store.setup import metrics
from app.store.totals import sums
from gmcp_bandit.errors import quoted
from gmcp_bandit.evaluation.arm_means import Earnings
from gmcp_bandit.evaluation.lift import LiftReport
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.metric import MetricOptions

_ENOUGH_DECISIONS, _ENOUGH_VALUES = 100, 10


def further_metrics(
    connection: Connection, totals: Totals, lifts: Mapping[str, LiftReport], now: float
) -> tuple[dict[str, MetricStats], list[Mistake]]:
    experiment, found, mistakes = totals.experiment, {}, list[Mistake]()
    views = metrics.views(connection, experiment)
    for name, options in experiment.spec.metrics.items():
        view, lift = views[name], lifts[name]
        if options.ratio:
            found[name] = MetricStats(lift=lift)
            continue
        counts, arms = (
            summed(seen_by(view, totals.by_arm)),
            fits.of_experiment(connection, view.id, view.metric),
        )
        by_arm = sums.of_arms(connection, view.id, view.metric, ()).values()
        earned, shared = (
            Earnings.of(reduce(Sums.add, by_arm, Sums())),
            next(arm for arm in arms if arm.is_shared),
        )
        found[name] = MetricStats(
            lift=lift,
            feedback={outcome: int(counts[outcome]) for outcome in OUTCOMES if outcome != "overridden"},
            values=round(counts["rewards"]),
            mean=float(earned.total) / counts["rewards"] if counts["rewards"] else None,
            samples=shared.samples,
            unfitted_samples=max(shared.unfitted, sum(arm.unfitted for arm in arms if arm is not shared)),
            model_lag_seconds=max(lag(arm, now) for arm in arms),
        )
        mistakes += (
            Mistake(code=code, metric=name, message=f"the metric {quoted(name)}: {message}")
            for code, message in _mistakes(options, counts, earned, lift)
        )
    return found, mistakes


def _mistakes(
    metric: MetricOptions, counts: Mapping[str, float], earned: Earnings, lift: LiftReport
) -> Iterator[tuple[str, str]]:
    n = counts["rewards"]
    decisions = sum(counts[mode] for mode in MODES) - counts[DECIDED_BEFORE]
    if lift.unbalanced and lift.reason:
        yield "unbalanced_sides", lift.reason
    are_few = (
        n >= _ENOUGH_VALUES and decisions >= max(_ENOUGH_DECISIONS, 2 * n) and not counts["zero_rewards"]
    )
    # Values that are merely slow differ among themselves, but an event comes only when something happened.
    are_alike = earned.deviations(n) * n <= (1e-12 * float(earned.total)) ** 2
    if metric.default is None and are_few and (are_alike or metric.source):
        message = (
            f"only {n:,.0f} of {decisions:,.0f} decisions have a value and none is 0; "
            "give it window_seconds and a default of 0, or post the zeros too"
        )
        yield "only_positive_rewards", message
    late, sent = (
        counts["late"] + counts["overdue"],
        counts["late"] + counts["recorded"] - counts["observations"],
    )
    if metric.window_seconds and late >= _ENOUGH_VALUES and 2 * late > sent:
        message = (
            f"{late:,.0f} of {sent:,.0f} values came after its window of {metric.window_seconds:g} s; "
            "raise its window_seconds, or send them sooner"
        )
        yield "mostly_late", message
