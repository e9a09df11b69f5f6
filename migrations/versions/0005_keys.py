"""Stored keys, who made each change and correction, and the secret of the reward links."""

import secrets

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "api_keys",
        sa.Column("name", sa.Text(), primary_key=True),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
    )
    for table in ("changes", "rewards"):
        op.add_column(table, sa.Column("author", sa.Text()))
        op.add_column(table, sa.Column("reason", sa.Text()))
    op.add_column("deployment", sa.Column("link_secret", sa.LargeBinary()))
    op.get_bind().execute(
        sa.text("UPDATE deployment SET link_secret = :secret"), {"secret": secrets.token_bytes(64)}
    )
