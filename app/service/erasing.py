"""Erase decisions, one by one, by age or with their experiment."""

import math
from collections import Counter
from collections.abc import Collection

from sqlalchemy import Connection

from app.service.context import Context, find, unknown_decision
from app.store import experiments, log, models, tallies
from app.store.experiments import Experiment
from gmcp_bandit.limits import text_problem

_AT_ONCE = 2_000


def erase_decision(context: Context, id: str) -> list[int]:
    """Returns the arms that must be refitted."""
    with context.database.write() as connection:
        locked = {} if text_problem(id) else experiments.lock_owners(connection, [id])
        if not locked or not log.states(connection, [id]):
            raise unknown_decision(id)
        stale = _erase(connection, locked.popitem()[1], [id], context.now())
    context.database.scrub()
    return stale


def expire(context: Context, experiment: Experiment) -> None:
    """Erase what is older than `retention_days`.

    Erasing makes workers read an arm again, so it waits until the oldest decision is overdue by a
    twentieth of the retention, or by an hour.
    """
    if experiment.spec.retention_days is None:
        return
    seconds = experiment.spec.retention_days * 86_400
    cutoff = context.now() - seconds
    with context.database.read() as connection:
        if not log.oldest_ids(connection, experiment.id, cutoff - min(seconds / 20, 3_600), 1):
            return
    while True:
        with context.database.write() as connection:
            current = experiments.lock(connection, [experiment.id]).get(experiment.id)
            if current is None or current.spec.retention_days != experiment.spec.retention_days:
                break
            if not (ids := log.oldest_ids(connection, experiment.id, cutoff, _AT_ONCE)):
                break
            _erase(connection, current, ids, context.now())
    context.database.scrub()


def delete_experiment(context: Context, name: str) -> None:
    with context.database.write() as connection:
        experiment = find(connection, name, lock=True)
        experiments.begin_deletion(connection, experiment.id)
    if context.cache:
        context.cache.drop(experiment.uid)
    purge(context, experiment.id)


def purge(context: Context, experiment_id: int) -> None:
    """Remove a deleted experiment's log, in short transactions that hold up nothing else."""
    done = False
    while not done:
        with context.database.write() as connection:
            ids = log.oldest_ids(connection, experiment_id, math.inf, _AT_ONCE)
            if done := not ids:
                tallies.drop(connection, experiment_id)
                experiments.end_deletion(connection, experiment_id)
            else:
                log.erase(connection, ids)
    context.database.scrub()


def _erase(connection: Connection, experiment: Experiment, ids: Collection[str], now: float) -> list[int]:
    whole, random, counts = Counter[int](), Counter[int](), tallies.changes()
    for decision, sample in log.entries(connection, ids).values():
        if not decision.imported and decision.mode != "observed":
            counts[experiment.id, decision.arm_id, "erased"] += 1
            counts[experiment.id, 0, "erased_unanswered"] += sample is None
        if sample and sample.number is not None:
            whole[sample.arm_id] += 1
            random[sample.arm_id] += sample.random
    log.erase(connection, ids)
    arms = experiments.arms_of(connection, experiment.id) if whole else []
    for arm in arms:
        if arm.id in whole:
            left = {
                "samples": arm.samples - whole[arm.id],
                "random_samples": arm.random_samples - random[arm.id],
            }
            experiments.change_arm(connection, arm.id, epoch=arm.epoch + 1, erased=True, **left)
    if whole:
        # The other arms were penalised by these arms' cross-validations, so they are refitted too.
        models.drop_validations(connection, list(whole))
        experiments.change(connection, experiment.id, validations=experiment.validations + 1)
        experiments.want_refits(connection, [arm.id for arm in arms], now)
    tallies.add(connection, counts)
    return [arm.id for arm in arms]
