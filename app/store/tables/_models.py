"""What the workers store."""

from sqlalchemy import (
    BigInteger,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    Table,
)

from app.store.tables._columns import metadata, part_of, required

versions = Table(
    "versions",
    metadata,
    part_of("experiment", True),
    Column("version", BigInteger, primary_key=True),
    required("learned", BigInteger),
    required("created_at", Double),
)

# A row belongs to every version from its own up to, but not including, `replaced_by`.
models = Table(
    "models",
    metadata,
    part_of("arm", True),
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
    part_of("arm", True),
    required("experiment_id", Integer),
    required("serial", BigInteger),
    required("epoch", BigInteger),
    required("body", LargeBinary),
    Index("cross_validations_by_experiment", "experiment_id"),
)

amendments = Table(
    "amendments",
    metadata,
    part_of("arm", True),
    Column("epoch", BigInteger, primary_key=True),
    required("body", LargeBinary),
)

sketches = Table("sketches", metadata, part_of("arm", True), required("body", LargeBinary))
