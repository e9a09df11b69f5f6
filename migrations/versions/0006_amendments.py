"""The corrections and erasures that no fit has taken up yet."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "amendments",
        sa.Column("arm_id", sa.Integer(), sa.ForeignKey("arms.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("epoch", sa.BigInteger(), primary_key=True),
        sa.Column("body", sa.LargeBinary(), nullable=False),
    )
