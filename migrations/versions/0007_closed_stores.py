"""A store remembers that it had a key; options leave the experiment's row; open arms count toward a stock."""

import hashlib

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

_ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    for step, work in _STEPS.items():
        op.get_context().opts["begin"](work)
        step()


def _remember_keys() -> None:
    op.add_column("deployment", sa.Column("is_closed", sa.Boolean(), nullable=False, server_default="0"))
    op.execute("UPDATE deployment SET is_closed = EXISTS (SELECT 1 FROM api_keys)")


def _move_options() -> None:
    owner = sa.ForeignKey("experiments.id", ondelete="CASCADE")
    op.create_table(
        "specs",
        sa.Column("experiment_id", sa.Integer(), owner, primary_key=True),
        sa.Column("body", sa.Text(), nullable=False),
    )
    op.execute("INSERT INTO specs SELECT id, spec FROM experiments")
    op.alter_column("experiments", "spec", new_column_name="spec_digest")
    connection = op.get_bind()
    for id in connection.scalars(sa.text("SELECT id FROM experiments")).all():
        body = connection.scalar(sa.text("SELECT body FROM specs WHERE experiment_id = :id"), {"id": id})
        connection.execute(
            sa.text("UPDATE experiments SET spec_digest = :digest WHERE id = :id"),
            {"id": id, "digest": hashlib.blake2b(body.encode(), digest_size=16).hexdigest()},
        )


def _count_open_arms() -> None:
    op.add_column("open_arms", sa.Column("given", sa.Double(), nullable=False, server_default="0"))
    op.execute("UPDATE open_arms SET given = decisions")
    # The counts so far lack the decisions that are not shown yet, and those that an export brought.
    op.execute(
        "INSERT INTO open_arms (experiment_id, name, shard, decisions, samples, rewards, given, seen_at) "
        "SELECT experiment_id, arm, 0, 0, 0, 0, count(*), max(created_at) FROM decisions "
        "WHERE arm IS NOT NULL AND model_version IS NOT NULL AND (deferred OR imported) "
        "GROUP BY experiment_id, arm "
        "ON CONFLICT (experiment_id, name, shard) DO UPDATE SET given = open_arms.given + excluded.given"
    )
    op.execute(
        "INSERT INTO tallies (experiment_id, arm_id, name, shard, value) "
        "SELECT arms.experiment_id, arms.id, 'given_while_open', 0, sum(given) "
        "FROM arms JOIN open_arms USING (experiment_id, name) GROUP BY arms.experiment_id, arms.id"
    )


def _remember_erasures() -> None:
    op.alter_column("changes", "revision", new_column_name="serial")
    owner = sa.ForeignKey("experiments.id", ondelete="CASCADE")
    op.create_table(
        "tombstones",
        sa.Column("experiment_id", sa.Integer(), owner, primary_key=True),
        sa.Column("digest", _ID, primary_key=True),
        sa.Column("erased_at", sa.Double(), nullable=False),
    )
    # What the erasure of a unit's last decision left behind.
    op.execute(
        "DELETE FROM matches WHERE slot IS NOT NULL AND NOT EXISTS (SELECT 1 FROM decisions "
        "WHERE unit = matches.unit AND experiment_id + 0 = matches.experiment_id)"
    )


def _count_surplus() -> None:
    op.add_column("arms", sa.Column("surplus", sa.BigInteger(), nullable=False, server_default="0"))
    op.execute(
        "UPDATE arms SET surplus = (SELECT count(*) FROM arms AS own JOIN samples ON samples.arm_id = own.id "
        "JOIN decisions ON decisions.id = decision_id LEFT JOIN loads ON loads.id = load_id "
        "WHERE own.experiment_id = arms.experiment_id AND arms.name IN (own.name, '') AND samples.surplus "
        "AND coalesce(state, 'done') NOT IN ('loading', 'abandoned')) "
        "WHERE experiment_id IN (SELECT id FROM experiments WHERE experiments.surplus > 0)"
    )


def _separate_imported_accounts() -> None:
    op.create_table(
        "load_accounts",
        sa.Column("experiment_id", sa.Integer(), primary_key=True),
        sa.Column("unit", _ID, primary_key=True),
        sa.Column("load_id", sa.Integer(), primary_key=True),
        sa.Column("load", sa.Double(), nullable=False),
        sa.Column("at", sa.BigInteger(), nullable=False),
    )
    # The quota counted the samples of dry runs and of replaced imports too.
    with_hidden = "SELECT id FROM experiments WHERE hidden > 0"
    hidden = "(SELECT hidden FROM experiments WHERE id = experiment_id)"
    op.execute(f"UPDATE accounts SET at = at - {hidden} WHERE experiment_id IN ({with_hidden})")
    op.execute(
        "UPDATE experiments SET repeats = (SELECT (clock - hidden - experiments.surplus) "
        "* (count(unit) - count(DISTINCT unit)) / (CASE count(*) WHEN 0 THEN 1 ELSE count(*) END) "
        "FROM decisions JOIN samples ON decision_id = decisions.id "
        "WHERE experiment_id = experiments.id AND number IS NOT NULL AND samples.surplus IS NULL) "
        "WHERE hidden > 0 AND repeats > 0"
    )
    # The accounts of units that have only been imported.
    op.execute(
        "INSERT INTO load_accounts SELECT a.experiment_id, a.unit, max(load_id), a.load, a.at "
        "FROM accounts AS a JOIN decisions AS d ON d.unit = a.unit AND d.experiment_id + 0 = a.experiment_id "
        "WHERE a.experiment_id IN (SELECT experiment_id FROM loads) AND a.comparison < 0 "
        "GROUP BY a.experiment_id, a.unit, a.load, a.at HAVING count(load_id) = count(*)"
    )
    op.execute(
        "DELETE FROM accounts WHERE (experiment_id, unit) IN (SELECT experiment_id, unit FROM load_accounts)"
    )


# With their shares of the time on a large store.
_STEPS = {
    _remember_keys: 0,
    _move_options: 0,
    _count_open_arms: 2,
    _remember_erasures: 1,
    _count_surplus: 3,
    _separate_imported_accounts: 6,
}
WORK = sum(_STEPS.values())
