"""Create, change and pin experiments."""

from collections.abc import Collection
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple, TypeAlias

from sqlalchemy import Connection

from app.service.context import Context, find
from app.service.counts import paced_names
from app.service.experiments import endings, measures
from app.service.experiments.catalog import usage_of
from app.service.experiments.edits import edits_between
from app.service.ids import derived_id
from app.service.reports import ExperimentReport
from app.service.requests import ArmChanges, ConcludeRequest, OptionChanges
from app.service.steering import watching
from app.store.engine.database import RacedError
from app.store.learning import fits, models
from app.store.setup import changes, experiments, metrics, specs
from app.store.setup.changes import Author, Change
from app.store.setup.experiments import Experiment
from app.store.totals import tallies, usage
from gmcp_bandit.compiling.availability import Availability, Usage, check_promises
from gmcp_bandit.data.features import arm_features
from gmcp_bandit.errors import ConflictError, GmcpError, InvalidInputError, NotFoundError, quoted
from gmcp_bandit.limits import MAX_ARMS, MAX_NAME_LENGTH, text_problem
from gmcp_bandit.options import Arm, ArmOptions, Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.policy.candidates import unknown_arm

MAX_EXPERIMENTS = 1_000
_MOST_REGISTERED_CHARACTERS = 128_000_000


# The tags of which the experiment must have one, or "*" for any; None if the caller does not mind.
Expected: TypeAlias = Collection[str] | None


class OutdatedError(GmcpError):
    def __init__(self) -> None:
        super().__init__(
            "experiment_changed",
            "If-Match: the experiment has changed since; read it again, then decide anew",
        )


def tag_of(experiment: Experiment) -> str:
    """It changes with the options and the pin, and with nothing that traffic does."""
    return derived_id(experiment.uid, (experiment.stored_spec.digest, experiment.pinned_version))


def locked(connection: Connection, name: str, expected: Expected) -> Experiment:
    experiment = find(connection, name, lock=True)
    if expected is not None and not {"*", tag_of(experiment)} & set(expected):
        raise OutdatedError()
    return experiment


def shown(experiment: Experiment) -> ExperimentReport:
    return ExperimentReport.model_construct(name=experiment.name, **experiment.spec.__dict__)


def every(context: Context) -> list[Experiment]:
    with context.database.read() as connection:
        return experiments.every(connection)


def get(context: Context, name: str) -> Experiment:
    with context.database.read() as connection:
        return find(connection, name)


def put(
    context: Context, name: str, spec: Spec, author: Author, expected: Expected = None, dry_run: bool = False
) -> tuple[Experiment, bool]:
    """Create or replace an experiment; true if it is new. A family that is left out is kept."""

    def attempt() -> tuple[Experiment, bool]:
        with context.database.write() as connection:
            made = _put(connection, name, spec, author, expected, context.now())
            if dry_run:
                connection.rollback()
            return made

    # Whoever loses a race to create it finds it there the second time.
    with suppress(RacedError):
        return attempt()
    return attempt()


def patch(
    context: Context, name: str, options: OptionChanges, author: Author, expected: Expected = None
) -> Experiment:
    with context.database.write() as connection:
        experiment = locked(connection, name, expected)
        return update(connection, experiment, patched(experiment.spec, options), context.now(), author)


def patched(spec: Spec, options: OptionChanges) -> Spec:
    """To hold out a share is to compare again, so that opens a concluded experiment."""
    given = options.given(spec)
    is_compared = 0 < (given.get("holdout") or {}).get("share", 0) < 1
    return spec.changed({"concluded": None} | given if is_compared else given)


def conclude(
    context: Context, name: str, request: ConcludeRequest, author: Author, expected: Expected = None
) -> Experiment:
    with context.database.write() as connection:
        experiment, now = locked(connection, name, expected), context.now()
        spec = experiment.spec.concluding(request.ship)
        ids = {arm: id for id, arm in experiments.arm_names(connection, experiment.id).items()}
        lapse = Availability.of(spec, now, usage_of(connection, experiment, ids)).lapsed.get(
            request.ship or ""
        )
        if lapse:
            problem = f"{quoted(request.ship)} is outside its dates or used up; extend it first"
            raise InvalidInputError("invalid_request", f"ship: {problem}")
        return update(connection, experiment, spec, now, author, request.reason)


def reopen(context: Context, name: str, author: Author, expected: Expected = None) -> Experiment:
    with context.database.write() as connection:
        experiment = locked(connection, name, expected)
        return update(connection, experiment, endings.reopened(connection, experiment), context.now(), author)


class ChangedArm(NamedTuple):
    experiment: Experiment
    arm: Arm | None
    is_new: bool


def change_arm(
    context: Context,
    name: str,
    arm: str,
    options: ArmOptions | ArmChanges | None,
    author: Author,
    expected: Expected = None,
) -> ChangedArm:
    """Replace one arm, change what `options` names, or with None leave it out."""
    with context.database.write() as connection:
        experiment = locked(connection, name, expected)
        arms = {each.name: each for each in experiment.spec.arms}
        old = arms.get(arm)
        if isinstance(options, ArmOptions):
            arms[arm] = parse(Arm, {"name": arm, **options.__dict__})
        elif options is not None and (old or experiment.spec.open_arms):
            arms[arm] = parse(Arm, {"name": arm, **(old.__dict__ if old else {}), **options.given(old)})
        elif old:
            del arms[arm]
        elif (
            options is None
            and not text_problem(arm)
            and experiments.arm_named(connection, experiment.id, arm)
        ):
            return ChangedArm(experiment, None, False)
        else:
            raise NotFoundError(
                "unknown_arm", unknown_arm("arm", arm, list(arms), ", or add it with PUT").message
            )
        spec = experiment.spec.changed({"arms": list(arms.values())})
        return ChangedArm(
            update(connection, experiment, spec, context.now(), author), arms.get(arm), old is None
        )


def ensure(context: Context, name: str, spec: Spec) -> Experiment:
    """Create an experiment unless it is there."""
    with suppress(RacedError), context.database.write() as connection:
        if not experiments.named(connection, name):
            create(connection, name, spec, context.now())
    return get(context, name)


def create(connection: Connection, name: str, spec: Spec, now: float, prefix: str = "") -> Experiment:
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
    _check_names_fit(spec)
    if not prefix:
        # What an import's arms have used up is not known yet.
        check_promises(spec, now, Usage())
    return experiments.create(connection, prefix + name, spec, now)


def pin(context: Context, name: str, version: int | None, author: Author, expected: Expected = None) -> None:
    """Decide with an earlier version, or with None the newest again. Learning goes on either way."""
    with context.database.write() as connection:
        experiment = locked(connection, name, expected)
        if version is not None and not models.version(connection, experiment.id, version):
            raise unknown_version(version)
        experiments.change(
            connection, experiment.id, pinned_version=version, revision=experiment.revision + 1
        )
        if version != experiment.pinned_version:
            change = Change(context.now(), author, [["pinned_version", experiment.pinned_version, version]])
            changes.add(connection, experiment.id, change)
        outdated = (experiment.pinned_version or experiment.oldest_version) < experiment.oldest_version
        if outdated:
            models.prune(connection, experiment.id, version, oldest=experiment.oldest_version)
    if outdated:
        context.database.scrub()


def unknown_version(version: int) -> NotFoundError:
    return NotFoundError(
        "unknown_version",
        f"version: {version} is not kept; GET /experiments/{{name}}/versions lists those that are",
    )


def _put(
    connection: Connection, name: str, spec: Spec, author: Author, expected: Expected, now: float
) -> tuple[Experiment, bool]:
    try:
        experiment = locked(connection, name, expected)
    except NotFoundError:
        if expected is not None:
            raise OutdatedError() from None
        return create(connection, name, spec, now), True
    if "family" not in spec.model_fields_set:
        spec = spec.changed({"family": experiment.spec.family})
    return update(connection, experiment, spec, now, author), False


def update(
    connection: Connection,
    experiment: Experiment,
    spec: Spec,
    now: float,
    author: Author,
    reason: str | None = None,
) -> Experiment:
    old = experiment.spec
    if spec.family != old.family:
        raise ConflictError(
            "family_fixed",
            f"family: cannot change from {quoted(old.family)}, since the stored rewards were checked and "
            "fitted for it; create another experiment",
        )
    spec = measures.with_their_families(connection, experiment, spec)
    if spec.__dict__ == old.__dict__:
        return experiment
    _check_holdout_arm_stays(old, spec)
    change = Change(now, author, edits_between(old, spec), reason)
    if endings.change_of_rule(old, spec) == "old_rule_changed":
        change.edits.append(["old_rule", old.holdout_arm, spec.holdout_arm])
    endings.follow(connection, experiment, spec, change)
    if [arm.features for arm in spec.arms] != [arm.features for arm in old.arms]:
        _check_names_fit(spec)
    # An arm that is left out keeps its row and its samples, and has them again when it returns.
    arms = {name: id for id, name in experiments.arm_names(connection, experiment.id).items()}
    added = [arm.name for arm in spec.arms if arm.name not in arms]
    if len(arms) - 1 + len(added) > 10 * MAX_ARMS:
        raise ConflictError(
            "too_many_arms", f"arms: over {10 * MAX_ARMS:,} in this experiment's life; create another"
        )
    experiments.add_arms(connection, experiment, added)
    if added:
        # None that gives one of them as an open arm may come in after they were counted.
        experiments.hold_off_decisions(connection, experiment.id)
        usage.carry_over(connection, experiment.id, added)
    before = {arm.name: arm for arm in old.arms}
    changed = [(before.get(arm.name) or ArmOptions(), arm) for arm in spec.arms if arm.name in arms]
    if any((was.max_decisions, was.shares) != (arm.max_decisions, arm.shares) for was, arm in changed):
        # None that was drawn without the new stock may come in after one that counted on it.
        experiments.hold_off_decisions(connection, experiment.id)
        rebounded = (arms[arm.name] for was, arm in changed if was.shares != arm.shares)
        tallies.reset(connection, experiment.id, [name for id in rebounded for name in paced_names(id)])
    if (spec.metrics, spec.goal) != (old.metrics, old.goal):
        measures.follow(connection, experiment, spec, now)
    watching.follow(connection, experiment, spec, now)
    specs.write(connection, experiment.id, spec)
    if (spec.arms, spec.least_share) != (old.arms, old.least_share):
        ids = {name: id for id, name in experiments.arm_names(connection, experiment.id).items()}
        check_promises(spec, now, usage_of(connection, find(connection, experiment.name), ids))
    experiments.change(connection, experiment.id, revision=experiment.revision + 1)
    changes.add(connection, experiment.id, change)
    if spec.fitting != old.fitting:
        experiments.change(connection, experiment.id, validations=experiment.validations + 1)
        for view in metrics.views(connection, experiment, removed_too=True).values():
            models.drop_validations(connection, list(arms.values()), view.metric)
            fits.want(connection, list(arms.values()), now, from_scratch=True, metric=view.metric)
    return find(connection, experiment.name)


def _check_names_fit(spec: Spec) -> None:
    """Every process holds the registered arms' features. The options alone allow more, as stored ones may."""
    sizes = (sum(map(len, arm_features(arm.features, "features"))) for arm in spec.arms)
    if any(total > _MOST_REGISTERED_CHARACTERS for total in accumulate(sizes)):
        raise InvalidInputError(
            "too_many_features",
            f"arms: their features' names have over {_MOST_REGISTERED_CHARACTERS:,} characters; shorten them",
        )


def _check_holdout_arm_stays(old: Spec, new: Spec) -> None:
    """Among open arms the options alone cannot tell, as the holdout's arm need not be registered."""
    arm = new.holdout and new.holdout.arm
    if arm in {each.name for each in old.arms} - {each.name for each in new.arms}:
        raise InvalidInputError(
            "invalid_request",
            f"holdout.arm: {quoted(arm)} would be removed while the holdout needs it; first name another",
        )
