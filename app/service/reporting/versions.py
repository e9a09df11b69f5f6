"""The models in use, and the versions that are kept."""

from itertools import islice

from app.service import reports
from app.service.context import Context, find
from app.service.experiments.catalog import Models, Served
from app.service.experiments.management import unknown_version
from app.service.reporting.totals import as_time
from app.service.studies.learned import SampleReader
from app.store.learning import fits, models, samples
from app.store.setup import experiments
from gmcp_bandit.compiling.compiler import compile
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.explaining.curves import RECENT_USERS, Curves, curves
from gmcp_bandit.explaining.models import ModelReport, describe

_MOST_PIECES, _NUMBERS_AT_ONCE = 2, 100_000


def model(context: Context, served: Served, version: int | None = None) -> ModelReport:
    """The models in use, or those of a kept `version`."""
    experiment = served.experiment
    if version is None:
        return describe(served.policy, experiment.version_in_use, experiment.pinned_version)
    with context.database.read() as connection:
        if (kept := models.version(connection, experiment.id, version)) is None:
            raise unknown_version(version)
        bodies = models.bodies(connection, experiment.id, models.stamps(connection, experiment.id, version))
    fitted = Models().with_bodies(version, bodies, experiment, served.arms)
    policy = compile(experiment.spec, fitted.arms, kept.learned, fitted.shared, joined=served.arms.joined)
    return describe(policy, version, experiment.pinned_version)


def along(context: Context, served: Served, covariate: str | None, arms: int) -> Curves:
    return curves(served.policy, recent_users(context, served), covariate, arms)


def recent_users(context: Context, served: Served) -> list[Sample]:
    experiment = served.experiment
    with context.database.read() as connection:
        names = experiments.arm_names(connection, experiment.id)
        shared = fits.get(connection, experiment.shared_id)
        last = shared.last_sample if shared else 0
        # A unit's samples beyond its quota have numbers too.
        cursor, rows = samples.number_before_newest(connection, names, last, RECENT_USERS), []
        while cursor < last:
            more, cursor = samples.after(connection, names, cursor, last, _NUMBERS_AT_ONCE)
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
