"""The decision log, its imports, and what its erasures leave."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    CheckConstraint,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    Table,
    Text,
    text,
)

from app.store.tables._columns import ID, counter, metadata, metric, only_with, part_of, required

# The log's tables have no foreign keys, whose check per row would halve the rate of
# writing. Writers hold a lock on the experiment's row instead, and `deletions` finishes a deletion.
decisions = Table(
    "decisions",
    metadata,
    Column("id", ID, primary_key=True),
    required("experiment_id", Integer),
    required("arm_id", Integer),
    required("mode", Text),
    Column("probability", Double),
    required("value", Double),
    Column("model_version", BigInteger),
    required("imported", Boolean),
    required("created_at", Double),
    Column("closes_at", Double),
    Column("eligible", LargeBinary),
    required("covariates", LargeBinary),
    Column("arm", Text),  # The name of one that is not registered.
    Column("features", ID),  # The arm's; and below, the candidates. Both are digests of `contents`.
    Column("candidates", ID),
    Column("deferred", Boolean),  # True until the arm is shown.
    Column("details", LargeBinary),
    Column("load_id", Integer),
    Column("unit", ID),  # A keyed digest.
    Column("follows", Double),  # Of a sticky one: the time of its unit's decision before it, or 0.
    Column("shown_at", Double),  # Of one that was deferred.
    Column("explanation", LargeBinary),  # Under `audit`, in the first slot of its request.
    Index("decisions_by_load", "load_id", **only_with("load_id")),
    Index("decisions_by_unit", "unit", "created_at", **only_with("unit")),
    # Those that can take a reward by unit, however many others the unit has.
    Index(
        "shown_by_unit",
        "unit",
        text("coalesce(shown_at, created_at)"),
        **only_with("unit", "model_version IS NOT NULL", "deferred IS NOT TRUE"),
    ),
    # Of two processes that each find a unit without a standing decision, only one can make it.
    Index("one_standing_decision", "unit", "experiment_id", "follows", unique=True, **only_with("follows")),
    Index("decisions_by_time", "experiment_id", "created_at"),
    CheckConstraint("probability > 0 AND probability <= 1", name="probability_is_one"),
)

# W. The rows with `random` set are R. A sample without a number still waits for its window.
samples = Table(
    "samples",
    metadata,
    Column("decision_id", ID, primary_key=True),
    required("arm_id", Integer),
    Column("number", BigInteger),
    required("reward", Double),
    required("random", Boolean),
    required("defaulted", Boolean),
    Column("arm", Text),  # As in `decisions`, for the arm that was given.
    Column("features", ID),
    Column("learned_at", Double),
    Column("surplus", Boolean),  # It was over its unit's quota, and is neither fitted nor compared.
    metric(),
    Column("closes_at", Double),  # Of a further metric's window. The reward's is in `decisions`.
    Index("samples_by_number", "arm_id", "number", "metric", unique=True),
)

windows = Table(
    "windows",
    metadata,
    Column("decision_id", ID, primary_key=True),
    required("experiment_id", Integer),
    required("closes_at", Double),
    required("default_reward", Double),
    metric(),
    Index("windows_by_close", "experiment_id", "closes_at"),
)

# What was said of a decision's outcome. A row never changes. Two writers that each take theirs for the
# next one collide in `serial`, which is what lets a first reward in without a lock.
events = Table(
    "events",
    metadata,
    Column("decision_id", ID, primary_key=True),
    metric(),
    Column("serial", Integer, primary_key=True),
    required("reward", Double),
    Column("reward_id", Text),
    required("correction", Boolean),
    Column("previous", Double),
    required("earned_at", Double),
    Column("author", Text),  # Of a correction: the name of its key, and why.
    Column("reason", Text),
)

# The first rewards that no sample or total holds yet. `place` orders those of one moment.
unsettled = Table(
    "unsettled",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("decision_id", ID, primary_key=True),
    Column("metric", Integer, primary_key=True),
    required("earned_at", Double),
    required("place", Integer),
    required("reward", Double),
    Column("reward_id", Text),
)

# The reward has the number 0. A family never changes, so the database can check a value against it.
# A metric that is removed keeps its row and its samples. The counters are as in `experiments`, which has
# the reward's.
metrics = Table(
    "metrics",
    metadata,
    part_of("experiment", True),
    Column("number", Integer, primary_key=True),
    required("name", Text),
    required("family", Text),  # Or "ratio".
    Column("since", Double, nullable=False, server_default="0"),  # Earlier decisions are not compared.
    *map(counter, ("clock", "learned", "hidden", "surplus", "repeats")),
)

# Lists of candidates, arms' features and the large covariates of slots, each kept once under its digest.
contents = Table(
    "contents",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("digest", ID, primary_key=True),
    required("uses", BigInteger),
    required("used_at", Double),
    required("body", LargeBinary),
)

# The forms in which each covariate has come, and the decision in which each first did.
vocabulary = Table(
    "vocabulary",
    metadata,
    part_of("experiment", True),
    Column("digest", ID, primary_key=True),
    required("name", Text),
    required("form", Text),
    required("decision_id", ID),
)

erased_slots = Table(
    "erased_slots",
    metadata,
    Column("digest", ID, primary_key=True),
    required("erased_at", Double),
    Index("erased_slots_by_time", "erased_at"),
)

tombstones = Table(
    "tombstones",
    metadata,
    part_of("experiment", True),
    Column("digest", ID, primary_key=True),
    required("erased_at", Double),
)

# One for each import. Its decisions are hidden from all readers unless it is "tidying" or "done".
loads = Table(
    "loads",
    metadata,
    Column("id", Integer, primary_key=True),
    part_of("experiment"),
    required("state", Text),
    counter("progress"),
    required("touched_at", Double),
    required("body", LargeBinary),
    sqlite_autoincrement=True,
)

# Short hashes of the rows of an import's file, by which its later versions are recognised.
load_hashes = Table("load_hashes", metadata, part_of("load", True), required("body", LargeBinary))

# Which decisions were made, changed or erased after each run of an incremental export. A run's own row has
# an empty id. Nothing is written for an experiment that has no such export.
journal = Table(
    "journal",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("run", BigInteger, primary_key=True),
    Column("decision_id", ID, primary_key=True),
)
