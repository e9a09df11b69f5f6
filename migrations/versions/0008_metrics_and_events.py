"""Outcomes and fits belong to a metric; outcomes come as events; a decision knows when it was shown."""

import json

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

_ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    for step, work in _STEPS.items():
        op.get_context().opts["begin"](work)
        step()


def _counter(name: str) -> sa.Column[int]:
    return sa.Column(name, sa.BigInteger(), nullable=False, server_default="0")


def _owner() -> sa.Column[int]:
    target = sa.ForeignKey("experiments.id", ondelete="CASCADE")
    return sa.Column("experiment_id", sa.Integer(), target, primary_key=True)


def _list_metrics() -> None:
    owner = sa.ForeignKey("experiments.id", ondelete="CASCADE")
    metrics = op.create_table(
        "metrics",
        sa.Column("experiment_id", sa.Integer(), owner, primary_key=True),
        sa.Column("number", sa.Integer(), primary_key=True),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("family", sa.Text(), nullable=False),
        sa.Column("since", sa.Double(), nullable=False, server_default="0"),
        *map(_counter, ("clock", "learned", "hidden", "surplus", "repeats")),
    )
    connection = op.get_bind()
    for id in connection.scalars(sa.text("SELECT id FROM experiments")).all():
        body = connection.scalar(sa.text("SELECT body FROM specs WHERE experiment_id = :id"), {"id": id})
        family = json.loads(body).get("family", "linear")
        connection.execute(metrics.insert().values(experiment_id=id, number=0, name="reward", family=family))


def _separate_fits() -> None:
    counters = (
        *(
            "samples",
            "random_samples",
            "numbered",
            "last_sample",
            "epoch",
            "wanted",
            "served",
            "failed",
            "exact",
        ),
        *("fitted_numbered", "fitted_validations", "fitted_clock", "fitted_shared", "unreadable", "surplus"),
    )
    fits = op.create_table(
        "fits",
        sa.Column("arm_id", sa.Integer(), sa.ForeignKey("arms.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("metric", sa.Integer(), primary_key=True),
        *map(_counter, counters),
        sa.Column("erased", sa.Boolean(), nullable=False, server_default="0"),
        sa.Column("stale_since", sa.Double()),
        sa.Column("fitted_at", sa.Double()),
        sa.Column("error", sa.Text()),
    )
    moved = fits.c.keys()[2:]
    op.execute(f"INSERT INTO fits SELECT id, 0, {', '.join(moved)} FROM arms")
    for name in moved:
        op.execute(f"ALTER TABLE arms DROP COLUMN {name}")
    owned = {"models": ["version"], "cross_validations": [], "amendments": ["epoch"], "sketches": []}
    for table, rest in owned.items():
        _key_by_metric(table, ["arm_id", "metric", *rest])


def _key_windows() -> None:
    _key_by_metric("windows", ["decision_id", "metric"])


def _key_samples() -> None:
    op.drop_index("samples_by_number", "samples")
    _key_by_metric("samples", ["decision_id", "metric"])
    op.add_column("samples", sa.Column("closes_at", sa.Double()))


def _key_totals() -> None:
    _key_by_metric("accounts", ["experiment_id", "unit", "metric"])
    _key_by_metric("load_accounts", ["experiment_id", "unit", "load_id", "metric"])
    _key_by_metric("sums", ["experiment_id", "arm", "arm_id", "metric"])
    point = ["snapshots.experiment_id", "snapshots.second"]
    op.create_table(
        "metric_points",
        sa.Column("experiment_id", sa.Integer(), primary_key=True),
        sa.Column("second", sa.BigInteger(), primary_key=True),
        sa.Column("metric", sa.Integer(), primary_key=True),
        sa.Column("clock", sa.BigInteger(), nullable=False),
        sa.Column("lift", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["experiment_id", "second"], point, ondelete="CASCADE"),
    )


def _index_samples() -> None:
    op.create_index("samples_by_number", "samples", ["arm_id", "number", "metric"], unique=True)


def _key_by_metric(name: str, key: list[str]) -> None:
    """All rows so far are the reward's. Those that belonged to an arm now belong to its fit."""
    connection, metric = op.get_bind(), sa.Column("metric", sa.Integer(), nullable=False, server_default="0")
    old = sa.Table(name, sa.MetaData(), autoload_with=connection, resolve_fks=False)
    own, table = (["arm_id", "metric"], "fits") if key[0] == "arm_id" else (["experiment_id"], "experiments")
    theirs = own if table == "fits" else ["id"]
    targets = [f"{table}.{column}" for column in theirs]
    owners = [sa.ForeignKeyConstraint(own, targets, ondelete="CASCADE") for _ in old.foreign_keys]
    if connection.dialect.name == "sqlite":
        # It cannot change a key in place.
        op.rename_table(name, "gmcp_old")
        columns = (sa.Column(column.name, column.type, nullable=column.nullable) for column in old.c)
        op.create_table(name, *columns, metric, sa.PrimaryKeyConstraint(*key), *owners)
        op.execute(f"INSERT INTO {name} SELECT *, 0 FROM gmcp_old")
        op.drop_table("gmcp_old")
        for index in old.indexes:
            op.create_index(index.name, name, index.columns.keys())
        return
    op.add_column(name, metric)
    for constraint in (old.primary_key, *old.foreign_key_constraints):
        op.drop_constraint(str(constraint.name), name)
    op.create_primary_key(f"{name}_pkey", name, key)
    if owners:
        op.create_foreign_key(None, name, table, own, theirs, ondelete="CASCADE")


def _log_events() -> None:
    op.rename_table("rewards", "events")
    op.alter_column("events", "created_at", new_column_name="earned_at")
    _key_by_metric("events", ["decision_id", "metric", "serial"])
    op.create_table(
        "unsettled",
        sa.Column("experiment_id", sa.Integer(), primary_key=True),
        sa.Column("decision_id", _ID, primary_key=True),
        sa.Column("metric", sa.Integer(), primary_key=True),
        sa.Column("earned_at", sa.Double(), nullable=False),
        sa.Column("place", sa.Integer(), nullable=False),
        sa.Column("reward", sa.Double(), nullable=False),
        sa.Column("reward_id", sa.Text()),
    )


def _order_by_showing() -> None:
    op.add_column("decisions", sa.Column("shown_at", sa.Double()))
    op.drop_index("shown_by_unit", "decisions", if_exists=True)
    shown = sa.text("unit IS NOT NULL AND model_version IS NOT NULL AND deferred IS NOT TRUE")
    columns = ("unit", sa.text("coalesce(shown_at, created_at)"))
    op.create_index("shown_by_unit", "decisions", columns, sqlite_where=shown, postgresql_where=shown)


def _track_events() -> None:
    def owner(*constraints: sa.ForeignKey) -> sa.Column[int]:
        return sa.Column("experiment_id", sa.Integer(), *constraints, primary_key=True)

    op.create_table(
        "aliases",
        owner(),
        sa.Column("unit", _ID, primary_key=True),
        sa.Column("home", _ID, nullable=False),
        sa.Column("is_user", sa.Boolean(), nullable=False),
        sa.Column("active_at", sa.Double(), nullable=False),
        sa.Index("aliases_by_home", "home", "experiment_id"),
        sa.Index("aliases_by_time", "active_at", "experiment_id"),
    )
    op.create_table(
        "event_keys",
        sa.Column("digest", _ID, primary_key=True),
        owner(),
        sa.Column("decision_id", _ID, nullable=False),
        sa.Index("event_keys_by_decision", "decision_id"),
    )
    op.create_table(
        "early_events",
        owner(sa.ForeignKey("experiments.id", ondelete="CASCADE")),
        *(sa.Column(name, _ID, primary_key=True) for name in ("digest", "metric", "reward_id")),
        *(sa.Column(name, sa.Double(), nullable=False) for name in ("reward", "earned_at", "arrived_at")),
        sa.Column("unit", _ID),
    )
    op.create_table(
        "event_names",
        owner(sa.ForeignKey("experiments.id", ondelete="CASCADE")),
        sa.Column("name", _ID, primary_key=True),
        sa.Column("events", sa.BigInteger(), nullable=False),
        sa.Column("day", sa.Integer(), nullable=False),
    )


def _price_limits() -> None:
    op.add_column("experiments", sa.Column("watched", sa.Text()))
    owner = sa.ForeignKey("experiments.id", ondelete="CASCADE")
    op.create_table(
        "prices",
        sa.Column("experiment_id", sa.Integer(), owner, primary_key=True),
        sa.Column("version", sa.BigInteger(), primary_key=True),
        sa.Column("body", sa.LargeBinary(), nullable=False),
    )


def _follow_clients() -> None:
    op.add_column("experiments", sa.Column("has_clients", sa.Boolean()))
    op.create_table(
        "clients",
        _owner(),
        sa.Column("id", _ID, primary_key=True),
        *(sa.Column(name, sa.Double(), nullable=False) for name in ("seen_at", "behind_seconds")),
        sa.Column("dropped", sa.BigInteger(), nullable=False),
    )
    op.create_table(
        "overtaking",
        _owner(),
        *(sa.Column(name, _ID, primary_key=True) for name in ("subject", "digest")),
        sa.Column("earned_at", sa.Double(), nullable=False),
        sa.Column("went_to", _ID),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.Index("overtaking_by_time", "earned_at", "experiment_id"),
    )


def _keep_results() -> None:
    op.add_column("experiments", sa.Column("compared_since", sa.Double()))
    op.execute("UPDATE experiments SET compared_since = rule_changed_at")
    op.add_column("snapshots", sa.Column("ended", sa.BigInteger()))
    op.create_table(
        "results",
        _owner(),
        sa.Column("comparison", sa.BigInteger(), primary_key=True),
        sa.Column("body", sa.LargeBinary(), nullable=False),
    )


def _keep_explanations() -> None:
    op.add_column("decisions", sa.Column("explanation", sa.LargeBinary()))


def _journal_changes() -> None:
    op.add_column("experiments", sa.Column("export_run", sa.BigInteger()))
    op.create_table(
        "journal",
        sa.Column("experiment_id", sa.Integer(), primary_key=True),
        sa.Column("run", sa.BigInteger(), primary_key=True),
        sa.Column("decision_id", _ID, primary_key=True),
    )


# With their shares of the time on a large store.
_STEPS = {
    _list_metrics: 0,
    _separate_fits: 1,
    _log_events: 2,
    _track_events: 0,
    _price_limits: 0,
    _follow_clients: 0,
    _keep_results: 0,
    _keep_explanations: 0,
    _journal_changes: 0,
    _key_windows: 1,
    _key_totals: 1,
    _key_samples: 7,
    _index_samples: 4,
    _order_by_showing: 9,
}
WORK = sum(_STEPS.values())
