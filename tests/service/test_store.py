"""The schema, statements and sessions, on the real databases."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import Boolean, cast, inspect, select, text

from app.cli.settings import Settings
from app.cli.wiring import open_context
from app.service.experiments import management
from app.store import schema, tables
from app.store.engine.bulk import last_writes
from app.store.engine.database import RacedError
from app.store.engine.sql import Frequent
from app.store.learning import fits
from app.store.log import decision_log
from app.store.setup import experiments
from app.store.totals import tallies
from gmcp_bandit.errors import ConflictError
from tests.harness.commands import gmcp
from tests.service.staging import add, create


@pytest.mark.filterwarnings("ignore:.*expression-based index .?shown_by_unit")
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


@pytest.mark.parametrize("taken", ["TABLE experiments (id integer)", "VIEW accounts AS SELECT 1 AS id"])
@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_another_applications_table_is_named_and_left_alone(store, taken, request, tmp_path):
    url = request.getfixturevalue("postgres").new_database() if store == "postgres" else None
    env, name = {"GMCP_DATABASE_URL": url} if url else {"GMCP_DATA_DIR": str(tmp_path)}, taken.split()[1]
    with closing(open_context(Settings(url, data_dir=tmp_path)).database) as database:
        with database.write() as connection:
            connection.exec_driver_sql(f"CREATE {taken}")
        done = gmcp("migrate", env=env)
        assert (done.returncode, done.stderr.count("\n")) == (1, 1)
        assert "another application's" in done.stderr and name in done.stderr
        with database.write() as connection:
            assert inspect(connection).get_table_names() + inspect(connection).get_view_names() == [name]
            if url:
                connection.exec_driver_sql("CREATE SCHEMA gmcp")
    if url:
        env = {"GMCP_DATABASE_URL": url + done.stderr.split()[-1]}
        (tmp_path / "log.csv").write_text("arm,reward\na,1")
        assert (
            "Added 1" in gmcp("import", tmp_path / "log.csv", "--arm=arm", "--reward=reward", env=env).stdout
        )


def test_several_migrations_at_once(postgres, stack):
    url = postgres.new_database().replace("postgresql:", "postgres:") + "?sslmode=disable"
    contexts = [stack.enter_context(closing(open_context(Settings(url)))) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(schema.migrate, [context.database for context in contexts]))
    assert management.every(contexts[0]) == []


def test_a_frequent_query_gives_what_an_ordinary_one_does(context):
    _, a, _ = create(context)
    own = tables.fits
    query = select(own.c.erased, ~own.c.erased, cast(None, Boolean), own.c.samples).where(own.c.arm_id == a)
    with context.database.read() as connection:
        [row] = Frequent(query).rows(connection)
    assert repr(tuple(row)) == "(False, True, None, 0)"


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
        decision_log.add(connection, rows)
    with context.database.read() as connection:
        stored = decision_log.entries(connection, [rows[0].id, "b"])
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
        assert fits.get(connection, a).samples == 1
