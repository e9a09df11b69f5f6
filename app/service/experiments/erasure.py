"""Erase decisions, one by one, by age or with their experiment."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from sqlalchemy import Connection

from app.service.access.callers import KEYLESS, Caller
from app.service.context import Context, check_reason, find, unknown_decision
from app.service.counts import Counts
from app.service.experiments import management
from app.service.outcomes.settler import Settler
from app.store.engine.database import RacedError
from app.store.learning import amendments, fits, models
from app.store.local import overtaking
from app.store.log import (
    accounts,
    by_unit,
    contents,
    decision_log,
    erased_slots,
    events,
    journal,
    loads,
    tombstones,
    vocabulary,
)
from app.store.log.rows import Entry, SampleCounts, SampleRow, details_of
from app.store.setup import changes, experiments, metrics
from app.store.setup.changes import Change
from app.store.setup.experiments import Experiment
from app.store.totals import history_points, open_arms, sums, tallies, usage, warnings
from app.store.tracking import keys, people
from gmcp_bandit.errors import UnavailableError
from gmcp_bandit.limits import UPLOAD_DAYS, text_problem

_AT_ONCE, _ATTEMPTS = 2_000, 4
_Result = TypeVar("_Result")


def erase_decision(
    context: Context, id: str, caller: Caller = KEYLESS, reason: str | None = None
) -> list[int]:
    """With the other slots of its request, which hold the same covariates. Returns the arms to refit."""
    if text_problem(id):
        raise unknown_decision(id)

    def erase(connection: Connection) -> list[int]:
        locked = [own for own in experiments.lock_owners(connection, [id]).values() if caller.sees(own.name)]
        if not locked or not (entry := decision_log.entries(connection, [id], lean=True).get(id)):
            # Nothing says whose such a slot was.
            if caller.experiments is None and erased_slots.take(connection, id):
                return []
            raise unknown_decision(id)
        experiment, now = locked[0], context.now()
        check_reason(experiment, reason, "an erasure")
        if loads.awaits_id(connection, experiment.id, id):
            raise _import_running("decision")
        ids = decision_log.same_request(connection, entry.decision)
        stale = _erase_live(connection, experiment, ids, now, asked=True)
        if unit := entry.decision.unit:
            # While the unit has other decisions, they keep a retried reward from going to one of those.
            accounts.drop_matches_of_gone(connection, experiment.id, unit)
            if not by_unit.ids(connection, experiment.id, [unit], 1):
                overtaking.drop(connection, experiment.id, [unit])
        changes.add(connection, experiment.id, _listed(now, caller, reason, id, len(ids)))
        tombstones.add(connection, experiment.id, "decision", ids, now)
        erased_slots.add(connection, set(ids) - {id}, now)
        return stale

    stale = _committed(context, erase)
    context.database.scrub()
    return stale


def erase_unit(context: Context, name: str, unit: str, caller: Caller, reason: str | None) -> set[int]:
    """All that is logged of it, in short transactions. Returns the arms to refit.

    Decisions do not wait for it. One that is committed beside the last transaction is a new one, and stays.
    """

    def erase_some(connection: Connection, so_far: _Progress) -> _Progress:
        experiment, now = find(connection, name, lock=True), context.now()
        check_reason(experiment, reason, "an erasure")
        digests = people.digests(connection, experiment, unit)
        if by_unit.is_being_imported(connection, experiment.id, digests):
            raise _import_running("unit")
        ids, stale, listed_as = by_unit.ids(connection, experiment.id, digests, _AT_ONCE), [], None
        if ids:
            stale = _erase_live(connection, experiment, ids, now, asked=True)
        tombstones.add(connection, experiment.id, "unit", digests, now)
        had_more, count = accounts.drop(connection, experiment.id, digests), so_far.erased + len(ids)
        had_more |= keys.drop_waiting(connection, experiment.id, "unit", digests)
        had_more |= overtaking.drop(connection, experiment.id, digests)
        # Last, since the next transaction finds the other ids by them.
        had_more |= len(ids) < _AT_ONCE and people.drop(connection, experiment.id, digests)
        # With each transaction, so that an erasure which is cut short is listed as far as it came.
        if count or had_more:
            change = _listed(now, caller, reason, unit, count)
            listed_as = changes.add(connection, experiment.id, change, instead_of=so_far.listed_as)
        return _Progress(so_far.stale.union(stale), count, listed_as, len(ids) < _AT_ONCE)

    progress = _Progress(set())
    while not progress.is_done:
        progress = _committed(context, partial(erase_some, so_far=progress))
    context.database.scrub()
    return progress.stale


class _Progress(NamedTuple):
    stale: set[int]
    erased: int = 0
    # Its serial among the changes.
    listed_as: int | None = None
    is_done: bool = False


def _committed(context: Context, work: Callable[[Connection], _Result]) -> _Result:
    """An erasure and a group of decisions can deadlock over the counts that both change."""
    for _ in range(_ATTEMPTS - 1):
        with suppress(RacedError), context.database.write() as connection:
            return work(connection)
    with context.database.write() as connection:
        return work(connection)


def _listed(now: float, caller: Caller, reason: str | None, whose: str, count: int) -> Change:
    """The list of changes stays, so it must not say `whose` erasure it was, even if the reason does."""
    reason = reason and re.sub(rf"(?<!\w){re.escape(whose)}(?!\w)", "…", reason)
    return Change(now, caller.author, [["erased_decisions", None, count]], reason)


def _import_running(what: str) -> UnavailableError:
    return UnavailableError(
        "import_running", f"an import that holds this {what} has not ended; erase it again then"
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
        overdue = bool(decision_log.oldest_ids(connection, experiment.id, long_ago, 1))
        kinds = accounts.has_old_matches, people.has_old, keys.has_old, overtaking.has_old
        overdue = overdue or any(has_old(connection, experiment.id, long_ago) for has_old in kinds)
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
            if not (ids := decision_log.oldest_ids(connection, experiment.id, cutoff, _AT_ONCE)):
                break
            _erase_live(connection, current, ids, context.now(), asked=False)
    if overdue:
        _drop_contents(context, experiment.id, cutoff)
        _drop_beside_log(context, experiment.id, cutoff)
    with context.database.write() as connection:
        for current in experiments.lock(connection, [experiment.id]).values():
            models.prune(connection, current.id, current.pinned_version, since=cutoff)
    context.database.scrub()


def delete_experiment(context: Context, name: str, expected: management.Expected = None) -> None:
    with context.database.write() as connection:
        experiment = management.locked(connection, name, expected)
        experiments.begin_deletion(connection, experiment.id)
    if context.cache:
        context.cache.drop(experiment.uid)
    purge(context, experiment.id)


def purge(context: Context, experiment_id: int) -> None:
    """Remove a deleted experiment's log, in short transactions that hold up nothing else."""
    _drop_contents(context, experiment_id, math.inf)
    _drop_beside_log(context, experiment_id, math.inf)
    forget_changes(context, experiment_id, math.inf)
    done = False
    while not done:
        with context.database.write() as connection:
            ids = decision_log.oldest_ids(connection, experiment_id, math.inf, _AT_ONCE)
            if done := not ids:
                open_arms.drop(connection, experiment_id, open_arms.idle(connection, experiment_id, math.inf))
                tallies.drop(connection, experiment_id)
                events.take_unsettled(connection, [experiment_id])
                experiments.end_deletion(connection, experiment_id)
            else:
                decision_log.erase(connection, ids)
    context.database.scrub()


def _drop_contents(context: Context, experiment_id: int, unused_since: float) -> None:
    with context.database.read() as connection:
        digests = contents.unused_since(connection, experiment_id, unused_since)
    for start in range(0, len(digests), _AT_ONCE):
        with context.database.write() as connection:
            contents.drop(connection, experiment_id, digests[start : start + _AT_ONCE], unused_since)


def _drop_beside_log(context: Context, experiment_id: int, before: float) -> None:
    """Where rewards by unit went, the merged ids, and the events that wait."""
    more = True
    while more:
        with context.database.write() as connection:
            experiments.lock(connection, [experiment_id])
            keys.drop_old(connection, experiment_id, before)
            more = accounts.drop_old_matches(connection, experiment_id, before, _AT_ONCE)
            more |= people.drop_old(connection, experiment_id, before, _AT_ONCE)
            more |= overtaking.drop_old(connection, experiment_id, before, _AT_ONCE)


def forget_overtaking(context: Context, experiment_id: int) -> None:
    """The feedback whose decisions can no longer be uploaded."""
    before, more = context.now() - UPLOAD_DAYS * 86_400, True
    while more:
        with context.database.write() as connection:
            experiments.lock(connection, [experiment_id])
            more = overtaking.drop_old(connection, experiment_id, before, _AT_ONCE)


def forget_changes(context: Context, experiment_id: int, before: float) -> None:
    """What incremental exports from before that time would need. Without a later one, the journal ends."""
    more = True
    while more:
        with context.database.write() as connection:
            for current in experiments.lock(connection, [experiment_id]).values():
                if current.export_run and journal.is_older(current.export_run, before):
                    experiments.hold_off_decisions(connection, current.id)
                    experiments.change(connection, current.id, export_run=None, revision=current.revision + 1)
            more = journal.drop_old(connection, experiment_id, before, _AT_ONCE)


def _erase_live(
    connection: Connection, experiment: Experiment, ids: Collection[str], now: float, asked: bool
) -> list[int]:
    """A reward that was acknowledged stays in the totals, so those in flight are settled first."""
    events.hold_off(connection, ids)
    settler = Settler(connection, {experiment.id: experiment}, now)
    entries = settler.catch_up(ids).values()
    return settler.write() + erase_entries(connection, experiment, entries, now, asked)


def erase_entries(
    connection: Connection, experiment: Experiment, entries: Collection[Entry], now: float, asked: bool
) -> list[int]:
    """If the erasure was `asked` for, the versions that were fitted on these decisions go too."""
    ids, counts = [entry.decision.id for entry in entries], Counts()
    views = {view.metric: view for view in metrics.views(connection, experiment, removed_too=True).values()}
    further, samples, given = decision_log.further(connection, ids if len(views) > 1 else ()), [], []
    for entry in entries:
        counts.erased(entry)
        own = [
            sample
            for sample in (entry.sample, *(f.sample for f in further[entry.decision.id].values()))
            if sample
        ]
        samples += [sample for sample in own if sample.number is not None]
        # All its samples name one arm.
        given.append(Entry(entry.decision, own[0] if own else None))
    for sample in samples:
        if sample.arm is not None:
            counts.add_samples(views[sample.metric], sample.arm, -1)
    decision_log.erase(connection, ids)
    counts.changed(experiment, ids)
    if experiment.has_clients and (
        units := {entry.decision.unit for entry in entries if entry.decision.unit}
    ):
        overtaking.drop_of_decisions(connection, experiment.id, units, ids)
    if vocabulary.forget(connection, experiment.id, ids):
        # So that no process remembers the names either.
        experiments.change(connection, experiment.id, revision=experiment.revision + 1)
    release_contents(connection, experiment.id, given)
    counts.write(connection, now)
    usage.note_erased(connection, experiment.id, [entry.decision for entry in entries])
    warnings.forget(connection, experiment.id, ids)
    names = {row.arm for entry in given for row in entry if row and row.arm is not None}
    if names:
        forget_open_arms(connection, experiment.id, open_arms.unused(connection, experiment.id, names))
    if not samples:
        return []
    arms = list(experiments.arm_names(connection, experiment.id))
    for metric in sorted({sample.metric for sample in samples}):
        own = [sample for sample in samples if sample.metric == metric]
        _unlearn(connection, views[metric], own, arms, now, asked)
    experiments.change(connection, experiment.id, validations=experiment.validations + 1)
    return arms


def _unlearn(
    connection: Connection,
    view: Experiment,
    samples: Collection[SampleRow],
    arms: list[int],
    now: float,
    asked: bool,
) -> None:
    lost, gone = defaultdict[int, SampleCounts](SampleCounts), dict[int, amendments.Amended]()
    for sample in samples:
        for arm_id in {sample.arm_id, view.shared_id}:
            lost[arm_id].add(sample, -1)
            # No worker holds one that was over its unit's quota.
            gone.setdefault(arm_id, {}).update({} if sample.surplus else {sample.number or 0: None})
    for arm_id, change in lost.items():
        fits.resize(connection, arm_id, change, view.metric)
    fits.want(connection, list(lost), now, from_scratch=True, erased=asked, metric=view.metric)
    amendments.add(connection, gone, view.metric)
    # The other arms were penalised by these arms' cross-validations, so they are refitted too.
    models.drop_validations(connection, list(lost), view.metric)
    fits.want(connection, [id for id in arms if id not in lost], now, metric=view.metric)


def forget_open_arms(connection: Connection, experiment_id: int, names: Collection[str]) -> None:
    """The experiment is locked."""
    if names:
        open_arms.drop(connection, experiment_id, names)
        sums.drop_open_arms(connection, experiment_id, names)
        registered = experiments.arm_names(connection, experiment_id).values()
        history_points.drop_open_arms(connection, experiment_id, set(names).difference(registered))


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
