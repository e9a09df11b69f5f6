"""Outcomes belong to a metric, and come as events; a deferred decision knows when it was shown."""

import json

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

_ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    _list_metrics()
    _log_events()
    _order_by_showing()


def _list_metrics() -> None:
    owner = sa.ForeignKey("experiments.id", ondelete="CASCADE")
    metrics = op.create_table(
        "metrics",
        sa.Column("experiment_id", sa.Integer(), owner, primary_key=True),
        sa.Column("number", sa.Integer(), primary_key=True),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("family", sa.Text(), nullable=False),
    )
    connection = op.get_bind()
    for id in connection.scalars(sa.text("SELECT id FROM experiments")).all():
        body = connection.scalar(sa.text("SELECT body FROM specs WHERE experiment_id = :id"), {"id": id})
        family = json.loads(body).get("family", "linear")
        connection.execute(metrics.insert().values(experiment_id=id, number=0, name="reward", family=family))


def _log_events() -> None:
    op.create_table(
        "events",
        sa.Column("decision_id", _ID, primary_key=True),
        sa.Column("metric", sa.Integer(), primary_key=True),
        sa.Column("serial", sa.Integer(), primary_key=True),
        sa.Column("reward", sa.Double(), nullable=False),
        sa.Column("reward_id", sa.Text()),
        sa.Column("correction", sa.Boolean(), nullable=False),
        sa.Column("previous", sa.Double()),
        sa.Column("earned_at", sa.Double(), nullable=False),
        sa.Column("author", sa.Text()),
        sa.Column("reason", sa.Text()),
    )
    op.execute(
        "INSERT INTO events SELECT decision_id, 0, serial, reward, reward_id, correction, previous, "
        "created_at, author, reason FROM rewards"
    )
    op.drop_table("rewards")
    op.create_table(
        "unsettled",
        sa.Column("experiment_id", sa.Integer(), primary_key=True),
        sa.Column("decision_id", _ID, primary_key=True),
        sa.Column("metric", sa.Integer(), primary_key=True),
        sa.Column("earned_at", sa.Double(), nullable=False),
        sa.Column("place", sa.Integer(), nullable=False),
        sa.Column("reward", sa.Double(), nullable=False),
        sa.Column("reward_id", sa.Text()),
    )


def _order_by_showing() -> None:
    op.add_column("decisions", sa.Column("shown_at", sa.Double()))
    op.drop_index("shown_by_unit", "decisions", if_exists=True)
    shown = sa.text("unit IS NOT NULL AND model_version IS NOT NULL AND deferred IS NOT TRUE")
    columns = ("unit", sa.text("coalesce(shown_at, created_at)"))
    op.create_index("shown_by_unit", "decisions", columns, sqlite_where=shown, postgresql_where=shown)
