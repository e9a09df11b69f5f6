"""Create, change and pin experiments."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from sqlalchemy import Connection

from app.bandit.limits import MAX_ARMS, MAX_NAME_LENGTH, text_problem
from app.bandit.spec import Spec, parse
from app.errors import ConflictError, InvalidInputError, NotFoundError, quoted
from app.service.context import Context, find
from app.store import experiments, models
from app.store.database import RacedError
from app.store.experiments import Experiment

MAX_EXPERIMENTS = 1_000
# A change to one of these makes every model and survey wrong.
_FITTING_OPTIONS = ("tuning", "fit_intercept", "standardize", "max_samples_per_arm")


def shown(experiment: Experiment) -> dict[str, Any]:
    """An experiment as the API gives it, and as it takes it back."""
    return {"name": experiment.name, **experiment.spec.model_dump()}


def every(context: Context) -> list[Experiment]:
    with context.database.read() as connection:
        return experiments.every(connection)


def get(context: Context, name: str) -> Experiment:
    with context.database.read() as connection:
        return find(connection, name)


def put(context: Context, name: str, options: Any, partial: bool = False) -> tuple[Experiment, bool]:
    """Create or replace an experiment, or if `partial` change the given options. True if it is new."""
    if not isinstance(options, Mapping):
        raise InvalidInputError("invalid_request", "body: must be a JSON object")
    options = dict(options)
    if options.pop("name", name) != name:
        raise InvalidInputError(
            "invalid_request", "name: differs from the path; an experiment cannot be renamed"
        )
    # Whoever loses a race to create it finds it there the second time.
    with suppress(RacedError):
        return _put(context, name, options, partial)
    return _put(context, name, options, partial)


def ensure(context: Context, name: str, options: Mapping[str, Any]) -> Experiment:
    """Create an experiment unless it is there."""
    spec = parse(Spec, options)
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


def _put(context: Context, name: str, options: dict[str, Any], partial: bool) -> tuple[Experiment, bool]:
    with context.database.write() as connection:
        try:
            experiment = find(connection, name, lock=True)
        except NotFoundError:
            if partial:
                raise
            return create(connection, name, parse(Spec, options), context.now()), True
        kept = experiment.spec.model_dump(include=None if partial else {"family"})
        _update(connection, experiment, parse(Spec, kept | options), context.now())
        return find(connection, name), False


def _update(connection: Connection, experiment: Experiment, spec: Spec, now: float) -> None:
    old = experiment.spec
    if spec.family != old.family:
        raise ConflictError(
            "family_fixed",
            f"family: cannot change from {quoted(old.family)}, since the stored rewards were checked and "
            "fitted for it; create another experiment",
        )
    if spec == old:
        return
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
    if any(getattr(spec, option) != getattr(old, option) for option in _FITTING_OPTIONS):
        models.drop_surveys(connection, list(arms.values()))
        experiments.want_refits(connection, list(arms.values()), now, from_scratch=True)
