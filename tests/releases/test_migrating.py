"""A migration tells how far it is, and does all or nothing."""

import json
import multiprocessing
import os
import signal
from itertools import pairwise

import pytest
from sqlalchemy import inspect

from app.store import schema, tables
from tests.harness.commands import gmcp
from tests.releases.aged import fill, log_of, opened
from tests.support import query


@pytest.fixture
def database(env):
    with opened(env) as database:
        fill(database, 300)
        yield database


def everything(database):
    with database.read() as connection:
        rows = {
            name: connection.exec_driver_sql(f"SELECT * FROM {name}")
            for name in inspect(connection).get_table_names()
        }
        return {name: (list(found.keys()), found.all()) for name, found in rows.items()}


def die_before_commit(env):
    with opened(env) as database:
        schema.migrate(database, lambda step: step.end == 1 and os.kill(os.getpid(), signal.SIGKILL))


@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_an_interrupted_migration_changes_nothing_and_the_next_one_finishes(store, env, database):
    before, log = everything(database), log_of(env, "rewards")
    fits = query(env, "SELECT id, 0, samples, epoch, wanted, error FROM arms ORDER BY id")
    with pytest.raises(KeyboardInterrupt):
        schema.migrate(
            database, lambda step: step.end > 0.7 and signal.default_int_handler(signal.SIGINT, None)
        )
    assert everything(database) == before
    process = multiprocessing.get_context("forkserver").Process(target=die_before_commit, args=(env,))
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL and everything(database) == before

    steps = []
    schema.migrate(database, steps.append)
    assert (steps[0].start, steps[-1].end) == (0, 1)
    assert all(step.end == following.start for step, following in pairwise(steps))
    assert log_of(env, "events") == log
    assert query(env, "SELECT arm_id, metric, samples, epoch, wanted, error FROM fits ORDER BY 1") == fits
    for name in ("models", "cross_validations", "amendments"):
        assert query(env, f"SELECT * FROM {name} ORDER BY 1") == [
            (*row, 0) for row in sorted(before[name][1])
        ]
    with database.read() as connection:
        for name, table in tables.metadata.tables.items():
            assert (
                inspect(connection).get_pk_constraint(name)["constrained_columns"]
                == table.primary_key.columns.keys()
            )


@pytest.mark.parametrize("store", ["sqlite"])
def test_only_an_old_store_leaves_lines_in_the_log(store, env, database, tmp_path):
    lines = [json.loads(line)["message"] for line in gmcp("migrate", env=env).stderr.splitlines()]
    assert lines[0].startswith("migrating the store") and lines[-1] == "migrated the store"
    for quiet in (env, {"GMCP_DATA_DIR": str(tmp_path / "new")}):
        done = gmcp("migrate", env=quiet)
        assert (done.returncode, done.stderr) == (0, "")
