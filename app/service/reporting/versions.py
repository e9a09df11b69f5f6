"""The models in use, and the versions that are kept."""

from dataclasses import replace
from itertools import islice

from app.service import reports
from app.service.context import Context, find
from app.service.experiments.catalog import Models, Served, fetch_models
from app.service.experiments.management import unknown_version
from app.service.reporting.totals import as_time
from app.service.studies.learned import SampleReader
from app.store.learning import fits, models, samples
from app.store.setup import experiments, metrics
from app.store.setup.experiments import Experiment
from gmcp_bandit.compiling.compiler import Policy, compile
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.explaining.curves import RECENT_USERS, Curves, curves
from gmcp_bandit.explaining.models import ModelReport, describe
from gmcp_bandit.metric import REWARD

_MOST_PIECES, _NUMBERS_AT_ONCE = 2, 100_000


def model(
    context: Context, served: Served, version: int | None = None, metric: str | None = None
) -> ModelReport:
    """The models in use, or those of a kept `version`."""
    view, policy = _policy(context, served, version, metric)
    recent = recent_users(
        context, replace(served, experiment=view), policy.shared.levels.through if policy.shared else None
    )
    return describe(policy, recent, version or view.version_in_use, view.pinned_version)


def along(
    context: Context, served: Served, covariate: str | None, arms: int, metric: str | None = None
) -> Curves:
    view, policy = _policy(context, served, None, metric)
    return curves(policy, recent_users(context, replace(served, experiment=view)), covariate, arms)


def _policy(
    context: Context, served: Served, version: int | None, metric: str | None
) -> tuple[Experiment, Policy]:
    """The metric's view, and the policy that would be if it were the reward."""
    with context.database.read() as connection:
        view = metrics.named(connection, served.experiment, metric)
        if version is None and view.metric == REWARD:
            return view, served.policy
        at = version or view.version_in_use
        if (kept := models.version(connection, view.id, at)) is None and version:
            raise unknown_version(version)
        if kept is None:
            # An erasure may have had it deleted since the experiment was loaded.
            at = find(connection, view.name).version_in_use
        stamps = models.stamps(connection, view.id, at, metric=view.metric)
        if version:
            bodies = models.bodies(connection, view.id, stamps)
        else:
            bodies = fetch_models(context, connection, view, stamps)
    fitted = Models().with_bodies(at, bodies, view, served.arms)
    if kept and view.metric == REWARD:
        return view, compile(view.spec, fitted.arms, kept.learned, fitted.shared, joined=served.arms.joined)
    # A version counts only the reward's samples.
    fitted_on = sum(own.whole.samples for own in fitted.arms.values())
    return view, compile(
        view.spec, fitted.arms, view.learned if at == view.version else fitted_on, fitted.shared
    )


def recent_users(context: Context, served: Served, through: int | None = None) -> list[Sample]:
    """Up to the sample with that number."""
    experiment = served.experiment
    with context.database.read() as connection:
        names = experiments.arm_names(connection, experiment.id)
        shared = fits.get(connection, experiment.shared_id, experiment.metric)
        last = through or (shared.last_sample if shared else 0)
        # A unit's samples beyond its quota have numbers too.
        cursor, rows = (
            samples.number_before_newest(connection, names, last, RECENT_USERS, experiment.metric),
            [],
        )
        while cursor < last:
            more, cursor = samples.after(connection, names, cursor, last, _NUMBERS_AT_ONCE, experiment.metric)
            rows += more
    pieces = SampleReader(context.database, experiment.id, names, experiment.spec.covariate_types).pieces(
        rows[::-1]
    )
    return [sample for piece in islice(pieces, _MOST_PIECES) for sample in piece][::-1]


def versions(context: Context, name: str) -> reports.Versions:
    with context.database.read() as connection:
        experiment = find(connection, name)
        kept = models.kept_versions(connection, experiment.id)
    listed = [
        reports.KeptVersion(version=v.version, samples=v.learned, time=as_time(v.created_at)) for v in kept
    ]
    return reports.Versions(pinned_version=experiment.pinned_version, versions=listed)
