"""Create, change and pin experiments."""

from contextlib import suppress

from sqlalchemy import Connection

from app.service.context import Context, find
from app.service.reports import ExperimentReport
from app.service.requests import OptionChanges
from app.store import experiments, models
from app.store.database import RacedError
from app.store.experiments import Experiment
from gmcp_bandit.errors import ConflictError, InvalidInputError, NotFoundError, quoted
from gmcp_bandit.limits import MAX_ARMS, MAX_NAME_LENGTH, text_problem
from gmcp_bandit.options import Spec

MAX_EXPERIMENTS = 1_000


def shown(experiment: Experiment) -> ExperimentReport:
    return ExperimentReport.model_construct(name=experiment.name, **experiment.spec.__dict__)


def every(context: Context) -> list[Experiment]:
    with context.database.read() as connection:
        return experiments.every(connection)


def get(context: Context, name: str) -> Experiment:
    with context.database.read() as connection:
        return find(connection, name)


def put(context: Context, name: str, spec: Spec) -> tuple[Experiment, bool]:
    """Create or replace an experiment; true if it is new. A family that is left out is kept."""
    # Whoever loses a race to create it finds it there the second time.
    with suppress(RacedError):
        return _put(context, name, spec)
    return _put(context, name, spec)


def patch(context: Context, name: str, changes: OptionChanges) -> Experiment:
    with context.database.write() as connection:
        experiment = find(connection, name, lock=True)
        return _update(connection, experiment, experiment.spec.changed(changes.given()), context.now())


def ensure(context: Context, name: str, spec: Spec) -> Experiment:
    """Create an experiment unless it is there."""
    with suppress(RacedError), context.database.write() as connection:
        if not experiments.named(connection, name):
            create(connection, name, spec, context.now())
    return get(context, name)


def create(connection: Connection, name: str, spec: Spec, now: float) -> Experiment:
    if problem := text_problem(name):
        raise InvalidInputError("invalid_request", f"name: {problem}")
    if not 0 < len(name) <= MAX_NAME_LENGTH or "/" in name or name in (".", ".."):
        raise InvalidInputError(
            "invalid_request",
            f"name: must be 1 to {MAX_NAME_LENGTH} characters that fit in a path, without '/'",
        )
    if len(experiments.every(connection)) >= MAX_EXPERIMENTS:
        raise ConflictError(
            "too_many_experiments", f"name: there are {MAX_EXPERIMENTS:,} experiments; delete one first"
        )
    experiment = experiments.create(connection, name, spec, now)
    experiments.add_arms(connection, experiment, [arm.name for arm in spec.arms])
    return experiment


def pin(context: Context, name: str, version: int | None) -> None:
    """Decide with an earlier version, or with None the newest again. Learning goes on either way."""
    with context.database.write() as connection:
        experiment = find(connection, name, lock=True)
        if version is not None and not models.version(connection, experiment.id, version):
            raise unknown_version(version)
        experiments.change(
            connection, experiment.id, pinned_version=version, revision=experiment.revision + 1
        )


def unknown_version(version: int) -> NotFoundError:
    return NotFoundError(
        "unknown_version",
        f"version: {version} is not kept; GET /experiments/{{name}}/versions lists those that are",
    )


def _put(context: Context, name: str, spec: Spec) -> tuple[Experiment, bool]:
    with context.database.write() as connection:
        try:
            experiment = find(connection, name, lock=True)
        except NotFoundError:
            return create(connection, name, spec, context.now()), True
        if "family" not in spec.model_fields_set:
            spec = spec.changed({"family": experiment.spec.family})
        return _update(connection, experiment, spec, context.now()), False


def _update(connection: Connection, experiment: Experiment, spec: Spec, now: float) -> Experiment:
    old = experiment.spec
    if spec.family != old.family:
        raise ConflictError(
            "family_fixed",
            f"family: cannot change from {quoted(old.family)}, since the stored rewards were checked and "
            "fitted for it; create another experiment",
        )
    if spec.__dict__ == old.__dict__:
        return experiment
    # An arm that is left out keeps its row and its samples, and has them again when it returns.
    arms = {arm.name: arm.id for arm in experiments.arms_of(connection, experiment.id)}
    added = [arm.name for arm in spec.arms if arm.name not in arms]
    if len(arms) + len(added) > 10 * MAX_ARMS:
        raise ConflictError(
            "too_many_arms", f"arms: over {10 * MAX_ARMS:,} in this experiment's life; create another"
        )
    experiments.add_arms(connection, experiment, added)
    experiments.change(
        connection, experiment.id, spec=spec.model_dump_json(), revision=experiment.revision + 1
    )
    if spec.fitting != old.fitting:
        models.drop_validations(connection, list(arms.values()))
        experiments.want_refits(connection, list(arms.values()), now, from_scratch=True)
    return find(connection, experiment.name)
