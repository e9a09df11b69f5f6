"""What an operator reads: totals, history, models and single decisions. Nothing here scans the log."""

from collections import defaultdict
from collections.abc import Generator, Mapping
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import Connection

from app.service import lift, reports
from app.service.catalog import Served
from app.service.context import Context, find, unknown_decision
from app.service.feedback import OUTCOMES
from app.service.managing import unknown_version
from app.service.records import Record
from app.store import experiments, log, models, tallies, workers
from app.store.codec import unpack, unpack_as
from app.store.experiments import ArmState
from app.store.log import Entry
from gmcp_bandit.limits import text_problem
from gmcp_bandit.model import ArmModel
from gmcp_bandit.options import Arm
from gmcp_bandit.policy.describe import ModelReport, describe
from gmcp_bandit.policy.policy import Policy

MODES = ("random", "screened", "whole")
_HISTORY_POINTS = 90
_TOP_FEATURES = 8
_Totals = Mapping[tuple[int, str], float]


def stats(context: Context, served: Served) -> reports.Stats:
    experiment, now = served.experiment, context.now()
    with context.database.read() as connection:
        arms = experiments.arms_of(connection, experiment.id)
        by_arm = tallies.totals(connection, experiment.id)
    totals, options = _summed(by_arm), {arm.name: arm for arm in experiment.spec.arms}
    shown = {arm.name: _arm_stats(arm, options.get(arm.name), by_arm, served, now) for arm in arms}
    fitted = [arm.fitted_at for arm in arms if arm.fitted_at is not None]
    answered = totals["recorded"] + totals["defaulted"] - totals["observations"] - totals["imported_rewards"]
    return reports.Stats(
        experiment=experiment.name,
        family=experiment.spec.family,
        **{
            key: sum(getattr(arm, key) for arm in shown.values())
            for key in ("decisions", "samples", "random_samples", "unfitted_samples", "failed_fits")
        },
        awaiting_reward=int(sum(totals[mode] for mode in MODES) - answered - totals["erased_unanswered"]),
        feedback={outcome: int(totals[outcome]) for outcome in OUTCOMES},
        reward=lift.estimate(totals),
        exploration_rate=served.policy.exploration_rate,
        features=max(experiment.features, experiment.vector_length or 0),
        model_version=experiment.version_in_use,
        pinned_version=experiment.pinned_version,
        model_age_seconds=max(0.0, now - max(fitted)) if fitted else None,
        model_lag_seconds=max(arm.model_lag_seconds for arm in shown.values()),
        refits=reports.Refits(
            count=int(totals["refits"]), seconds=totals["refit_seconds"], rows_read=int(totals["rows_read"])
        ),
        arms=shown,
    )


def health(context: Context) -> reports.Health:
    with context.database.read() as connection:
        alive = workers.alive(connection, context.now())
    return reports.Health(
        workers=len(alive),
        redis="unused" if context.cache is None else "up" if context.cache.is_up() else "down",
    )


def snapshot(connection: Connection, experiment_id: int) -> dict[str, Any]:
    """The totals that `history` is made of."""
    by_arm = tallies.totals(connection, experiment_id)
    arms = experiments.arms_of(connection, experiment_id)
    return {
        "sums": {
            name: value
            for name, value in _summed(by_arm).items()
            if name.startswith(("reward", "draw", *MODES))
        },
        "samples": sum(arm.samples for arm in arms),
        "random_samples": sum(arm.random_samples for arm in arms),
        "arms": {arm.name: int(sum(by_arm[arm.id, mode] for mode in MODES)) for arm in arms},
    }


def history(context: Context, name: str, seconds: float | None) -> reports.History:
    """Totals since the experiment began, as they stood at times over the last `seconds`."""
    with context.database.read() as connection:
        since = 0 if seconds is None else max(0, context.now() - seconds)
        experiment = find(connection, name)
        snapshots = tallies.history(connection, experiment.id, since, _HISTORY_POINTS)
    if snapshots and snapshots[0].second >= since and any(snapshots[0].totals["arms"].values()):
        # Decisions came before any worker looked, and would belong to no stretch between two points.
        first = snapshots[0]
        zeros = {
            "sums": {},
            "samples": 0,
            "random_samples": 0,
            "arms": dict.fromkeys(first.totals["arms"], 0),
        }
        snapshots.insert(0, tallies.Snapshot(min(int(experiment.created_at), first.second - 1), zeros))
    points = [
        reports.HistoryPoint(
            time=_time(second),
            decisions=sum(totals["arms"].values()),
            random_decisions=int(totals["sums"].get("random", 0)),
            rewards=int(totals["sums"].get("rewards", 0)),
            **dict(lift.estimate(totals["sums"])),
            **{key: totals[key] for key in ("samples", "random_samples", "arms")},
        )
        for second, totals in snapshots
    ]
    return reports.History(points=points)


def model(context: Context, served: Served, version: int | None = None) -> ModelReport:
    """The models in use, or those of a kept `version`."""
    experiment, policy = served.experiment, served.policy
    if version is not None:
        with context.database.read() as connection:
            if (kept := models.version(connection, experiment.id, version)) is None:
                raise unknown_version(version)
            bodies = models.bodies(
                connection, experiment.id, models.stamps(connection, experiment.id, version)
            )
        fitted = {
            name: unpack_as(ArmModel, bodies[id]) for name, id in served.arm_ids.items() if id in bodies
        }
        policy = Policy(experiment.spec, fitted, kept.learned, served.joined)
    shown = experiment.version_in_use if version is None else version
    return describe(policy, shown, experiment.pinned_version)


def versions(context: Context, name: str) -> reports.Versions:
    with context.database.read() as connection:
        experiment = find(connection, name)
        kept = models.kept_versions(connection, experiment.id)
    listed = [
        reports.KeptVersion(version=v.version, samples=v.learned, time=_time(v.created_at)) for v in kept
    ]
    return reports.Versions(pinned_version=experiment.pinned_version, versions=listed)


def decision(context: Context, id: str, with_covariates: bool) -> reports.LoggedDecision:
    with context.database.read() as connection:
        entry = None if text_problem(id) else log.entries(connection, [id]).get(id)
        if entry is None or (experiment := experiments.get(connection, entry.decision.experiment_id)) is None:
            raise unknown_decision(id)
        names = arm_names(connection, experiment.id)
    hidden = {"options"} if with_covariates else {"options", "covariates"}
    return reports.LoggedDecision(
        **_record(entry, names).model_dump(exclude=hidden),
        experiment=experiment.name,
        defaulted=bool(entry.sample and entry.sample.defaulted),
    )


def records(context: Context, name: str) -> Generator[Record, None, None]:
    """The whole log as of one moment, in the order in which it was learned."""
    with context.database.read() as connection:
        experiment = find(connection, name)
        names = arm_names(connection, experiment.id)
        options: dict[str, Any] | None = experiment.spec.model_dump()
        for entry in log.in_learning_order(connection, experiment.id):
            yield _record(entry, names, options)
            options = None


def arm_names(connection: Connection, experiment_id: int) -> dict[int, str]:
    return {arm.id: arm.name for arm in experiments.arms_of(connection, experiment_id)}


def _record(entry: Entry, names: Mapping[int, str], options: dict[str, Any] | None = None) -> Record:
    row, sample = entry
    return Record.model_construct(
        decision_id=row.id,
        time=_time(row.created_at),
        arm=names[row.arm_id],
        reward=sample.reward if sample else None,
        probability=row.probability,
        mode=row.mode,
        override_arm=names[sample.arm_id] if sample and sample.arm_id != row.arm_id else None,
        eligible_arms=unpack(row.eligible) if row.eligible else None,
        model_version=row.model_version,
        covariates=unpack(row.covariates),
        options=options,
    )


def _arm_stats(
    arm: ArmState, option: Arm | None, totals: _Totals, served: Served, now: float
) -> reports.ArmStats:
    modes = {mode: int(totals[arm.id, mode]) for mode in MODES}
    fit = served.models.get(arm.name, ArmModel()).whole
    top = zip(fit.coefficients.items(), fit.importance[:_TOP_FEATURES], strict=False)
    return reports.ArmStats(
        state="removed" if option is None else "paused" if option.paused else "running",
        value=None if option is None else option.value,
        decisions=sum(modes.values()) - int(totals[arm.id, "erased"]),
        modes=modes,
        rewards=int(totals[arm.id, "rewards"]),
        total_reward=totals[arm.id, "reward"],
        samples=arm.samples,
        random_samples=arm.random_samples,
        unfitted_samples=arm.unfitted,
        selected_features=len(fit.coefficients),
        top_features=[
            reports.TopFeature(name=name, coefficient=value, importance=size) for (name, value), size in top
        ],
        model_age_seconds=None if arm.fitted_at is None else max(0.0, now - arm.fitted_at),
        model_lag_seconds=0.0 if arm.stale_since is None else max(0.0, now - arm.stale_since),
        failed_fits=int(totals[arm.id, "failed_fits"]),
        error=arm.error,
    )


def _summed(by_arm: _Totals) -> defaultdict[str, float]:
    totals = defaultdict[str, float](float)
    for (_, name), value in by_arm.items():
        totals[name] += value
    return totals


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
