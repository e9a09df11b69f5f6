"""A store of the schema 0006, of any size, that is made by SQL alone."""

import json
from contextlib import closing
from pathlib import Path

from alembic import command

from app.cli.settings import Settings
from app.cli.wiring import open_context
from app.store import schema
from tests.support import query

OPTIONS = {"arms": ["a", "b"], "reward_window_seconds": 60, "default_reward": 0, "reward_aggregation": "sum"}


# Enough to tell that no row of the log was lost or changed. The {} is the table of the rewards.
LOG = (
    "SELECT count(*), sum(created_at), count(DISTINCT unit) FROM decisions",
    "SELECT count(*), sum(arm_id * number * reward), count(surplus), max(decision_id) FROM samples",
    "SELECT count(*), sum(closes_at) FROM windows",
    "SELECT count(*), sum(reward) FROM {}",
)


def log_of(env, rewards):
    return [query(env, each.format(rewards)) for each in LOG]


def opened(env):
    folder = Path(env.get("GMCP_DATA_DIR", "."))
    folder.mkdir(exist_ok=True)
    return closing(open_context(Settings(env.get("GMCP_DATABASE_URL"), data_dir=folder)).database)


def fill(database, size):
    """Four decisions in five have a sample, and the fifth a window. One in three has rewards of its own."""
    blob, digits = (
        ("x'{}'", "printf('%032x', {})") if database.file else ("'\\x{}'", "lpad(to_hex({}), 32, '0')")
    )
    id, unit = digits.format("i"), digits.format("i * 2654435761 % 300007")
    # 1 stands for the blobs' version, and the rest is {"x": 1, "note": "nnn…"}.
    covariates = blob.format("0182a17801a46e6f7465d964" + "6e" * 100)
    each = f"WITH RECURSIVE n(i) AS (SELECT CAST(1 AS bigint) UNION ALL SELECT i + 1 FROM n WHERE i < {size})"
    statements = [
        "INSERT INTO experiments (uid, name, spec, created_at, clock, unit_keys, surplus, hidden, repeats) "
        f"VALUES ('uid', 'old', '{json.dumps(OPTIONS)}', 0, {size}, '{'0' * 32}', {size // 100}, 1, 1)",
        "INSERT INTO arms (experiment_id, name) VALUES (1, 'a'), (1, 'b'), (1, '')",
        f"{each} INSERT INTO decisions (id, experiment_id, arm_id, mode, probability, value, model_version, "
        "imported, created_at, closes_at, covariates, unit) "
        f"SELECT {id}, 1, 1 + i % 2, 'whole', 0.5, 1, 1, false, i, i + 60, {covariates}, {unit} FROM n",
        f"{each} INSERT INTO samples (decision_id, arm_id, number, reward, random, defaulted, surplus) "
        f"SELECT {id}, 1 + i % 2, i, i % 7, i % 9 = 0, false, nullif(i % 100 = 1, false) "
        "FROM n WHERE i % 5 > 0",
        f"{each} INSERT INTO windows SELECT {id}, 1, i + 60, 0 FROM n WHERE i % 5 = 0",
        f"{each} INSERT INTO rewards (decision_id, serial, reward, correction, created_at) "
        f"SELECT {id}, 0, i % 7, false, i + 1 FROM n WHERE i % 3 = 0",
        "UPDATE arms SET epoch = id, wanted = 2, error = name, "
        "samples = (SELECT count(*) FROM samples WHERE arm_id = arms.id OR arms.id = 3)",
        f"INSERT INTO models SELECT id, id, 1, NULL, 0, {blob.format('01c0')} FROM arms",
        f"INSERT INTO cross_validations SELECT id, 1, id, epoch, {blob.format('01c0')} FROM arms",
        f"INSERT INTO amendments SELECT id, epoch, {blob.format('0180')} FROM arms",
    ]
    with database.write() as connection:
        config = schema._config()
        config.attributes |= {"connection": connection, "version_table": schema._version_table(connection)}
        command.upgrade(config, "0006")
        for statement in statements:
            connection.connection.driver_connection.execute(statement)
