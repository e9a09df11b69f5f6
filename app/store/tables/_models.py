"""What the workers store."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKeyConstraint,
    Index,
    Integer,
    LargeBinary,
    Table,
    Text,
)
from sqlalchemy.schema import SchemaItem

from app.store.tables._columns import counter, metadata, metric, part_of, required

# One for each arm and metric.
fits = Table(
    "fits",
    metadata,
    part_of("arm", True),
    Column("metric", Integer, primary_key=True),
    counter("samples"),  # |W|, and below |R|, as stored.
    counter("random_samples"),
    counter("numbered"),  # As `samples`, but erasure does not lower it.
    counter("last_sample"),
    Column("stale_since", Double),
    counter("epoch"),  # Rises when samples change that workers may hold in memory.
    Column("erased", Boolean, nullable=False, server_default="0"),
    counter("wanted"),  # Rises to ask for a refit even without new samples.
    counter("served"),
    counter("fitted_numbered"),
    counter("fitted_validations"),
    counter("fitted_clock"),
    Column("fitted_at", Double),
    Column("error", Text),
    counter("failed"),  # The `wanted` that the last failed fit tried to serve.
    counter("exact"),  # The last `wanted` that asked for a model that depends on the samples alone.
    # The version of the shared model that it was fitted to in that way. See also `fits.INEXACT`.
    counter("fitted_shared"),
    counter("unreadable"),  # Values in its samples that the present types cannot read.
    counter("surplus"),  # Those of its samples that were over their unit's quota.
)


def _of_fit() -> tuple[SchemaItem, ...]:
    owner = ForeignKeyConstraint(["arm_id", "metric"], [fits.c.arm_id, fits.c.metric], ondelete="CASCADE")
    return Column("arm_id", Integer, primary_key=True), metric(), owner


versions = Table(
    "versions",
    metadata,
    part_of("experiment", True),
    Column("version", BigInteger, primary_key=True),
    required("learned", BigInteger),
    required("created_at", Double),
)

# The guardrails' prices. A row belongs to every version from its own up to the next row's.
prices = Table(
    "prices",
    metadata,
    part_of("experiment", True),
    Column("version", BigInteger, primary_key=True),
    required("body", LargeBinary),
)

# A row belongs to every version from its own up to, but not including, `replaced_by`.
models = Table(
    "models",
    metadata,
    *_of_fit(),
    Column("version", BigInteger, primary_key=True),
    required("experiment_id", Integer),
    Column("replaced_by", BigInteger),
    required("created_at", Double),
    required("body", LargeBinary),
    Index("models_by_version", "experiment_id", "version"),
)

cross_validations = Table(
    "cross_validations",
    metadata,
    *_of_fit(),
    required("experiment_id", Integer),
    required("serial", BigInteger),
    required("epoch", BigInteger),
    required("body", LargeBinary),
    Index("cross_validations_by_experiment", "experiment_id"),
)

amendments = Table(
    "amendments",
    metadata,
    *_of_fit(),
    Column("epoch", BigInteger, primary_key=True),
    required("body", LargeBinary),
)

# Of the names of the covariates in a fit's samples.
sketches = Table("sketches", metadata, *_of_fit(), required("body", LargeBinary))
