"""One import from its first line to its last, and the clearing away of those that ended otherwise."""

import time
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import IO

from sqlalchemy import Connection

from app.service.context import Context, unknown_experiment
from app.service.counts import Counts
from app.service.experiments import erasure, management
from app.service.importing.staging import Stager
from app.service.importing.stream import Header, Imported, read_chunks
from app.service.records import MAX_UNIT_KEYS
from app.store.engine.database import RacedError
from app.store.learning import fits
from app.store.log import accounts, by_unit, decision_log, loads
from app.store.log.loads import Load, Source
from app.store.log.rows import Entry, SampleRow
from app.store.setup import experiments, metrics
from app.store.setup.changes import Author
from app.store.setup.experiments import UNBORN, Experiment
from gmcp_bandit.errors import ConflictError, GmcpError, InvalidInputError
from gmcp_bandit.limits import MAX_TYPED_COVARIATES, text_problem
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse

# A load that is silent for so long is taken to have been killed: by the next import, and by the workers.
_SILENCE_SECONDS, _LONG_SILENCE_SECONDS = 10.0, 120.0
_AT_ONCE = 2_000


def load(
    context: Context,
    name: str,
    header: Header,
    file: IO[bytes],
    dry_run: bool = False,
    progress: Callable[[int], None] = lambda rows: None,
    by: str | None = None,
) -> Imported:
    """A dry run does all but show the rows, and then removes them."""
    while (begun := _begin(context, name, header)) is None:
        time.sleep(0.2)
    if isinstance(begun, Imported):
        return begun
    experiment, load_id, stager = begun
    try:
        with context.database.read() as connection:
            stager.prepare(connection)
        for chunk in read_chunks(file):
            rows = stager.rows(chunk)
            with context.database.write() as connection:
                current = _still_loading(
                    connection, experiment, load_id, progress=stager.count, touched_at=context.now()
                )
                stager.write(connection, current, rows)
            stager.committed()
            progress(stager.count)
        if stager.count != header.rows:
            raise InvalidInputError(
                "invalid_import",
                f"rows: {header.rows:,} were announced and {stager.count:,} came; send the file again",
            )
        while metric := stager.unnumbered:
            with context.database.write() as connection:
                current = _still_loading(connection, experiment, load_id, touched_at=context.now())
                stager.number_some(connection, current, metric)
        if not dry_run:
            with context.database.write() as connection:
                current = _still_loading(connection, experiment, load_id, state="tidying")
                _show(connection, current, name, load_id, header, stager, context.now(), by)
    finally:
        # What cannot be cleared away now is left to the workers.
        with suppress(GmcpError):
            with context.database.write() as connection:
                loads.move(connection, load_id, "loading", state="abandoned")
            tidy(context, experiment.id)
    return Imported(stager.added, stager.skipped, experiment.name != name, stager.erased)


def tidy(context: Context, experiment_id: int, silence: float = _LONG_SILENCE_SECONDS) -> None:
    """Remove the rows of loads that failed, were killed or were replaced."""
    while True:
        with context.database.write() as connection:
            if (experiment := experiments.lock(connection, [experiment_id]).get(experiment_id)) is None:
                return
            found = loads.of(connection, experiment.id)
            for load in found:
                if load.state == "loading" and context.now() - load.touched_at > silence:
                    loads.move(connection, load.id, "loading", state="abandoned")
            found = loads.of(connection, experiment.id)
            if experiment.name.startswith(UNBORN) and all(load.state == "abandoned" for load in found):
                experiments.begin_deletion(connection, experiment.id)
                break
            if not _tidy_some(connection, experiment, found, context.now()):
                return
        # On SQLite, others must get their turn to write.
        time.sleep(0.005)
    erasure.purge(context, experiment_id)


def _tidy_some(connection: Connection, experiment: Experiment, found: list[Load], now: float) -> bool:
    """False if there was nothing to do."""
    for load in found:
        if load.state in ("abandoned", "replaced"):
            entries = decision_log.entries(
                connection, loads.some_ids(connection, load.id, _AT_ONCE), lean=True, hidden_too=True
            ).values()
            views = metrics.views(connection, experiment, removed_too=True).values()
            ids = [decision.id for decision, _ in entries]
            further = decision_log.further(connection, ids if len(views) > 1 else ())
            if not entries:
                loads.remove(connection, load.id)
                if load.state == "replaced":
                    # A worker that read an arm meanwhile took the hidden rows for ones too old to keep.
                    arms = experiments.arm_names(connection, experiment.id)
                    for view in views:
                        fits.want(connection, list(arms), now, from_scratch=True, metric=view.metric)
            elif load.state == "replaced":
                erasure.erase_entries(connection, experiment, entries, now, asked=False)
                _give_back(connection, experiment, entries, now)
                samples = [entry.sample for entry in entries]
                samples += [each.sample for own in further.values() for each in own.values()]
                for view in views:
                    _hide_numbers(connection, view, samples)
            else:
                decision_log.erase(connection, ids)
                given = [entry.with_any_sample(further[entry.decision.id]) for entry in entries]
                erasure.release_contents(connection, experiment.id, given)
            units = {row.unit for row, _ in entries if row.unit}
            accounts.drop_of_load(connection, experiment.id, units, load.id)
            accounts.drop_unused_matches(connection, experiment.id, units)
            return True
    for load in found:
        if load.state == "tidying":
            return loads.give_ids_back(connection, load.id, _AT_ONCE) or loads.move(
                connection, load.id, "tidying", state="done"
            )
    return False


def _hide_numbers(connection: Connection, view: Experiment, samples: Collection[SampleRow | None]) -> None:
    """The samples of a replaced load count neither as seen nor as surplus."""
    numbered = [sample for sample in samples if sample and sample.number and sample.metric == view.metric]
    surplus = sum(bool(sample.surplus) for sample in numbered)
    experiments.count(
        connection,
        view,
        hidden=view.hidden + len(numbered),
        surplus=view.surplus - surplus,
        learned=min(view.learned, view.samples_seen - len(numbered) + surplus),
    )


def _give_back(
    connection: Connection, experiment: Experiment, entries: Collection[Entry], now: float
) -> None:
    """What the rows of a replaced load took from the stocks."""
    counts = Counts()
    for decision, _ in entries:
        counts.unlogged(decision, -1)
        counts.reserved(decision, -1)
    counts.write(connection, now)
    if any(decision.model_version is not None for decision, _ in entries):
        experiments.revise(connection, [experiment.id])


def _begin(context: Context, name: str, header: Header) -> tuple[Experiment, int, Stager] | Imported | None:
    """None while another import into this experiment is under way."""
    with context.database.read() as connection:
        found = (
            None
            if text_problem(name) or "/" in name
            else experiments.named(connection, name) or experiments.named(connection, UNBORN + name)
        )
    if found:
        tidy(context, found.id, _SILENCE_SECONDS)
    with suppress(RacedError), context.database.write() as connection:
        if (experiment := found and experiments.lock(connection, [found.id]).get(found.id)) is None:
            if (
                not text_problem(name)
                and "/" not in name
                and (experiments.named(connection, name) or experiments.named(connection, UNBORN + name))
            ):
                return None
            experiment = _create(connection, name, header, context.now())
        earlier = loads.of(connection, experiment.id)
        if any(load.state != "done" for load in earlier):
            return None
        is_known = any(set(header.digests) & set(load.source.digests) for load in earlier)
        if is_known and not (header.replace or header.append):
            return Imported(0, header.rows, False)
        if header.known_loads not in (None, [load.id for load in earlier]):
            raise ConflictError("imports_changed", "another import ended meanwhile; import this file again")
        replaced = earlier if header.replace else []
        spec, declared = _with_types(experiment.spec, header, replaced)
        source = Source(
            header.digests, header.file_rows, header.fingerprint, header.flags, declared, header.continues
        )
        id = loads.begin(connection, experiment.id, source, header.row_hashes, context.now())
        arm_ids = {arm: arm_id for arm_id, arm in experiments.arm_names(connection, experiment.id).items()}
        return (
            experiment,
            id,
            Stager(experiment, spec, header, arm_ids, id, {load.id for load in replaced}, context.now()),
        )
    return None


def _create(connection: Connection, name: str, header: Header, now: float) -> Experiment:
    spec = parse(Spec, header.options)
    experiment = management.create(connection, name, spec, now, UNBORN)
    if not spec.open_arms:
        # An export can hold the history of arms that were since removed.
        experiments.add_arms(
            connection, experiment, sorted(set(header.arms) - {arm.name for arm in spec.arms})
        )
    return experiment


def _with_types(spec: Spec, header: Header, replaced: list[Load]) -> tuple[Spec, list[str]]:
    """With the file's types; and the covariates that had none."""
    dropped = {name for load in replaced for name in load.source.declared}
    kept = {name: kind for name, kind in spec.covariate_types.items() if name not in dropped}
    new = [name for name in header.covariate_types if name not in kept][: MAX_TYPED_COVARIATES - len(kept)]
    return spec.changed({"covariate_types": kept | {name: header.covariate_types[name] for name in new}}), new


def _still_loading(
    connection: Connection, experiment: Experiment, load_id: int, **changes: object
) -> Experiment:
    if (current := experiments.lock(connection, [experiment.id]).get(experiment.id)) is None:
        raise unknown_experiment(experiment.name.removeprefix(UNBORN))
    if not loads.move(connection, load_id, "loading", **changes):
        raise ConflictError(
            "import_abandoned", "the import stood still for too long, and nothing was stored; run it again"
        )
    return current


def _show(
    connection: Connection,
    experiment: Experiment,
    name: str,
    load_id: int,
    header: Header,
    stager: Stager,
    now: float,
    by: str | None,
) -> None:
    taken, length = experiment.name != name and experiments.named(connection, name), stager.maker.length
    if taken or (experiment.vector_length not in (None, length) and length is not None):
        raise ConflictError(
            "experiment_changed",
            "the experiment changed during the import, and nothing was stored; run it again",
        )
    replaced = [load for load in loads.of(connection, experiment.id) if header.replace and load.id != load_id]
    for load in replaced:
        loads.move(connection, load.id, "done", state="replaced")
    stager.count_all(connection, experiment, now)
    keys = _unit_keys(connection, experiment, load_id, stager)
    experiments.change(
        connection,
        experiment.id,
        name=name,
        vector_length=length or experiment.vector_length,
        unit_keys=keys,
        revision=experiment.revision + 1,
    )
    experiment = experiments.lock(connection, [experiment.id])[experiment.id]
    management.update(
        connection, experiment, _with_types(experiment.spec, header, replaced)[0], now, Author("import", by)
    )


def _unit_keys(connection: Connection, experiment: Experiment, load_id: int, stager: Stager) -> str:
    """An experiment without units goes on with the export's key, so that each unit stays one, on its side."""
    own, brought = experiment.unit_keys.split(), list(stager.maker.unit_keys)
    if not brought or set(brought) <= set(own):
        return experiment.unit_keys
    if stager.maker.has_own_units or by_unit.has_any(connection, experiment.id, besides_load=load_id):
        keys = dict.fromkeys([*own, *brought])
    else:
        keys = dict.fromkeys(brought if experiment.name.startswith(UNBORN) else [*brought, *own])
    if len(keys) > MAX_UNIT_KEYS:
        raise ConflictError(
            "too_many_unit_keys",
            f"the units would come from over {MAX_UNIT_KEYS} experiments, and nothing was stored; "
            "import into another",
        )
    return " ".join(keys)
