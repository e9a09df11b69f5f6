"""Erase decisions, one by one, by age or with their experiment."""

import math
from collections import Counter
from collections.abc import Collection

from sqlalchemy import Connection

from app.service import managing
from app.service.callers import KEYLESS, Caller
from app.service.context import Context, find, unknown_decision
from app.service.counts import Counts
from app.store import (
    accounts,
    amendments,
    by_unit,
    changes,
    contents,
    erased_slots,
    experiments,
    log,
    models,
    open_arms,
    snapshots,
    sums,
    tallies,
    vocabulary,
    warnings,
)
from app.store.changes import Change
from app.store.experiments import Experiment
from app.store.rows import Entry, details_of
from gmcp_bandit.errors import UnavailableError
from gmcp_bandit.limits import text_problem

_AT_ONCE = 2_000


def erase_decision(
    context: Context, id: str, caller: Caller = KEYLESS, reason: str | None = None
) -> list[int]:
    """With the other slots of its request, which hold the same covariates. Returns the arms to refit."""
    if text_problem(id):
        raise unknown_decision(id)
    with context.database.write() as connection:
        locked = [own for own in experiments.lock_owners(connection, [id]).values() if caller.sees(own.name)]
        if not locked or not (entry := log.entries(connection, [id], lean=True).get(id)):
            # Nothing says whose such a slot was.
            if caller.experiments is None and erased_slots.take(connection, id):
                return []
            raise unknown_decision(id)
        entries = log.entries(connection, log.same_request(connection, entry.decision), lean=True)
        stale = erase_entries(connection, locked[0], entries.values(), context.now(), asked=True)
        _note(connection, locked[0].id, Change(context.now(), caller.author, [], reason), len(entries))
        erased_slots.add(connection, entries.keys() - {id}, context.now())
    context.database.scrub()
    return stale


def erase_unit(context: Context, name: str, unit: str, caller: Caller, reason: str | None) -> set[int]:
    """All that is logged of it, in short transactions. Returns the arms to refit."""
    stale, done, count = set[int](), False, 0
    while not done:
        with context.database.write() as connection:
            experiment = find(connection, name, lock=True)
            digests = experiment.digests(unit)
            ids = by_unit.ids(connection, experiment.id, digests, _AT_ONCE)
            count += len(ids)
            if ids:
                entries = log.entries(connection, ids, lean=True).values()
                stale.update(erase_entries(connection, experiment, entries, context.now(), asked=True))
            if done := len(ids) < _AT_ONCE:
                if by_unit.ids(connection, experiment.id, digests, 1, hidden_too=True):
                    raise UnavailableError(
                        "import_running", "an import that holds this unit has not ended; erase it again then"
                    )
                accounts.drop_matches(connection, experiment.id, digests)
                _note(connection, experiment.id, Change(context.now(), caller.author, [], reason), count)
    context.database.scrub()
    return stale


def _note(connection: Connection, experiment_id: int, change: Change, count: int) -> None:
    """An erasure that gives a reason is listed among the changes, without saying whose it was."""
    if change.reason and count:
        experiments.revise(connection, [experiment_id])
        revision = experiments.lock(connection, [experiment_id])[experiment_id].revision
        changes.add(
            connection, experiment_id, revision, change._replace(edits=[["erased_decisions", None, count]])
        )


def expire(context: Context, experiment: Experiment) -> None:
    """Erase what is older than `retention_days`.

    Erasing makes workers fit everything anew, so it waits until the oldest decision is overdue by a
    twentieth of the retention, or by an hour. Versions stay until they are that old themselves.
    """
    if experiment.spec.retention_days is None:
        return
    seconds = experiment.spec.retention_days * 86_400
    cutoff = context.now() - seconds
    with context.database.read() as connection:
        long_ago = cutoff - min(seconds / 20, 3_600)
        overdue = bool(log.oldest_ids(connection, experiment.id, long_ago, 1))
        overdue = overdue or accounts.has_old_matches(connection, experiment.id, long_ago)
        versions = models.kept_versions(connection, experiment.id)[1:]
    if not overdue and all(
        v.created_at >= cutoff or v.version == experiment.pinned_version for v in versions
    ):
        return
    while overdue:
        with context.database.write() as connection:
            current = experiments.lock(connection, [experiment.id]).get(experiment.id)
            if current is None or current.spec.retention_days != experiment.spec.retention_days:
                break
            if not (ids := log.oldest_ids(connection, experiment.id, cutoff, _AT_ONCE)):
                break
            erase_entries(
                connection,
                current,
                log.entries(connection, ids, lean=True).values(),
                context.now(),
                asked=False,
            )
    if overdue:
        _drop_contents(context, experiment.id, cutoff)
        _drop_matches(context, experiment.id, cutoff)
    with context.database.write() as connection:
        for current in experiments.lock(connection, [experiment.id]).values():
            models.prune(connection, current.id, current.pinned_version, since=cutoff)
    context.database.scrub()


def delete_experiment(context: Context, name: str, expected: managing.Expected = None) -> None:
    with context.database.write() as connection:
        experiment = managing.locked(connection, name, expected)
        experiments.begin_deletion(connection, experiment.id)
    if context.cache:
        context.cache.drop(experiment.uid)
    purge(context, experiment.id)


def purge(context: Context, experiment_id: int) -> None:
    """Remove a deleted experiment's log, in short transactions that hold up nothing else."""
    _drop_contents(context, experiment_id, math.inf)
    _drop_matches(context, experiment_id, math.inf)
    done = False
    while not done:
        with context.database.write() as connection:
            ids = log.oldest_ids(connection, experiment_id, math.inf, _AT_ONCE)
            if done := not ids:
                open_arms.drop(connection, experiment_id, open_arms.idle(connection, experiment_id, math.inf))
                tallies.drop(connection, experiment_id)
                experiments.end_deletion(connection, experiment_id)
            else:
                log.erase(connection, ids)
    context.database.scrub()


def _drop_contents(context: Context, experiment_id: int, unused_since: float) -> None:
    with context.database.read() as connection:
        digests = contents.unused_since(connection, experiment_id, unused_since)
    for start in range(0, len(digests), _AT_ONCE):
        with context.database.write() as connection:
            contents.drop(connection, experiment_id, digests[start : start + _AT_ONCE], unused_since)


def _drop_matches(context: Context, experiment_id: int, before: float) -> None:
    while True:
        with context.database.write() as connection:
            if not accounts.drop_old_matches(connection, experiment_id, before, _AT_ONCE):
                return


def erase_entries(
    connection: Connection, experiment: Experiment, entries: Collection[Entry], now: float, asked: bool
) -> list[int]:
    """If the erasure was `asked` for, the versions that were fitted on these decisions go too."""
    ids, counts = [entry.decision.id for entry in entries], Counts()
    whole, random, gone = Counter[int](), Counter[int](), dict[int, amendments.Amended]()
    for entry in entries:
        counts.erased(entry)
        if entry.sample and entry.sample.number is not None:
            for arm_id in {entry.sample.arm_id, experiment.shared_id}:
                whole[arm_id] += 1
                random[arm_id] += entry.sample.random
                # No worker holds one that was over its unit's quota.
                gone.setdefault(arm_id, {}).update(
                    {} if entry.sample.surplus else {entry.sample.number: None}
                )
    log.erase(connection, ids)
    if vocabulary.forget(connection, experiment.id, ids):
        # So that no process remembers the names either.
        experiments.change(connection, experiment.id, revision=experiment.revision + 1)
    release_contents(connection, experiment.id, entries)
    counts.write(connection, now)
    warnings.forget(connection, experiment.id, ids)
    names = {row.arm for entry in entries for row in entry if row and row.arm is not None}
    if names:
        forget_open_arms(connection, experiment.id, open_arms.unused(connection, experiment.id, names))
    if not whole:
        return []
    for arm_id, count in whole.items():
        experiments.resize_arm(connection, arm_id, -count, -random[arm_id])
    experiments.want_refits(connection, list(whole), now, from_scratch=True, erased=asked)
    amendments.add(connection, gone)
    # The other arms were penalised by these arms' cross-validations, so they are refitted too.
    models.drop_validations(connection, list(whole))
    experiments.change(connection, experiment.id, validations=experiment.validations + 1)
    arms = list(experiments.arm_names(connection, experiment.id))
    experiments.want_refits(connection, [id for id in arms if id not in whole], now)
    return arms


def forget_open_arms(connection: Connection, experiment_id: int, names: Collection[str]) -> None:
    """The experiment is locked."""
    if names:
        open_arms.drop(connection, experiment_id, names)
        sums.drop_open_arms(connection, experiment_id, names)
        registered = experiments.arm_names(connection, experiment_id).values()
        snapshots.drop_open_arms(connection, experiment_id, set(names).difference(registered))


def release_contents(connection: Connection, experiment_id: int, entries: Collection[Entry]) -> None:
    """Erase the candidates and the features that only these entries used."""
    lists = contents.Reader(experiment_id).values(
        connection, (entry.decision.candidates for entry in entries)
    )
    uses = Counter[str]()
    for decision, sample in entries:
        features = (digest for _, digest, _ in lists.get(decision.candidates or "", ()))
        own = (decision.candidates, decision.features, details_of(decision.details).covariates)
        uses.update(filter(None, {*own, sample and sample.features, *features}))
    contents.release(connection, experiment_id, uses)
