"""Makes a fit the newest version, and moves its row on."""

from collections.abc import Mapping
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.context import Context
from app.store.engine.bulk import last_writes
from app.store.engine.codec import pack
from app.store.learning import amendments, fits, models
from app.store.learning.fits import INEXACT, FitKey, FitState
from app.store.learning.models import Stamp
from app.store.setup import experiments, metrics
from app.store.setup.experiments import Experiment
from app.store.totals import tallies
from gmcp_bandit.metric import REWARD
from worker.exchange import lock_fit


class Publication(NamedTuple):
    # The packed model. None stands for a shared model without samples.
    body: bytes | None
    # False if its heavy part was postponed.
    complete: bool = True
    validations: int = 0
    # The version of the shared model, if an arm's fit is a function of that and of the samples alone.
    # For the shared model itself, INEXACT if it is no function of the samples.
    exactly_on: int = 0
    new_effects: bool = False
    # How many logged values were missing to it, as they could not be read.
    unreadable: int = 0


def publish(
    context: Context, seen: Experiment, fit: FitState, fitted: Publication, work: Mapping[str, float]
) -> list[FitKey]:
    """`seen` and `fit` are as they were when the fit began. Returns the fits that must follow."""
    body, now, stamp = fitted.body or pack(None), context.now(), None
    with context.database.write() as connection:
        experiment, latest = lock_fit(connection, seen, fit)
        # A fit on older data never replaces a newer one.
        if (latest.fitted_numbered, latest.served) > (fit.numbered, fit.wanted):
            return []
        learned = max(metrics.numbered(connection, experiment, fit.metric).learned, seen.samples_seen)
        following = _have_arms_follow(connection, fit, now) if fitted.new_effects else []
        if fit.epoch and fit.wanted > fit.served:
            amendments.drop(connection, fit)
        with last_writes(connection):
            exactly_on = fitted.exactly_on
            if fitted.body or latest.fitted_shared:
                stamp = Stamp(fit.arm_id, experiment.version + 1, now, fit.metric)
                if fit.metric != REWARD:
                    experiments.count(connection, seen, learned=learned)
                    learned = experiment.learned
                models.publish(connection, fit, stamp, learned, body)
                experiments.change(connection, experiment.id, version=stamp.version, learned=learned)
                exactly_on = exactly_on or (stamp.version if fit.is_shared and fitted.body else 0)
            # Without its heavy part it stays wanted, so that a crash cannot lose that.
            served = _served_by(fit, latest, fitted) if fitted.complete else latest.served
            wanted = latest.wanted if fitted.complete else max(latest.wanted, served + 1)
            fits.change(
                connection,
                fit,
                wanted=wanted,
                served=served,
                fitted_numbered=fit.numbered,
                fitted_validations=fitted.validations,
                fitted_clock=seen.samples_seen,
                fitted_shared=exactly_on,
                fitted_at=now if stamp else latest.fitted_at,
                stale_since=now if latest.numbered > fit.numbered or wanted > served else None,
                erased=latest.erased and wanted > served,
                error=None,
                unreadable=fitted.unreadable,
            )
            tallies.add(connection, {(experiment.id, 0, name): amount for name, amount in work.items()})
        if fit.erased:
            # The earlier versions were fitted on what was erased.
            oldest = stamp.version if stamp else experiment.version
            experiments.change(connection, experiment.id, oldest_version=oldest)
            models.prune(connection, experiment.id, experiment.pinned_version, oldest=oldest)
    if fit.erased:
        context.database.scrub()
    if context.cache and stamp:
        context.cache.put(experiment.uid, {stamp: body}, announce=fit.metric == REWARD)
    return following


def publish_failure(context: Context, fit: FitState, error: str) -> None:
    with context.database.write() as connection:
        if experiments.lock(connection, [fit.experiment_id]):
            fits.change(connection, fit, error=error, failed=fit.wanted)
            tallies.add(connection, {(fit.experiment_id, fit.arm_id, "failed_fits"): 1})


def publish_sketch(context: Context, seen: Experiment, fit: FitState, body: bytes) -> int:
    """Of the fit's feature names. Returns how many the experiment has, which are the reward's."""
    with context.database.write() as connection:
        current, _ = lock_fit(connection, seen, fit)
        if not models.put_sketch(connection, fit, body) or fit.metric != REWARD:
            return seen.features
        if (features := models.count_features(connection, seen.id, REWARD)) != current.features:
            experiments.change(connection, seen.id, features=features)
    return features


def _served_by(fit: FitState, latest: FitState, fitted: Publication) -> int:
    """An exact shared fit also answers a /refit that came meanwhile and found nothing new."""
    only_asked_again = latest.exact == latest.wanted == fit.wanted + 1 and latest.numbered == fit.numbered
    return (
        latest.wanted if fit.is_shared and only_asked_again and fitted.exactly_on != INEXACT else fit.wanted
    )


def _have_arms_follow(connection: Connection, shared: FitState, now: float) -> list[FitKey]:
    """Each arm's model holds the shared effects, and so whatever those held that was erased."""
    arms = [
        fit.arm_id
        for fit in fits.of_experiment(connection, shared.experiment_id, shared.metric)
        if fit.samples and not fit.is_shared
    ]
    fits.want(connection, arms, now, erased=shared.erased, metric=shared.metric)
    return [FitKey(arm_id, shared.metric) for arm_id in arms]
