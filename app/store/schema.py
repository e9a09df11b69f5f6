"""Brings the schema up to date."""

import re
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import Script, ScriptDirectory
from sqlalchemy import Connection, exc, inspect

from app.store.engine.database import Database
from gmcp_bandit.errors import ConflictError

_ADVISORY_LOCK = int.from_bytes(b"gmcp")
# Postgres's states for a table, view or index that exists, and for a type.
_NAME_TAKEN = ("42P07", "42710")
# Unlike any other query, a migration's read whole tables, and may wait long. The limit on an idle transaction
# stays: it frees the tables from a process that was suspended, and no step spends long outside the database.
_SETTINGS = (
    "lock_timeout = 0",
    "statement_timeout = 0",
    *(f"enable_{way} = on" for way in ("seqscan", "hashjoin", "mergejoin", "bitmapscan")),
)


class Step(NamedTuple):
    """The shares of a migration's work that are done before it, and after it."""

    start: float
    end: float


def migrate(database: Database, report: Callable[[Step], None] = lambda step: None) -> None:
    """In one transaction, so that an interruption leaves the store as it was.

    Safe from several processes at once: one migrates, and the rest then find nothing to do. `report` hears
    of each step that begins, unless the store is new or current.
    """
    with database.write() as connection:
        if not database.file:
            for setting in _SETTINGS:
                connection.exec_driver_sql(f"SET LOCAL {setting}")
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})")
            _leave_alembics_table(connection)
        if pending := _pending(connection):
            config, begin = _config(), _meter(pending, report)
            config.attributes |= {
                "connection": connection,
                "version_table": _version_table(connection),
                "begin": begin,
                "on_version_apply": lambda **_: begin(1),
            }
            try:
                command.upgrade(config, "head")
            except exc.DBAPIError as error:
                reason = str(error.orig).partition("\n")[0]
                state = getattr(error.orig, "sqlstate", None)
                if state in _NAME_TAKEN or re.search("already (exists|an)", reason):
                    raise _name_taken(reason, database) from None
                raise


def _meter(pending: list[Script], report: Callable[[Step], None]) -> Callable[[int], None]:
    """Each revision counts 1, as does the commit. A long one adds `WORK`, and calls `begin` for each part."""
    done, total = 0, 1 + sum(1 + getattr(script.module, "WORK", 0) for script in pending)

    def begin(work: int) -> None:
        nonlocal done
        if pending[-1].down_revision:
            report(Step(done / total, (done + work) / total))
        done += work

    begin(1)
    return begin


def _name_taken(reason: str, database: Database) -> ConflictError:
    remedy = (
        "a file of its own"
        if database.file
        else "a database of its own, or a schema: run CREATE SCHEMA gmcp, "
        "and end GMCP_DATABASE_URL with ?options=-csearch_path%3Dgmcp"
    )
    return ConflictError(
        "name_taken",
        f"another application's table, or the like, has a name that gmcp-bandit needs ({reason}), "
        f"and nothing was changed; give gmcp-bandit {remedy}",
    )


def is_current(connection: Connection) -> bool:
    return not _pending(connection)


def _pending(connection: Connection) -> list[Script]:
    """Newest first."""
    scripts = ScriptDirectory.from_config(_config())
    revision = MigrationContext.configure(
        connection, opts={"version_table": _version_table(connection)}
    ).get_current_revision()
    if revision and revision not in {script.revision for script in scripts.walk_revisions()}:
        raise ConflictError(
            "newer_store", f"the store has schema {revision}, from a newer release; upgrade gmcp-bandit"
        )
    return list(takewhile(lambda script: script.revision != revision, scripts.walk_revisions()))


def _version_table(connection: Connection) -> str:
    """A Postgres database may be shared with an application that has Alembic's own."""
    return "alembic_version" if connection.dialect.name == "sqlite" else "gmcp_version"


def _leave_alembics_table(connection: Connection) -> None:
    """The schema 0001 was noted there. What is left behind keeps that release from starting."""
    tables = set(inspect(connection).get_table_names())
    if {"graves", "surveys", "alembic_version"} <= tables and "gmcp_version" not in tables:
        connection.exec_driver_sql("CREATE TABLE gmcp_version (version_num varchar(32) PRIMARY KEY)")
        connection.exec_driver_sql("INSERT INTO gmcp_version VALUES ('0001')")
        connection.exec_driver_sql(
            "UPDATE alembic_version SET version_num = 'in gmcp_version' WHERE version_num = '0001'"
        )


def _config() -> Config:
    # A wheel holds the migrations beside this file; a checkout has them at its top.
    here = Path(__file__).parent
    folder = here / "migrations" if (here / "migrations").is_dir() else here.parents[1] / "migrations"
    config = Config()
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config
