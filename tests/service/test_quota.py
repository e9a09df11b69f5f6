"""A unit's quota, through imports and through a worker's reading anew."""

import pytest
from sqlalchemy import func, select

from app.service.context import find
from app.service.experiments import erasure, management
from app.service.ids import new_id
from app.service.importing import loading, stream
from app.service.outcomes.sample_writer import SampleWriter
from app.service.records import Record
from app.store import tables
from app.store.engine.codec import pack
from app.store.learning import fits
from app.store.log.rows import DecisionRow, Entry
from app.store.setup import experiments
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.training.ledger import Account, Ledger
from tests.service.test_amendments import Log
from tests.service.transfers import load, table


def seen_by_worker(held):
    return [held.worker._memory._fits[id, 0][0].samples.seen for id in held.arms]


@pytest.mark.parametrize("most", [60, 200])
def test_a_reread_passes_over_a_robots_surplus_as_the_running_worker_did(context, most):
    held = Log(context, max_samples_per_arm=most)
    held.add(150)
    held.add(500, unit="robot")
    held.add(150)
    held.correct(600, by=0, arm=held.arms[1])
    erasure.erase_decision(context, held.ids[602])
    running, seen = held.refit(), seen_by_worker(held)
    assert 313 <= sum(seen) <= 315
    assert held.from_cold() == pytest.approx(running, abs=1e-4) and seen_by_worker(held) == seen


PEOPLE = [f"person-{k % 30}" for k in range(240)]
FILE = table([*PEOPLE, *["robot"] * 200, None])


def live(context, name, units):
    """Whether each one's sample is surplus."""
    with context.database.write() as connection:
        experiment = find(connection, name, lock=True)
        arm, writer = (
            experiments.arm_named(connection, experiment.id, "a"),
            SampleWriter(connection, {experiment.id: experiment}, 0),
        )
        row = DecisionRow(
            "", experiment.id, arm.id, "observed", None, 1, None, False, 0, None, None, pack({})
        )
        writer.decisions += [row._replace(id=new_id(), unit=experiment.digests(unit)[0]) for unit in units]
        found = [
            bool(writer.learn(Entry(row, None), row.shown, 1).sample.surplus) for row in writer.decisions
        ]
        writer.write()
    return found


def state(context, name):
    """What is counted now, and what the quota makes of further samples."""
    with context.database.read() as connection:
        experiment = find(connection, name)
        shared = fits.get(connection, experiment.shared_id)
    counts = experiment.samples_seen, experiment.surplus, experiment.repeats, shared.samples, shared.surplus
    return *counts, live(context, name, ["person-0", "robot", "stranger"] * 50)


@pytest.fixture
def twins(context, monkeypatch):
    monkeypatch.setattr(stream, "_ROWS_AT_ONCE", 100)
    monkeypatch.setattr(loading, "_AT_ONCE", 100)
    for name in ("plain", "tried"):
        management.ensure(context, name, parse(Spec, {"arms": ["a", "b"]}))
        live(context, name, [*PEOPLE[:60], *["robot"] * 9])


@pytest.mark.usefixtures("twins")
def test_imports_that_are_gone_have_used_no_quota(context):
    load(context, "plain", FILE)
    load(context, "tried", FILE, dry_run=True)
    with pytest.raises(InvalidInputError):
        load(context, "tried", [*FILE, Record(arm="unknown", covariates={})])
    load(context, "tried", table(["person-0", "stranger"] * 300))
    for _ in range(2):
        load(context, "tried", FILE, replace=True)
    load(context, "tried", FILE, replace=True, dry_run=True)
    assert state(context, "tried") == (expected := state(context, "plain"))
    assert 150 < expected[1] < 200
    with context.database.read() as connection:
        assert connection.scalar(select(func.count()).select_from(tables.load_accounts)) == 2 * 31


@pytest.mark.usefixtures("twins")
def test_live_samples_and_every_import_share_one_quota(context):
    live(context, "plain", [*PEOPLE, *["robot"] * 200])
    for part in (FILE[:245], FILE[245:300], FILE[300:-1]):
        load(context, "tried", part)
    (*counts, later), (*expected, expected_later) = state(context, "tried"), state(context, "plain")
    # Two accounts leak a little faster than one.
    assert counts == pytest.approx(expected, abs=1) and sum(later) == pytest.approx(
        sum(expected_later), abs=2
    )


@pytest.mark.usefixtures("twins")
def test_live_samples_do_not_wait_for_a_dry_runs_quota(context):
    seen = []
    load(
        context, "tried", FILE, True, lambda rows: rows == len(FILE) and seen.append(state(context, "tried"))
    )
    assert seen == [state(context, "plain")]


def test_a_full_account_leaks_again_after_a_large_import_was_replaced_by_a_small_one():
    ledger = Ledger({"robot": Account(load=14, at=10**6)})
    assert [ledger.admit("robot", kept) for kept in (1_000, 1_500, 2_500)] == [False, False, True]
