"""Candidates, slots, reward events, the shared model and a record of changes."""

import json
import uuid
from collections import defaultdict

import msgspec
import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    _rename()
    _extend_log()
    _add_tables()
    _add_shared_rows()
    _keep_running_arms()
    _divide_squares()
    _imports_become_loads()


def _part_of(owner: str) -> sa.Column[int]:
    return sa.Column(
        f"{owner}_id", sa.Integer(), sa.ForeignKey(f"{owner}s.id", ondelete="CASCADE"), primary_key=True
    )


def _rename() -> None:
    op.rename_table("graves", "deletions")
    op.execute("ALTER TABLE experiments RENAME COLUMN surveys TO validations")
    op.execute("ALTER TABLE arms RENAME COLUMN fitted_surveys TO fitted_validations")
    # They hold an error for each point of another grid. Each arm's next refit makes a new one.
    op.drop_table("surveys")
    op.create_table(
        "cross_validations",
        _part_of("arm"),
        sa.Column("experiment_id", sa.Integer(), nullable=False),
        sa.Column("serial", sa.BigInteger(), nullable=False),
        sa.Column("epoch", sa.BigInteger(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
    )
    op.create_index("cross_validations_by_experiment", "cross_validations", ["experiment_id"])


def _extend_log() -> None:
    op.execute("ALTER TABLE decisions DROP COLUMN weight")
    for table in ("decisions", "samples"):
        op.add_column(table, sa.Column("arm", sa.Text()))
        op.add_column(table, sa.Column("features", ID))
    op.add_column("decisions", sa.Column("candidates", ID))
    op.add_column("decisions", sa.Column("deferred", sa.Boolean()))
    op.add_column("decisions", sa.Column("details", sa.LargeBinary()))
    op.add_column("samples", sa.Column("learned_at", sa.Double()))
    for name in ("exact", "fitted_shared"):
        op.add_column("arms", sa.Column(name, sa.BigInteger(), server_default="0", nullable=False))


def _add_tables() -> None:
    op.create_table(
        "rewards",
        sa.Column("decision_id", ID, primary_key=True),
        sa.Column("serial", sa.Integer(), primary_key=True),
        sa.Column("reward", sa.Double(), nullable=False),
        sa.Column("reward_id", sa.Text()),
        sa.Column("correction", sa.Boolean(), nullable=False),
        sa.Column("previous", sa.Double()),
        sa.Column("created_at", sa.Double(), nullable=False),
    )
    op.create_table(
        "contents",
        sa.Column("experiment_id", sa.Integer(), primary_key=True),
        sa.Column("digest", ID, primary_key=True),
        sa.Column("uses", sa.BigInteger(), nullable=False),
        sa.Column("used_at", sa.Double(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
    )
    op.create_table(
        "changes",
        _part_of("experiment"),
        sa.Column("revision", sa.BigInteger(), primary_key=True),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
    )
    op.create_table(
        "vocabulary",
        _part_of("experiment"),
        sa.Column("digest", ID, primary_key=True),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("form", sa.Text(), nullable=False),
        sa.Column("decision_id", ID, nullable=False),
    )
    op.add_column("workers", sa.Column("arm_id", sa.Integer()))
    deployment = op.create_table("deployment", sa.Column("uid", sa.Text(), primary_key=True))
    op.bulk_insert(deployment, [{"uid": uuid.uuid4().hex}])
    totals = ("decisions", "samples", "rewards", "reward", "squares", "seen_at")
    op.create_table(
        "open_arms",
        sa.Column("experiment_id", sa.Integer(), primary_key=True),
        sa.Column("name", ID, primary_key=True),
        sa.Column("shard", sa.Integer(), primary_key=True),
        *(sa.Column(name, sa.Double(), nullable=False) for name in totals),
    )


def _add_shared_rows() -> None:
    """As up to date, so that no model changes before the next sample or /refit."""
    op.execute(
        """
        INSERT INTO arms (experiment_id, name, samples, random_samples, last_sample)
        SELECT experiment_id, '', sum(samples), sum(random_samples), max(last_sample)
        FROM arms GROUP BY experiment_id
        """
    )


def _keep_running_arms() -> None:
    """Earlier decisions name no candidates. From now on they count as having had those of today."""
    connection = op.get_bind()
    add = sa.text("INSERT INTO contents VALUES (:id, 'upgrade', 4294967296, 1e18, :body)")
    for id, spec in connection.execute(sa.text("SELECT id, spec FROM experiments")).all():
        running = [[arm["name"], None, arm["value"]] for arm in json.loads(spec)["arms"] if not arm["paused"]]
        connection.execute(add, {"id": id, "body": b"\x01" + msgspec.msgpack.encode(running)})


def _divide_squares() -> None:
    """Each arm gets the experiment's squared rewards in proportion to its own number of rewards."""
    total = "SELECT sum(value) FROM tallies o WHERE o.experiment_id = t.experiment_id AND o.name = '{}'"
    op.execute(
        f"""
        INSERT INTO tallies SELECT experiment_id, arm_id, 'squares', shard,
            value * coalesce(({total.format("reward_squares")}), 0) / ({total.format("rewards")})
        FROM tallies t WHERE name = 'rewards' AND value > 0
        """
    )


def _imports_become_loads() -> None:
    """Which file a row came from is not known, so all of an experiment's count as one load."""
    loads = op.create_table(
        "loads",
        sa.Column("id", sa.Integer(), primary_key=True),
        sa.Column(
            "experiment_id", sa.Integer(), sa.ForeignKey("experiments.id", ondelete="CASCADE"), nullable=False
        ),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("progress", sa.BigInteger(), server_default="0", nullable=False),
        sa.Column("touched_at", sa.Double(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sqlite_autoincrement=True,
    )
    op.add_column("experiments", sa.Column("hidden", sa.BigInteger(), server_default="0", nullable=False))
    op.add_column("decisions", sa.Column("load_id", sa.Integer()))
    connection, digests = op.get_bind(), defaultdict(list)
    for id, digest in connection.execute(sa.text("SELECT experiment_id, digest FROM imports")):
        digests[id].append(digest)
    claim = sa.text("UPDATE decisions SET load_id = :load WHERE experiment_id = :id AND imported")
    for id, own in digests.items():
        row = {
            "experiment_id": id,
            "state": "done",
            "touched_at": 0,
            "body": b"\x01" + msgspec.msgpack.encode({"digests": own}),
        }
        load = connection.execute(loads.insert().values(row).returning(loads.c.id)).scalar_one()
        connection.execute(claim, {"load": load, "id": id})
    op.drop_table("imports")
    loaded = sa.text("load_id IS NOT NULL")
    op.create_index(
        "decisions_by_load", "decisions", ["load_id"], sqlite_where=loaded, postgresql_where=loaded
    )
