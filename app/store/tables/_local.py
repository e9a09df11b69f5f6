"""What is kept for the clients that decide in their own process."""

from sqlalchemy import BigInteger, Column, Double, Index, LargeBinary, Table

from app.store.tables._columns import ID, metadata, part_of, required

clients = Table(
    "clients",
    metadata,
    part_of("experiment", True),
    Column("id", ID, primary_key=True),
    required("seen_at", Double),
    required("behind_seconds", Double),
    required("dropped", BigInteger),
)

# Feedback whose decision a client may have yet to upload.
overtaking = Table(
    "overtaking",
    metadata,
    part_of("experiment", True),
    Column("subject", ID, primary_key=True),  # A decision's id, or a unit's digest.
    Column("digest", ID, primary_key=True),
    required("earned_at", Double),
    Column("went_to", ID),
    required("body", LargeBinary),
    Index("overtaking_by_time", "earned_at", "experiment_id"),
)
