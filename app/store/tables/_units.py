"""What is kept by unit beside the log."""

from sqlalchemy import (
    BigInteger,
    Column,
    Double,
    Index,
    Integer,
    Table,
)

from app.store.tables._columns import ID, metadata, metric, required

# One for each unit and metric that has a live sample. The fields are those of `Account`.
accounts = Table(
    "accounts",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("unit", ID, primary_key=True),
    required("load", Double),
    *(required(name, BigInteger) for name in ("at", "comparison", "last", "last_drawn")),
    metric(),
    Index("accounts_by_sample", "last", "experiment_id"),
)

# The same for its imported samples, as of the end of each load that has some. The newest shown one counts.
load_accounts = Table(
    "load_accounts",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("unit", ID, primary_key=True),
    Column("load_id", Integer, primary_key=True),
    required("load", Double),
    required("at", BigInteger),
    metric(),
)

# Where each reward by unit went, under a digest of its id, so that a retry goes there too. Without a
# slot it went nowhere, and the time is that of its arrival.
matches = Table(
    "matches",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("unit", ID, primary_key=True),
    Column("digest", ID, primary_key=True),
    required("decided_at", Double),
    Column("slot", Integer),
    Index("matches_by_time", "decided_at", "experiment_id"),
)
