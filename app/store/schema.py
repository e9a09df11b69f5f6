"""Brings the schema up to date."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection

from app.store.database import Database
from gmcp_bandit.errors import ConflictError

_ADVISORY_LOCK = int.from_bytes(b"gmcp")


def migrate(database: Database) -> None:
    """Safe from several processes at once: one migrates, and the rest then find nothing to do."""
    with database.write() as connection:
        if not database.file:
            connection.exec_driver_sql("SET LOCAL lock_timeout = 0")
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})")
        if not is_current(connection):
            config = _config()
            config.attributes["connection"] = connection
            command.upgrade(config, "head")


def is_current(connection: Connection) -> bool:
    scripts = ScriptDirectory.from_config(_config())
    revision = MigrationContext.configure(connection).get_current_revision()
    if revision and revision not in {script.revision for script in scripts.walk_revisions()}:
        raise ConflictError(
            "newer_store", f"the store has schema {revision}, from a newer release; upgrade gmcp-bandit"
        )
    return revision == scripts.get_current_head()


def _config() -> Config:
    # A wheel holds the migrations beside this file; a checkout has them at its top.
    here = Path(__file__).parent
    folder = here / "migrations" if (here / "migrations").is_dir() else here.parents[1] / "migrations"
    config = Config()
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config
