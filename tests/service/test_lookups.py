"""A reward's queries read little, whatever else the unit or the experiment holds."""

import pytest
from sqlalchemy import text

from app.store.engine.codec import pack
from app.store.engine.database import driver_of
from app.store.log import accounts, by_unit, decision_log
from app.store.log.accounts import Match
from app.store.log.rows import DecisionRow
from app.store.setup import experiments
from tests.service.staging import create

MANY = 5_000
ROWS_READ = (
    "SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class "
    "WHERE relnamespace = 'public'::regnamespace"
)


def work_of(context, query):
    """Its result; and the rows that Postgres read, or the tens of steps that SQLite took."""
    with context.database.read() as connection:
        if not context.database.file:
            before = connection.scalar(text(ROWS_READ))
            return query(connection), connection.scalar(text(ROWS_READ)) - before
        steps = []
        driver_of(connection).set_progress_handler(lambda: steps.append(1), 10)
        return query(connection), len(steps)


@pytest.mark.parametrize(
    "others",
    [
        {"deferred": True},
        {"mode": "observed", "model_version": None},
        {"imported": True, "model_version": None},
    ],
    ids=["unshown", "observed", "imported"],
)
def test_a_units_last_shown_decision_is_found_at_once(context, others):
    id, a, _ = create(context)
    shown = DecisionRow("shown", id, a, "random", 0.5, 1, 0, False, 1, None, None, pack({}), unit="u")
    with context.database.write() as connection:
        decision_log.add(
            connection, [shown, *(shown._replace(id=str(k), created_at=2 + k, **others) for k in range(MANY))]
        )
    [[found]], work = work_of(context, lambda c: by_unit.latest(c, [by_unit.Wanted(id, ["u"])], "shown"))
    assert found.id == "shown" and 0 < work < MANY / 20


def test_a_reward_id_is_found_at_once(context):
    with context.database.write() as connection:
        accounts.add_matches(connection, [Match(1, "u", str(k), k, 0) for k in range(MANY)])
    keys = [(1, "u", "77"), (1, "u", "new"), (2, "u", "78"), (1, "v", "79")]
    found, work = work_of(context, lambda connection: accounts.matches_of(connection, keys))
    assert found == [Match(1, "u", "77", 77, 0)] and 0 < work < MANY / 20


def test_a_process_reads_an_experiments_options_once(context):
    id, *_ = create(context, arms=[{"name": name, "payload": "x" * 16_000} for name in "ab"])
    with context.database.write() as connection:
        assert len(str(connection.execute(text("SELECT * FROM experiments")).one())) < 500
        first = experiments.lock(connection, [id])[id]
        connection.execute(text("DELETE FROM specs"))
        assert experiments.lock_owners(connection, [], [id])[id].spec == first.spec
