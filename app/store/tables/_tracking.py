"""What is kept of tracked events, besides their values. Ids and keys are digests, as units are."""

from sqlalchemy import BigInteger, Boolean, Column, Double, Index, Integer, Table

from app.store.tables._columns import ID, metadata, part_of, required

# The ids that were merged. One person's share their `home`, which is one of them.
aliases = Table(
    "aliases",
    metadata,
    Column("experiment_id", Integer, primary_key=True),
    Column("unit", ID, primary_key=True),
    required("home", ID),
    required("is_user", Boolean),
    required("active_at", Double),  # Of the merge, or of a later decision.
    Index("aliases_by_home", "home", "experiment_id"),
    Index("aliases_by_time", "active_at", "experiment_id"),
)

# The decision that got the first event with a key, such as an order's number.
event_keys = Table(
    "event_keys",
    metadata,
    Column("digest", ID, primary_key=True),
    Column("experiment_id", Integer, primary_key=True),
    required("decision_id", ID),
    Index("event_keys_by_decision", "decision_id"),
)

# Those that came before the event which they follow.
early_events = Table(
    "early_events",
    metadata,
    part_of("experiment", True),
    Column("digest", ID, primary_key=True),
    Column("metric", ID, primary_key=True),
    Column("reward_id", ID, primary_key=True),
    required("reward", Double),
    required("earned_at", Double),
    required("arrived_at", Double),
    Column("unit", ID),
)

event_names = Table(
    "event_names",
    metadata,
    part_of("experiment", True),
    Column("name", ID, primary_key=True),
    required("events", BigInteger),
    required("day", Integer),  # The last on which it was seen.
)
