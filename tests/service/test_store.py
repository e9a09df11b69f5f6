"""Races that are too narrow to hit from outside, staged on the real databases."""

import asyncio
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from dataclasses import replace

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import Boolean, cast, select, text

from app.cli.settings import Settings
from app.cli.wiring import open_context
from app.service import erasing, managing
from app.service.callers import KEYLESS
from app.service.catalog import Catalog
from app.service.groups import GroupCommit
from app.service.ids import new_id
from app.service.reporting.history import history
from app.service.reporting.stats import stats
from app.service.sample_writer import SampleWriter
from app.store import experiments, log, models, schema, tables, tallies
from app.store.bulk import last_writes
from app.store.codec import pack
from app.store.database import RacedError
from app.store.rows import DecisionRow, Entry
from app.store.sql import Frequent
from app.store.tables import arms
from gmcp_bandit.errors import ConflictError, GmcpError
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.training.paper import PaperLearner
from gmcp_bandit.training.shared.learner import SharedLearner
from tests.support import NEVER_RANDOM
from worker.job import Job, Outcome
from worker.memory import Memory
from worker.runner import Runner
from worker.upkeep import Upkeep


def create(context, **options):
    experiment = managing.ensure(
        context, "e", parse(Spec, {"arms": ["a", "b"], "tuning": NEVER_RANDOM, **options})
    )
    with context.database.read() as connection:
        return experiment.id, *(arm.id for arm in experiments.arms_of(connection, experiment.id) if arm.name)


def add(context, id, arm_id, rewards, before_commit=lambda: None):
    with context.database.write() as connection:
        writer = SampleWriter(connection, experiments.lock(connection, [id]), 0)
        rows = [
            DecisionRow(
                new_id(), id, arm_id, "observed", None, 1, None, False, 0, None, None, pack({"x": i % 5})
            )
            for i in range(len(rewards))
        ]
        for row, reward in zip(rows, rewards, strict=True):
            writer.decisions.append(row)
            writer.learn(Entry(row, None), row.shown, reward)
        writer.write()
        before_commit()
    return rows


def job(context, budget=1 << 30):
    return Job(context, Memory(budget), lambda stale: None)


def fit(context, arm="a"):
    model = Catalog(context).load("e").fitted.arms.get(arm)
    return model and (model.whole.samples, model.whole.intercept)


def during_the_next_fit(monkeypatch, action):
    original = PaperLearner.fit

    def interrupted(*arguments):
        monkeypatch.undo()
        action()
        return original(*arguments)

    monkeypatch.setattr(PaperLearner, "fit", interrupted)


def test_the_migrations_build_exactly_the_tables(context):
    with context.database.read() as connection:
        assert (
            compare_metadata(
                MigrationContext.configure(
                    connection, opts={"version_table": schema._version_table(connection)}
                ),
                tables.metadata,
            )
            == []
        )


def test_a_store_from_a_newer_release_is_refused(context):
    with context.database.write() as connection:
        connection.execute(text(f"UPDATE {schema._version_table(connection)} SET version_num = '9999'"))
    with pytest.raises(ConflictError, match="newer release"):
        schema.migrate(context.database)


def test_several_migrations_at_once(postgres, stack):
    url = postgres.new_database().replace("postgresql:", "postgres:") + "?sslmode=disable"
    contexts = [stack.enter_context(closing(open_context(Settings(url)))) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(schema.migrate, [context.database for context in contexts]))
    assert managing.every(contexts[0]) == []


def test_a_later_transaction_cannot_commit_first_and_hide_an_earlier_sample(context):
    (id, a, _), worker = create(context), job(context)
    numbered, release = threading.Event(), threading.Event()
    with ThreadPoolExecutor(2) as pool:
        slow = pool.submit(add, context, id, a, [1], lambda: (numbered.set(), release.wait(60)))
        numbered.wait(60)
        fast = pool.submit(add, context, id, a, [3])
        with pytest.raises(TimeoutError):
            fast.result(0.3)
        assert worker.run(a) is Outcome.NOTHING_TO_DO
        release.set()
        slow.result(), fast.result()
    worker.run(a)
    assert fit(context) == (2, 2)


def test_of_two_workers_on_one_arm_the_older_fit_never_wins(context, monkeypatch):
    id, a, _ = create(context)
    add(context, id, a, [1])
    during_the_next_fit(monkeypatch, lambda: (add(context, id, a, [3]), job(context).run(a)))
    job(context).run(a)
    assert fit(context) == (2, 2)
    assert managing.get(context, "e").learned == 2


def test_feedback_during_a_fit_causes_another(context, monkeypatch):
    (id, a, _), worker = create(context), job(context)
    add(context, id, a, [1])
    during_the_next_fit(monkeypatch, lambda: add(context, id, a, [3]))
    assert [worker.run(a) for _ in range(3)] == [Outcome.FITTED, Outcome.FITTED, Outcome.NOTHING_TO_DO]
    assert fit(context) == (2, 2)


def test_a_fit_never_lands_in_a_recreated_experiment(context, monkeypatch):
    id, a, _ = create(context)
    add(context, id, a, [1])
    during_the_next_fit(monkeypatch, lambda: (erasing.delete_experiment(context, "e"), create(context)))
    assert job(context).run(a) is Outcome.NOTHING_TO_DO
    assert fit(context) is None


def test_a_trickle_of_erasures_holds_no_model_back_and_leaves_no_version_behind(context, monkeypatch):
    (id, a, _), worker = create(context), job(context)
    rows = add(context, id, a, [1, 1, 97, 99])
    for wrong, expected in ((rows[3], 4), (rows[2], 3)):
        during_the_next_fit(monkeypatch, lambda wrong=wrong: erasing.erase_decision(context, wrong.id))
        worker.run(a)
        assert fit(context)[0] == expected
    worker.run(a)
    assert fit(context) == (2, 1)
    with context.database.read() as connection:
        assert len(models.kept_versions(connection, id)) == 1


def test_a_failed_fit_keeps_its_model_and_stops_no_other_arm(context, monkeypatch):
    (id, a, b), worker = create(context), job(context)
    add(context, id, a, [1])
    worker.run(a)
    add(context, id, a, [3])
    add(context, id, b, [7])
    during_the_next_fit(monkeypatch, lambda: 1 / 0)
    assert (worker.run(a), worker.run(b)) == (Outcome.FAILED, Outcome.FITTED)
    assert (fit(context), fit(context, "b")) == ((1, 1), (1, 7))
    assert (
        stats(context, Catalog(context).load("e")).arms["a"].model_dump().items()
        >= {"failed_fits": 1, "error": "ZeroDivisionError"}.items()
    )
    worker.run(a)
    assert fit(context) == (2, 2)


@pytest.mark.parametrize(("budget", "rows_read"), [(1 << 30, 4), (0, 6)])
def test_an_evicted_arm_is_read_again(context, budget, rows_read):
    (id, a, b), worker = create(context), job(context, budget)
    for arm_id, reward in [(a, 1), (b, 1), (a, 3), (b, 1)]:
        add(context, id, arm_id, [reward])
        worker.run(arm_id)
    assert fit(context) == (2, 2)
    assert stats(context, Catalog(context).load("e")).refits.rows_read == rows_read


def test_a_large_cross_validation_waits_for_the_slow_lane_while_the_arm_learns_on(context, monkeypatch):
    monkeypatch.setattr("worker.job._QUICK_ENTRIES", 50)
    (id, a, _), worker = create(context, tuning="auto"), job(context)
    add(context, id, a, [1, 2] * 20)
    assert worker.run(a, slow_lane=False) is Outcome.FITTED
    add(context, id, a, [1, 2] * 100)
    assert worker.run(a, slow_lane=False) is Outcome.NEEDS_SLOW_LANE
    assert fit(context)[0] == 240
    assert [worker.run(a) for _ in range(2)] == [Outcome.FITTED, Outcome.NOTHING_TO_DO]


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


def test_one_bad_item_does_not_fail_its_group():
    async def run():
        group = GroupCommit("test", lambda items: [10 // item for item in items], is_embedded=True)
        results = await asyncio.gather(*(group.submit([item]) for item in (1, 0, 5)))
        await group.close()
        return [result for [result] in results]

    one, bad, five = asyncio.run(run())
    assert (one, type(bad), five) == (10, GmcpError, 2)


@pytest.mark.parametrize(("is_embedded", "sizes"), [(False, [32, 18]), (True, [50])])
def test_postgres_works_on_one_group_while_the_next_is_read(is_embedded, sizes):
    groups = []

    async def run():
        group = GroupCommit("test", lambda items: groups.append(len(items)) or items, is_embedded)
        results = await asyncio.gather(*[group.submit([item]) for item in range(50)])
        await group.close()
        return [result for [result] in results]

    assert asyncio.run(run()) == list(range(50))
    assert groups == sizes


def test_a_frequent_query_gives_what_an_ordinary_one_does(context):
    _, a, _ = create(context)
    query = select(arms.c.erased, ~arms.c.erased, cast(None, Boolean), arms.c.samples).where(arms.c.id == a)
    with context.database.read() as connection:
        [row] = Frequent(query).rows(connection)
    assert repr(tuple(row)) == "(False, True, None, 0)"


@pytest.mark.parametrize(("others_wait", "sizes"), [(True, [[2], [2]]), (False, [[1], [1]])])
def test_after_a_group_that_held_others_up_the_next_one_grows(monkeypatch, others_wait, sizes):
    monkeypatch.setattr("app.service.groups._LONGEST_REST_SECONDS", 0.5)

    def commit(items):
        time.sleep(0.06)
        return [len(items)] * len(items)

    async def run():
        group = GroupCommit("test", commit, False, lambda: others_wait)
        await group.submit(["earlier"])
        first = group.submit(["first"])
        for _ in range(30):
            await asyncio.sleep(0)
        results = await asyncio.gather(first, group.submit(["later"]))
        await group.close()
        return results

    assert asyncio.run(run()) == sizes


@pytest.mark.parametrize("context", ["postgres"], indirect=True)
def test_a_prepared_write_outlives_a_rollback(context):
    id, a, _ = create(context)
    for dropped in (True, False, True):
        with context.database.write() as connection, last_writes(connection):
            tallies.add(connection, {(id, a, "whole"): 1})
        with context.database.write() as connection:
            if dropped:
                prepared = text("SELECT count(*) FROM pg_prepared_statements WHERE name ~ 'gmcp'")
                assert connection.scalar(prepared)
                connection.exec_driver_sql("DEALLOCATE ALL")
    with context.database.read() as connection:
        assert tallies.totals(connection, id)[a, "whole"] == 3


@pytest.mark.parametrize("context", ["postgres"], indirect=True)
@pytest.mark.parametrize("fault", [None, "changed", "deleted", "taken"])
def test_writes_that_leave_as_one_statement_are_stored_whole_or_not_at_all(context, fault):
    id, a, _ = create(context)
    [old] = add(context, id, a, [1])
    with context.database.write() as connection:
        seen = experiments.get(connection, id)
        if fault == "changed":
            experiments.change(connection, id, revision=seen.revision + 1)
        if fault == "deleted":
            experiments.begin_deletion(connection, id)
    rows = [
        old._replace(id="'); --{}é", probability=0.1 + 0.2, covariates=bytes(range(256)), arm=""),
        old._replace(id=old.id if fault == "taken" else "b", model_version=2**62, deferred=False),
    ]
    with (
        pytest.raises(RacedError) if fault else nullcontext(),
        context.database.write() as connection,
        experiments.last_writes(connection, [seen]),
    ):
        tallies.add(connection, {(id, 0, "count"): 2})
        log.add(connection, rows)
    with context.database.read() as connection:
        stored = log.entries(connection, [rows[0].id, "b"])
        assert sorted(entry.decision for entry in stored.values()) == ([] if fault else rows)
        assert tallies.totals(connection, id)[0, "count"] == (0 if fault else 2)


@pytest.mark.parametrize("context", ["postgres"], indirect=True)
def test_a_session_that_the_server_ended_costs_no_request(context, postgres):
    id, a, _ = create(context)
    with context.database.read() as connection:
        process = connection.scalar(text("SELECT pg_backend_pid()"))
    postgres.sql(f"SELECT pg_terminate_backend({process}, 5000)")
    add(context, id, a, [1])
    with context.database.read() as connection:
        assert experiments.arm(connection, a).samples == 1


def test_history_starts_from_zero_even_if_decisions_came_before_the_first_snapshot(context):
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


def test_a_worker_that_starts_on_an_old_backlog_fits_the_shared_model_first_and_each_arm_once(context):
    id, a, b = create(context, tuning="auto")
    for arm in (a, b):
        add(context, id, arm, [i % 7 for i in range(2_000)])
    late = job(replace(context, now=lambda: context.now() + 3_600))
    with context.database.read() as connection:
        shared, *arms = (arm.id for arm in experiments.stale_arms(connection))
    assert arms == [a, b]
    outcomes = [late.run(each) for each in (a, shared, a, b)]
    assert outcomes == [Outcome.CAN_WAIT] + [Outcome.FITTED] * 3
    assert managing.get(context, "e").validations == 2


@pytest.mark.parametrize(("asks", "grows", "stale"), [("R", 0, False), ("R", 1, True), ("ER", 0, True)])
def test_a_refit_that_finds_the_shared_fit_under_way_needs_no_second(
    context, monkeypatch, asks, grows, stale
):
    id, a, _ = create(context, tuning="auto")
    add(context, id, a, [1, 2, 3])
    shared, refit = managing.get(context, "e").shared_id, SharedLearner.refit

    def interrupted(*arguments):
        add(context, id, a, [4] * grows)
        with context.database.write() as connection:
            for ask in asks:
                experiments.want_refits(connection, [shared], 0, from_scratch=ask == "E", exactly=ask == "R")
        return refit(*arguments)

    monkeypatch.setattr(SharedLearner, "refit", interrupted)
    assert job(context).run(shared) is Outcome.FITTED
    with context.database.read() as connection:
        row = experiments.arm(connection, shared)
    assert (row.wanted > row.served) == stale


def test_retention_keeps_the_versions_that_are_younger_than_it(context):
    id, a, _ = create(context, retention_days=1)
    job = Job(context, Memory(1 << 30), lambda stale: None)
    for _ in range(3):
        add(context, id, a, [1, 2])
        job.run(a)
    erasing.expire(context, managing.get(context, "e"))
    job.run(a)
    with context.database.read() as connection:
        assert experiments.arm(connection, a).samples == 0
        assert [kept.version for kept in models.kept_versions(connection, id)] == [4, 3, 2, 1]


def test_one_experiments_failure_skips_no_other_and_idle_ones_are_left_alone(context, monkeypatch):
    spec = parse(Spec, {"arms": ["a"], "retention_days": 1})
    ids = [managing.ensure(context, name, spec).id for name in "xyz"]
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
            updated = managing.update(connection, experiment, changed, 0, KEYLESS.author)
            parsed.append(weakref.ref(updated.spec))
            del updated
    assert sum(spec() is not None for spec in parsed) <= 4
