"""Units: their digests in the log, their accounts, and where their rewards went. And what stocks count."""

import secrets

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    _add_units()
    _count_reserved()


def _count_reserved() -> None:
    """The deferred decisions that were not shown yet, and those that an export brought."""
    name = "CASE WHEN mode = 'holdout' THEN 'reserved_holdout' ELSE 'reserved' END"
    op.execute(
        "INSERT INTO tallies (experiment_id, arm_id, name, shard, value) "
        f"SELECT experiment_id, arm_id, {name}, 0, count(*) FROM decisions "
        "WHERE (deferred OR imported) AND model_version IS NOT NULL AND mode <> 'observed' "
        "AND experiment_id IN (SELECT id FROM experiments) AND (load_id IS NULL OR load_id IN "
        "(SELECT id FROM loads WHERE state IN ('tidying', 'done', 'replaced'))) "
        f"GROUP BY experiment_id, arm_id, {name}"
    )


def _add_units() -> None:
    op.add_column("experiments", sa.Column("unit_keys", sa.Text(), server_default="", nullable=False))
    for name in ("surplus", "repeats"):
        op.add_column("experiments", sa.Column(name, sa.BigInteger(), server_default="0", nullable=False))
    connection = op.get_bind()
    for id in connection.scalars(sa.text("SELECT id FROM experiments")).all():
        connection.execute(
            sa.text("UPDATE experiments SET unit_keys = :key WHERE id = :id"),
            {"key": secrets.token_hex(16), "id": id},
        )
    op.add_column("decisions", sa.Column("unit", ID))
    op.add_column("decisions", sa.Column("follows", sa.Double()))
    _index_where("unit", "decisions_by_unit", ["unit", "created_at"], unique=False)
    _index_where("follows", "one_standing_decision", ["unit", "experiment_id", "follows"], unique=True)
    op.add_column("samples", sa.Column("surplus", sa.Boolean()))
    op.create_table(
        "accounts",
        sa.Column("experiment_id", sa.Integer(), primary_key=True),
        sa.Column("unit", ID, primary_key=True),
        sa.Column("load", sa.Double(), nullable=False),
        *(
            sa.Column(name, sa.BigInteger(), nullable=False)
            for name in ("at", "comparison", "last", "last_drawn")
        ),
    )
    op.create_index("accounts_by_sample", "accounts", ["last", "experiment_id"])
    op.create_table(
        "matches",
        sa.Column("experiment_id", sa.Integer(), primary_key=True),
        sa.Column("unit", ID, primary_key=True),
        sa.Column("digest", ID, primary_key=True),
        sa.Column("decided_at", sa.Double(), nullable=False),
        sa.Column("slot", sa.Integer()),
    )
    op.create_index("matches_by_time", "matches", ["decided_at", "experiment_id"])


def _index_where(present: str, name: str, columns: list[str], unique: bool) -> None:
    where = sa.text(f"{present} IS NOT NULL")
    op.create_index(name, "decisions", columns, unique=unique, sqlite_where=where, postgresql_where=where)
