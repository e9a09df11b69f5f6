"""Running totals."""

from sqlalchemy import (
    BigInteger,
    Column,
    Double,
    ForeignKeyConstraint,
    Integer,
    LargeBinary,
    Table,
    Text,
)

from app.store.tables._columns import ID, counter, metadata, metric, part_of, required

warnings = Table(
    "warnings",
    metadata,
    part_of("experiment", True),
    Column("digest", ID, primary_key=True),
    Column("hour", Integer, primary_key=True),
    Column("shard", Integer, primary_key=True),
    required("code", Text),
    required("name", Text),
    required("decision_id", ID),
    required("requests", BigInteger),
)

# Running totals, so that nothing scans the log. 0 stands for no experiment, or for no arm.
tallies = Table(
    "tallies",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("arm_id", Integer, primary_key=True),
    Column("name", ID, primary_key=True),
    Column("shard", Integer, primary_key=True),
    required("value", Double),
)

# Totals of rewards, which are exact, and change only under the experiment's lock. They are an arm's,
# with `arm` empty unless it is not registered; or for no arm, the lift's.
sums = Table(
    "sums",
    metadata,
    part_of("experiment", True),
    Column("arm", ID, primary_key=True),
    Column("arm_id", Integer, primary_key=True),
    required("body", LargeBinary),
    metric(),
)

# The counts for each arm that is not registered, until it has been idle for long.
open_arms = Table(
    "open_arms",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("name", ID, primary_key=True),
    Column("shard", Integer, primary_key=True),
    *(required(name, Double) for name in ("decisions", "samples", "rewards")),
    Column("given", Double, nullable=False, server_default="0"),
    required("seen_at", Double),
)

snapshots = Table(
    "snapshots",
    metadata,
    part_of("experiment", True),
    Column("second", BigInteger, primary_key=True),
    required("period", Integer),
    required("body", LargeBinary),
    counter("clock"),  # The lift's totals below hold the samples up to this number.
    Column("lift", LargeBinary),
    Column("ended", BigInteger),  # The comparison that they are of, once another has begun.
)

# The comparisons that have ended. Their totals stay in `sums`.
results = Table(
    "results",
    metadata,
    part_of("experiment", True),
    Column("comparison", BigInteger, primary_key=True),
    required("body", LargeBinary),
)

# The same two for each further metric.
metric_points = Table(
    "metric_points",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("second", BigInteger, primary_key=True),
    Column("metric", Integer, primary_key=True),
    required("clock", BigInteger),
    required("lift", LargeBinary),
    ForeignKeyConstraint(["experiment_id", "second"], list(snapshots.primary_key), ondelete="CASCADE"),
)
