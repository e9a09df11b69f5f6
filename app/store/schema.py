"""Brings the schema up to date."""

import re
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, exc, inspect

from app.store.engine.database import Database
from gmcp_bandit.errors import ConflictError

_ADVISORY_LOCK = int.from_bytes(b"gmcp")
# Postgres's states for a table, view or index that exists, and for a type.
_NAME_TAKEN = ("42P07", "42710")


def migrate(database: Database) -> None:
    """Safe from several processes at once: one migrates, and the rest then find nothing to do."""
    with database.write() as connection:
        if not database.file:
            connection.exec_driver_sql("SET LOCAL lock_timeout = 0")
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})")
            _leave_alembics_table(connection)
        if not is_current(connection):
            config = _config()
            config.attributes |= {"connection": connection, "version_table": _version_table(connection)}
            try:
                command.upgrade(config, "head")
            except exc.DBAPIError as error:
                reason = str(error.orig).partition("\n")[0]
                state = getattr(error.orig, "sqlstate", None)
                if state in _NAME_TAKEN or re.search("already (exists|an)", reason):
                    raise _name_taken(reason, database) from None
                raise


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
    scripts = ScriptDirectory.from_config(_config())
    revision = MigrationContext.configure(
        connection, opts={"version_table": _version_table(connection)}
    ).get_current_revision()
    if revision and revision not in {script.revision for script in scripts.walk_revisions()}:
        raise ConflictError(
            "newer_store", f"the store has schema {revision}, from a newer release; upgrade gmcp-bandit"
        )
    return revision == scripts.get_current_head()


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
