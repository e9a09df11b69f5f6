"""An experiment as it is now."""

from app.service import reports
from app.service.context import Context, find
from app.service.counts import MODES, OUTCOMES
from app.service.experiments import comparison
from app.service.experiments.catalog import Served
from app.service.reporting import covariates, guardrails
from app.service.reporting.allocation import Allocation
from app.service.reporting.events import event_mistakes, event_stats
from app.service.reporting.further import further_metrics
from app.service.reporting.mistakes import awaiting_reward, covariate_warnings, mistakes
from app.service.reporting.totals import Totals, lag, name_for_others, reward_summary
from app.store.learning import workers
from app.store.learning.fits import FitState
from app.store.setup import metrics
from gmcp_bandit.compiling.compiler import NO_MODEL
from gmcp_bandit.evaluation.arm_means import Earnings
from gmcp_bandit.explaining.models import left_out
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.terms import label_of

MAX_LISTED_ARMS = 10_000
_TOP_FEATURES = 8


def stats(context: Context, served: Served) -> reports.Stats:
    experiment, now = served.experiment, context.now()
    with context.database.read() as connection:
        totals = Totals.read(connection, experiment)
        allocation = Allocation.read(connection, totals, now)
        gains = {
            name: comparison.foreseen(own, experiment.spec, allocation.availability)
            for name, own in comparison.scorecard(connection, experiment).metrics.items()
        }
        gain = gains[REWARD_NAME]
        further, of_metrics = further_metrics(connection, totals, gains, now)
        limits, warnings = guardrails.with_mistakes(connection, served, totals, now)
        warnings += mistakes(connection, totals, gain, allocation, now)
        warnings += [*of_metrics, *covariates.mistakes(connection, experiment, totals.sums, now)]
        if events := event_stats(connection, experiment, totals.sums):
            warnings += event_mistakes(events, totals.sums, gain.units or 0)
    sums, shared, states = totals.sums, totals.shared, {arm.name: arm for arm in totals.arms}
    shown = {
        name: _arm_stats(summary, states.get(name), totals, served, now)
        for name, summary in allocation.added_to(totals.summaries()).items()
    }
    rows = [*totals.arms, shared]
    fitted = [arm.fitted_at for arm in rows if arm.fitted_at is not None]
    own = served.policy.models
    by_shared = served.policy.shared.levels.capped_rewards if served.policy.shared else 0
    return reports.Stats(
        experiment=experiment.name,
        family=experiment.spec.family,
        decisions=int(sum(sums[mode] for mode in MODES) - sums["erased"]),
        samples=shared.samples,
        random_samples=shared.random_samples,
        surplus_samples=experiment.surplus,
        unfitted_samples=max(shared.unfitted, sum(arm.unfitted for arm in totals.arms)),
        failed_fits=int(sums["failed_fits"]),
        awaiting_reward=awaiting_reward(sums),
        feedback={outcome: int(sums[outcome]) for outcome in OUTCOMES},
        reward=reward_summary(sums, gain),
        lift=gain,
        metrics=further,
        guardrails=limits,
        events=events,
        warnings=warnings,
        covariate_warnings=covariate_warnings(sums),
        altered=reports.Altered(
            rewards=max(by_shared, sum(model.capped_rewards for model in own)),
            covariates=sum(model.capped_covariates for model in own),
        ),
        unreadable_values=max(shared.unreadable, sum(arm.unreadable for arm in totals.arms)),
        left_out=left_out(served.policy),
        exploration_rate=served.policy.exploration_rate,
        burn_in_left=allocation.burn_in_left,
        features=max(experiment.features, experiment.vector_length or 0),
        model_version=experiment.version_in_use,
        pinned_version=experiment.pinned_version,
        model_age_seconds=max(0.0, now - max(fitted)) if fitted else None,
        model_lag_seconds=max(lag(arm, now) for arm in rows),
        refits=reports.Refits(
            count=int(sums["refits"]), seconds=sums["refit_seconds"], rows_read=int(sums["rows_read"])
        ),
        arms=shown,
        counters=_counters(totals),
    )


def arms(context: Context, name: str, metric: str | None = None) -> reports.ArmList:
    with context.database.read() as connection:
        totals = Totals.read(connection, find(connection, name), MAX_LISTED_ARMS)
        allocation = Allocation.read(connection, totals, context.now())
        if (view := metrics.named(connection, totals.experiment, metric)).metric:
            totals = Totals.read(connection, view, MAX_LISTED_ARMS)
    return reports.ArmList.model_construct(arms=allocation.added_to(totals.summaries()))


def health(context: Context) -> reports.Health:
    with context.database.read() as connection:
        alive = workers.alive(connection, context.now())
    return reports.Health(
        workers=len(alive),
        redis="unused" if context.cache is None else "up" if context.cache.is_up() else "down",
    )


def _counters(totals: Totals) -> dict[str, reports.Counters]:
    """Which open arms are the busiest changes, so no counter can stand for some of them, or for the rest."""
    ids = {arm.name: arm.arm_id for arm in totals.arms}
    shared_failed = totals.by_arm[totals.shared.arm_id, "failed_fits"]
    if totals.experiment.spec.open_arms or totals.decisions(totals.shared.arm_id) or shared_failed:
        ids[name_for_others(ids)] = totals.shared.arm_id
    return {
        name: reports.Counters(
            modes=_modes(totals, id),
            rewards=int(totals.by_arm[id, "rewards"] + totals.by_arm[id, "withdrawn_rewards"]),
            total_reward=float(Earnings.of(totals.earned[id]).total),
            failed_fits=int(totals.by_arm[id, "failed_fits"]),
        )
        for name, id in ids.items()
    }


def _modes(totals: Totals, arm_id: int) -> dict[str, int]:
    return {
        mode: int(totals.by_arm[arm_id, mode]) for mode in MODES if mode != "holdout" or totals.sums[mode]
    }


def _arm_stats(
    summary: reports.ArmSummary, arm: FitState | None, totals: Totals, served: Served, now: float
) -> reports.ArmStats:
    if arm is None:
        return reports.ArmStats(**dict(summary))
    fit = served.fitted.arms.get(arm.name, NO_MODEL).whole
    top = zip(fit.coefficients.items(), fit.importance[:_TOP_FEATURES], strict=False)
    return reports.ArmStats(
        **dict(summary),
        modes=_modes(totals, arm.arm_id),
        random_samples=arm.random_samples,
        unfitted_samples=arm.unfitted,
        selected_features=len(fit.coefficients),
        top_features=[
            reports.TopFeature(name=label_of(key), coefficient=value, importance=size)
            for (key, value), size in top
        ],
        model_age_seconds=None if arm.fitted_at is None else max(0.0, now - arm.fitted_at),
        model_lag_seconds=lag(arm, now),
        failed_fits=int(totals.by_arm[arm.arm_id, "failed_fits"]),
        error=arm.error,
    )
