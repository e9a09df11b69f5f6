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
    text,
)

metadata = MetaData()

# Byte order is far cheaper to compare than a locale's.
_ID = Text().with_variant(Text(collation="C"), "postgresql")


def _only_with(column: str, *conditions: str) -> dict[str, Any]:
    """The arguments of an index that other rows do not pay for."""
    where = text(" AND ".join((f"{column} IS NOT NULL", *conditions)))
    return dict.fromkeys(("sqlite_where", "postgresql_where"), where)


def _required(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


def _counter(name: str) -> Column[int]:
    return Column(name, BigInteger, nullable=False, server_default="0")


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
    _required("spec_digest", Text),  # Of its row in `specs`.
    _counter("revision"),  # Rises when every API process must reload before it decides again.
    _counter("clock"),  # The last sample's number. The row stays locked until that sample commits.
    _counter("learned"),  # How many of the numbered samples the models have seen.
    _counter("version"),
    Column("pinned_version", BigInteger),
    _counter("validations"),
    _counter("features"),
    Column("vector_length", Integer),
    _required("created_at", Double),
    _counter("hidden"),  # How many of the numbers belong to imports that are unfinished, or were replaced.
    _counter("comparison"),  # Rises when the lift begins anew, and below is when the old rule last changed.
    Column("rule_changed_at", Double),
    _counter("oldest_version"),  # Earlier ones were fitted on what was erased, and stay only while pinned.
    # The keys of its units' digests, with spaces between. The first makes new ones; imports bring the others.
    Column("unit_keys", Text, nullable=False, server_default=""),
    _counter("surplus"),  # How many of the other numbers went to samples that were over their unit's quota.
    _counter("repeats"),  # See `Ledger`.
    sqlite_autoincrement=True,
)

# An experiment's options can take megabytes, and its own row is read and written for every reward.
specs = Table("specs", metadata, _part_of("experiment", True), _required("body", Text))

# Each experiment also has a row with the empty name. It counts all samples, its model is the shared
# one, and what belongs to an arm that was never registered is filed under it.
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
    _counter("epoch"),  # Rises when samples change that workers may hold in memory.
    Column("erased", Boolean, nullable=False, server_default="0"),
    _counter("wanted"),  # Rises to ask for a refit even without new samples.
    _counter("served"),
    _counter("fitted_numbered"),
    _counter("fitted_validations"),
    _counter("fitted_clock"),
    Column("fitted_at", Double),
    Column("error", Text),
    _counter("failed"),  # The `wanted` that the last failed fit tried to serve.
    _counter("exact"),  # The last `wanted` that asked for a model that depends on the samples alone.
    # The version of the shared model that it was fitted to in that way. See also `experiments.INEXACT`.
    _counter("fitted_shared"),
    _counter("unreadable"),  # Values in its samples that the present types cannot read.
    _counter("surplus"),  # Those of its samples that were over their unit's quota.
    UniqueConstraint("experiment_id", "name"),
    sqlite_autoincrement=True,
)

# The log's tables have no foreign keys, whose check per row would halve the rate of
# writing. Writers hold a lock on the experiment's row instead, and `deletions` finishes a deletion.
decisions = Table(
    "decisions",
    metadata,
    Column("id", _ID, primary_key=True),
    _required("experiment_id", Integer),
    _required("arm_id", Integer),
    _required("mode", Text),
    Column("probability", Double),
    _required("value", Double),
    Column("model_version", BigInteger),
    _required("imported", Boolean),
    _required("created_at", Double),
    Column("closes_at", Double),
    Column("eligible", LargeBinary),
    _required("covariates", LargeBinary),
    Column("arm", Text),  # The name of one that is not registered.
    Column("features", _ID),  # The arm's; and below, the candidates. Both are digests of `contents`.
    Column("candidates", _ID),
    Column("deferred", Boolean),  # True until the arm is shown.
    Column("details", LargeBinary),
    Column("load_id", Integer),
    Column("unit", _ID),  # A keyed digest.
    Column("follows", Double),  # Of a sticky one: the time of its unit's decision before it, or 0.
    Index("decisions_by_load", "load_id", **_only_with("load_id")),
    Index("decisions_by_unit", "unit", "created_at", **_only_with("unit")),
    # Those that can take a reward by unit, however many others the unit has.
    Index(
        "shown_by_unit",
        "unit",
        "created_at",
        **_only_with("unit", "model_version IS NOT NULL", "deferred IS NOT TRUE"),
    ),
    # Of two processes that each find a unit without a standing decision, only one can make it.
    Index("one_standing_decision", "unit", "experiment_id", "follows", unique=True, **_only_with("follows")),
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
    Column("arm", Text),  # As in `decisions`, for the arm that was given.
    Column("features", _ID),
    Column("learned_at", Double),
    Column("surplus", Boolean),  # It was over its unit's quota, and is neither fitted nor compared.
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

# Only for decisions that take several rewards, or were corrected.
rewards = Table(
    "rewards",
    metadata,
    Column("decision_id", _ID, primary_key=True),
    Column("serial", Integer, primary_key=True),
    _required("reward", Double),
    Column("reward_id", Text),
    _required("correction", Boolean),
    Column("previous", Double),
    _required("created_at", Double),
    Column("author", Text),  # Of a correction: the name of its key, and why.
    Column("reason", Text),
)

# One for each unit that has a live sample. The fields are those of `Account`.
accounts = Table(
    "accounts",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("unit", _ID, primary_key=True),
    _required("load", Double),
    *(_required(name, BigInteger) for name in ("at", "comparison", "last", "last_drawn")),
    Index("accounts_by_sample", "last", "experiment_id"),
)

# The same for its imported samples, as of the end of each load that has some. The newest shown one counts.
load_accounts = Table(
    "load_accounts",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("unit", _ID, primary_key=True),
    Column("load_id", Integer, primary_key=True),
    _required("load", Double),
    _required("at", BigInteger),
)

# Where each reward by unit went, under a digest of its id, so that a retry goes there too. Without a
# slot it went nowhere, and the time is that of its arrival.
matches = Table(
    "matches",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("unit", _ID, primary_key=True),
    Column("digest", _ID, primary_key=True),
    _required("decided_at", Double),
    Column("slot", Integer),
    Index("matches_by_time", "decided_at", "experiment_id"),
)

# Lists of candidates, arms' features and the large covariates of slots, each kept once under its digest.
contents = Table(
    "contents",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("digest", _ID, primary_key=True),
    _required("uses", BigInteger),
    _required("used_at", Double),
    _required("body", LargeBinary),
)

# The forms in which each covariate has come, and the decision in which each first did.
vocabulary = Table(
    "vocabulary",
    metadata,
    _part_of("experiment", True),
    Column("digest", _ID, primary_key=True),
    _required("name", Text),
    _required("form", Text),
    _required("decision_id", _ID),
)

warnings = Table(
    "warnings",
    metadata,
    _part_of("experiment", True),
    Column("digest", _ID, primary_key=True),
    Column("hour", Integer, primary_key=True),
    Column("shard", Integer, primary_key=True),
    _required("code", Text),
    _required("name", Text),
    _required("decision_id", _ID),
    _required("requests", BigInteger),
)

erased_slots = Table(
    "erased_slots",
    metadata,
    Column("digest", _ID, primary_key=True),
    _required("erased_at", Double),
    Index("erased_slots_by_time", "erased_at"),
)

tombstones = Table(
    "tombstones",
    metadata,
    _part_of("experiment", True),
    Column("digest", _ID, primary_key=True),
    _required("erased_at", Double),
)

deletions = Table(
    "deletions", metadata, Column("experiment_id", Integer, primary_key=True, autoincrement=False)
)

changes = Table(
    "changes",
    metadata,
    _part_of("experiment", True),
    Column("serial", BigInteger, primary_key=True),
    _required("created_at", Double),
    _required("role", Text),
    _required("body", LargeBinary),
    Column("author", Text),
    Column("reason", Text),
)

# One for each import. Its decisions are hidden from all readers unless it is "tidying" or "done".
loads = Table(
    "loads",
    metadata,
    Column("id", Integer, primary_key=True),
    _part_of("experiment"),
    _required("state", Text),
    _counter("progress"),
    _required("touched_at", Double),
    _required("body", LargeBinary),
    sqlite_autoincrement=True,
)

# Short hashes of the rows of an import's file, by which its later versions are recognised.
load_hashes = Table("load_hashes", metadata, _part_of("load", True), _required("body", LargeBinary))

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
    "cross_validations",
    metadata,
    _part_of("arm", True),
    _required("experiment_id", Integer),
    _required("serial", BigInteger),
    _required("epoch", BigInteger),
    _required("body", LargeBinary),
    Index("cross_validations_by_experiment", "experiment_id"),
)

amendments = Table(
    "amendments",
    metadata,
    _part_of("arm", True),
    Column("epoch", BigInteger, primary_key=True),
    _required("body", LargeBinary),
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

# Totals of rewards, which are exact, and change only under the experiment's lock. They are an arm's,
# with `arm` empty unless it is not registered; or for no arm, the lift's.
sums = Table(
    "sums",
    metadata,
    _part_of("experiment", True),
    Column("arm", _ID, primary_key=True),
    Column("arm_id", Integer, primary_key=True),
    _required("body", LargeBinary),
)

# The counts for each arm that is not registered, until it has been idle for long.
open_arms = Table(
    "open_arms",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("name", _ID, primary_key=True),
    Column("shard", Integer, primary_key=True),
    *(_required(name, Double) for name in ("decisions", "samples", "rewards")),
    Column("given", Double, nullable=False, server_default="0"),
    _required("seen_at", Double),
)

snapshots = Table(
    "snapshots",
    metadata,
    _part_of("experiment", True),
    Column("second", BigInteger, primary_key=True),
    _required("period", Integer),
    _required("body", LargeBinary),
    _counter("clock"),  # The lift's totals below hold the samples up to this number.
    Column("lift", LargeBinary),
)

workers = Table(
    "workers",
    metadata,
    Column("name", Text, primary_key=True),
    _required("seen_at", Double),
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
    _required("digest", LargeBinary),
    _required("created_at", Double),
    _required("body", LargeBinary),
)
