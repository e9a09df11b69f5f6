"""The schema. Times are seconds since the epoch; a change here needs a migration."""

from app.store.tables._columns import metadata
from app.store.tables._local import clients, overtaking
from app.store.tables._log import (
    contents,
    decisions,
    erased_slots,
    events,
    load_hashes,
    loads,
    metrics,
    samples,
    tombstones,
    unsettled,
    vocabulary,
    windows,
)
from app.store.tables._models import amendments, cross_validations, fits, models, prices, sketches, versions
from app.store.tables._setup import (
    api_keys,
    arms,
    changes,
    deletions,
    deployment,
    experiments,
    specs,
    workers,
)
from app.store.tables._totals import metric_points, open_arms, results, snapshots, sums, tallies, warnings
from app.store.tables._tracking import aliases, early_events, event_keys, event_names
from app.store.tables._units import accounts, load_accounts, matches

__all__ = [
    "accounts",
    "aliases",
    "amendments",
    "api_keys",
    "arms",
    "changes",
    "clients",
    "contents",
    "cross_validations",
    "decisions",
    "deletions",
    "deployment",
    "early_events",
    "erased_slots",
    "event_keys",
    "event_names",
    "events",
    "experiments",
    "fits",
    "load_accounts",
    "load_hashes",
    "loads",
    "matches",
    "metadata",
    "metric_points",
    "metrics",
    "models",
    "open_arms",
    "overtaking",
    "prices",
    "results",
    "samples",
    "sketches",
    "snapshots",
    "specs",
    "sums",
    "tallies",
    "tombstones",
    "unsettled",
    "versions",
    "vocabulary",
    "warnings",
    "windows",
    "workers",
]
