"""The schema. Times are seconds since the epoch; a change here needs a migration."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    CheckConstraint,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

metadata = MetaData()

# Byte order is far cheaper to compare than a locale's.
_ID = Text().with_variant(Text(collation="C"), "postgresql")


def _required(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


def _counter(name: str, key: str | None = None) -> Column[int]:
    return Column(name, BigInteger, key=key, nullable=False, server_default="0")


def _part_of(owner: str, primary_key: bool = False) -> Column[int]:
    target = ForeignKey(f"{owner}s.id", ondelete="CASCADE")
    return Column(f"{owner}_id", Integer, target, nullable=False, primary_key=primary_key)


# Ids are never reused, so work begun on a deleted experiment cannot land in its namesake.
experiments = Table(
    "experiments",
    metadata,
    Column("id", Integer, primary_key=True),
    _required("uid", Text),
    Column("name", Text, nullable=False, unique=True),
    _required("spec", Text),
    _counter("revision"),  # Rises when every API process must reload before it decides again.
    _counter("clock"),  # The last sample's number. The row stays locked until that sample commits.
    _counter("learned"),  # How many of the numbered samples the models have seen.
    _counter("version"),
    Column("pinned_version", BigInteger),
    _counter("surveys", key="validations"),
    _counter("features"),
    Column("vector_length", Integer),
    _required("created_at", Double),
    sqlite_autoincrement=True,
)

arms = Table(
    "arms",
    metadata,
    Column("id", Integer, primary_key=True),
    _part_of("experiment"),
    _required("name", Text),
    _counter("joined_at"),
    _counter("samples"),  # |W|, and below |R|, as stored.
    _counter("random_samples"),
    _counter("numbered"),  # As `samples`, but erasure does not lower it.
    _counter("last_sample"),
    Column("stale_since", Double),
    _counter("epoch"),  # Rises when what workers hold in memory is no longer valid.
    Column("erased", Boolean, nullable=False, server_default="0"),
    _counter("wanted"),  # Rises to ask for a refit even without new samples.
    _counter("served"),
    _counter("fitted_numbered"),
    _counter("fitted_surveys", key="fitted_validations"),
    _counter("fitted_clock"),
    Column("fitted_at", Double),
    Column("error", Text),
    _counter("failed"),  # The `wanted` that the last failed fit tried to serve.
    UniqueConstraint("experiment_id", "name"),
    sqlite_autoincrement=True,
)

# The log's three tables have no foreign keys, whose check per row would halve the rate of
# writing. Writers hold a lock on the experiment's row instead, and `deletions` finishes a deletion.
decisions = Table(
    "decisions",
    metadata,
    Column("id", _ID, primary_key=True),
    _required("experiment_id", Integer),
    _required("arm_id", Integer),
    _required("mode", Text),
    Column("probability", Double),
    _required("weight", Double),
    _required("value", Double),
    Column("model_version", BigInteger),
    _required("imported", Boolean),
    _required("created_at", Double),
    Column("closes_at", Double),
    Column("eligible", LargeBinary),
    _required("covariates", LargeBinary),
    Index("decisions_by_time", "experiment_id", "created_at"),
    CheckConstraint("probability > 0 AND probability <= 1", name="probability_is_one"),
)

# W. The rows with `random` set are R. A sample without a number still waits for its window.
samples = Table(
    "samples",
    metadata,
    Column("decision_id", _ID, primary_key=True),
    _required("arm_id", Integer),
    Column("number", BigInteger),
    _required("reward", Double),
    _required("random", Boolean),
    _required("defaulted", Boolean),
    Index("samples_by_number", "arm_id", "number", unique=True),
)

windows = Table(
    "windows",
    metadata,
    Column("decision_id", _ID, primary_key=True),
    _required("experiment_id", Integer),
    _required("closes_at", Double),
    _required("default_reward", Double),
    Index("windows_by_close", "experiment_id", "closes_at"),
)

deletions = Table("graves", metadata, Column("experiment_id", Integer, primary_key=True, autoincrement=False))

imports = Table("imports", metadata, _part_of("experiment", True), Column("digest", Text, primary_key=True))

versions = Table(
    "versions",
    metadata,
    _part_of("experiment", True),
    Column("version", BigInteger, primary_key=True),
    _required("learned", BigInteger),
    _required("created_at", Double),
)

# A row belongs to every version from its own up to, but not including, `replaced_by`.
models = Table(
    "models",
    metadata,
    _part_of("arm", True),
    Column("version", BigInteger, primary_key=True),
    _required("experiment_id", Integer),
    Column("replaced_by", BigInteger),
    _required("created_at", Double),
    _required("body", LargeBinary),
    Index("models_by_version", "experiment_id", "version"),
)

cross_validations = Table(
    "surveys",
    metadata,
    _part_of("arm", True),
    _required("experiment_id", Integer),
    _required("serial", BigInteger),
    _required("size", BigInteger),
    _required("body", LargeBinary),
    Index("surveys_by_experiment", "experiment_id"),
)

sketches = Table("sketches", metadata, _part_of("arm", True), _required("body", LargeBinary))

# Running totals, so that nothing scans the log. 0 stands for no experiment, or for no arm.
tallies = Table(
    "tallies",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("arm_id", Integer, primary_key=True),
    Column("name", _ID, primary_key=True),
    Column("shard", Integer, primary_key=True),
    _required("value", Double),
)

snapshots = Table(
    "snapshots",
    metadata,
    _part_of("experiment", True),
    Column("second", BigInteger, primary_key=True),
    _required("period", Integer),
    _required("body", LargeBinary),
)

workers = Table("workers", metadata, Column("name", Text, primary_key=True), _required("seen_at", Double))
