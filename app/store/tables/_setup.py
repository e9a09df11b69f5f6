"""Experiments and their arms, and the deployment."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Integer,
    LargeBinary,
    Table,
    Text,
    UniqueConstraint,
)

from app.store.tables._columns import counter, metadata, part_of, required

# Ids are never reused, so work begun on a deleted experiment cannot land in its namesake.
experiments = Table(
    "experiments",
    metadata,
    Column("id", Integer, primary_key=True),
    required("uid", Text),
    Column("name", Text, nullable=False, unique=True),
    required("spec_digest", Text),  # Of its row in `specs`.
    counter("revision"),  # Rises when every API process must reload before it decides again.
    counter("clock"),  # The last sample's number. The row stays locked until that sample commits.
    counter("learned"),  # How many of the numbered samples the models have seen.
    counter("version"),
    Column("pinned_version", BigInteger),
    counter("validations"),
    counter("features"),
    Column("vector_length", Integer),
    required("created_at", Double),
    counter("hidden"),  # How many of the numbers belong to imports that are unfinished, or were replaced.
    counter("comparison"),  # Rises when the lift begins anew, and below is when the old rule last changed.
    Column("rule_changed_at", Double),
    counter("oldest_version"),  # Earlier ones were fitted on what was erased, and stay only while pinned.
    # The keys of its units' digests, with spaces between. The first makes new ones; imports bring the others.
    Column("unit_keys", Text, nullable=False, server_default=""),
    counter("surplus"),  # How many of the other numbers went to samples that were over their unit's quota.
    counter("repeats"),  # See `Ledger`.
    Column("watched", Text),  # See `setup/watched.py`.
    Column("has_clients", Boolean),  # Since the first snapshot was fetched.
    Column("compared_since", Double),  # When the present comparison began, unless it is the first.
    Column("export_run", BigInteger),  # The latest of an incremental export. See `journal`.
    sqlite_autoincrement=True,
)

# An experiment's options can take megabytes, and its own row is read and written for every reward.
specs = Table("specs", metadata, part_of("experiment", True), required("body", Text))

# Each experiment also has a row with the empty name. Its fits count all samples, their models are the
# shared ones, and what belongs to an arm that was never registered is filed under it.
arms = Table(
    "arms",
    metadata,
    Column("id", Integer, primary_key=True),
    part_of("experiment"),
    required("name", Text),
    counter("joined_at"),
    UniqueConstraint("experiment_id", "name"),
    sqlite_autoincrement=True,
)

deletions = Table(
    "deletions", metadata, Column("experiment_id", Integer, primary_key=True, autoincrement=False)
)

changes = Table(
    "changes",
    metadata,
    part_of("experiment", True),
    Column("serial", BigInteger, primary_key=True),
    required("created_at", Double),
    required("role", Text),
    required("body", LargeBinary),
    Column("author", Text),
    Column("reason", Text),
)

workers = Table(
    "workers",
    metadata,
    Column("name", Text, primary_key=True),
    required("seen_at", Double),
    Column("arm_id", Integer),  # The one whose heavy work it is doing.
)

# One row. Its uid tells this store's queues from those of another that uses the same Redis.
deployment = Table(
    "deployment",
    metadata,
    Column("uid", Text, primary_key=True),
    Column("link_secret", LargeBinary),
    Column("is_closed", Boolean, nullable=False, server_default="0"),  # From its first key on.
)

api_keys = Table(
    "api_keys",
    metadata,
    Column("name", Text, primary_key=True),
    required("digest", LargeBinary),
    required("created_at", Double),
    required("body", LargeBinary),
)
