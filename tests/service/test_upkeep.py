"""What is kept and what is let go: history, model versions and parsed options."""

import weakref
from dataclasses import replace

from app.service.access.callers import KEYLESS
from app.service.experiments import erasure, management
from app.service.experiments.catalog import Catalog
from app.service.reporting.history import history
from app.store.learning import fits, models
from app.store.setup import experiments
from app.store.totals import tallies
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from tests.service.staging import add, create, job
from worker.job import Job
from worker.memory import Memory
from worker.runner import Runner
from worker.upkeep import Upkeep


def test_publishing_one_arm_reparses_no_other_and_old_versions_go(context, monkeypatch):
    monkeypatch.setattr(models, "RECENT_VERSIONS", 2)
    (id, a, b), worker, catalog = create(context), job(context), Catalog(context)
    add(context, id, b, [7])
    worker.run(b)
    first = catalog.load("e").fitted.arms["b"]
    for reward in range(6):
        add(context, id, a, [reward])
        worker.run(a)
    assert catalog.load("e").fitted.arms["b"] is first
    with context.database.write() as connection:
        models.prune(connection, id, pinned=3)
        kept = {entry.version for entry in models.kept_versions(connection, id)}
        assert {3, 6, 7} <= kept and len(kept) <= 4
        assert [stamp.version for stamp in models.stamps(connection, id, 3)] in ([1, 3], [3, 1])


def test_history_starts_from_zero_even_if_decisions_came_before_the_first_point(context):
    id, a, _ = create(context)
    with context.database.write() as connection:
        tallies.add(connection, {(id, a, "whole"): 900})
    for step in Upkeep(context, "test").due(lambda id: True):
        step()
    for seconds in (None, 900):
        start, end = history(context, "e", seconds).points
        assert (start.arms, end.arms) == ({"a": 0, "b": 0}, {"a": 900, "b": 0})
        assert start.time < end.time
    later = replace(context, now=lambda: context.now() + 1000)
    assert [point.decisions for point in history(later, "e", 900).points] == [900]


def test_retention_keeps_the_versions_that_are_younger_than_it(context):
    id, a, _ = create(context, retention_days=1)
    job = Job(context, Memory(1 << 30), lambda stale: None)
    for _ in range(3):
        add(context, id, a, [1, 2])
        job.run(a)
    erasure.expire(context, management.get(context, "e"))
    job.run(a)
    with context.database.read() as connection:
        assert fits.get(connection, a).samples == 0
        assert [kept.version for kept in models.kept_versions(connection, id)] == [4, 3, 2, 1]


def test_one_experiments_failure_skips_no_other_and_idle_ones_are_left_alone(context, monkeypatch):
    spec = parse(Spec, {"arms": ["a"], "retention_days": 1})
    ids = [management.ensure(context, name, spec).id for name in "xyz"]
    visited = []

    def expire(context, experiment):
        visited.append(experiment.id)
        assert experiment.id != ids[0]

    monkeypatch.setattr("worker.upkeep.expire", expire)
    runner = Runner(context, 1 << 20)
    runner._look_after()
    assert visited == ids
    assert len(list(runner._upkeep.due(lambda id: True))) == 1


def test_kept_versions_are_bounded_in_bytes(context, monkeypatch):
    (id, a, _), worker = create(context), job(context)
    for reward in range(8):
        add(context, id, a, [reward])
        worker.run(a)
    with context.database.write() as connection:
        monkeypatch.setattr(models, "KEPT_BYTES", models.replaced_bytes(connection, id) * 3.5 / 7)
        models.prune(connection, id, pinned=1)
        assert [entry.version for entry in models.kept_versions(connection, id)] == [8, 7, 6, 5, 1]


def test_options_that_were_replaced_are_not_kept_parsed(context):
    id, *_ = create(context)
    parsed = []
    for price in range(20):
        with context.database.write() as connection:
            spec = (experiment := experiments.get(connection, id)).spec
            changed = spec.changed({"arms": [{"name": "a", "value": price}]})
            updated = management.update(connection, experiment, changed, 0, KEYLESS.author)
            parsed.append(weakref.ref(updated.spec))
            del updated
    assert sum(spec() is not None for spec in parsed) <= 4
