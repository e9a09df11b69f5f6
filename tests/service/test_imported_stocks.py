"""What was given out stays taken, whichever side of an export erases it."""

import pytest

from app.service.access.callers import KEYLESS
from app.service.context import find
from app.service.counts import Counts
from app.service.experiments import erasure, management
from app.service.ids import new_id
from app.store.engine.codec import pack
from app.store.log import decision_log
from app.store.log.rows import DecisionRow, Details
from app.store.setup import experiments
from app.store.totals import usage
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from tests.harness.commands import gmcp
from tests.service.transfers import export, load, table


def give(context, name, units):
    management.ensure(context, name, parse(Spec, {"arms": ["a", "b"]}))
    with context.database.write() as connection:
        experiment, counts = find(connection, name, lock=True), Counts()
        arm = experiments.arm_named(connection, experiment.id, "a")
        for unit in units:
            mode, digest = "holdout" if unit.isupper() else "random", experiment.digests(unit)[0]
            row = DecisionRow(
                new_id(), experiment.id, arm.id, mode, 0.5, 1, 0, False, 1, None, None, pack({})
            )
            decision_log.add(connection, [row._replace(unit=digest)])
            counts.shown(experiment, row, Details(), "a")
        counts.write(connection, 1)


def erase(context, name, units):
    for unit in units:
        erasure.erase_unit(context, name, unit, KEYLESS, None)


def taken(context, name):
    """From the stock, and from the burn-in, which the units in capitals take no part in."""
    with context.database.read() as connection:
        id = find(connection, name).id
        arm = experiments.arm_named(connection, id, "a")
        return usage.given(connection, id, [arm.id])[arm.id], usage.drawn(connection, id)


@pytest.mark.parametrize("replace", [False, True])
def test_a_copy_keeps_in_step_through_erasures_on_both_sides(context, replace):
    # What is given, what the source then erases, and what the copy does.
    for given, there, here in [
        ("abcDE", "", ""),
        ("fg", "", "af"),
        ("", "", ""),
        ("hI", "bDhI", "c"),
        ("", "a", ""),
    ]:
        give(context, "source", given)
        erase(context, "source", there)
        erase(context, "copy", here)
        load(context, "copy", export(context, "source"), replace=replace)
        assert taken(context, "copy") == taken(context, "source")
    load(context, "copy of the copy", export(context, "copy"))
    assert taken(context, "copy of the copy") == (9, 6)
    load(context, "copy", table(["z"]), replace=True)
    assert taken(context, "copy") == (0, 0)


def test_exports_that_share_no_row_count_once_and_two_sources_add_up(context):
    give(context, "other", "xy")
    load(context, "copy", export(context, "other"))
    for given, expired in (("abc", "a"), ("de", "bcd"), ("f", "e")):
        give(context, "source", given)
        erase(context, "source", expired)
        load(context, "copy", export(context, "source"))
    assert taken(context, "copy") == (8, 8)


@pytest.mark.parametrize("replace", [False, True])
def test_an_experiments_own_export_takes_nothing_more(context, replace):
    give(context, "e", "abc")
    backup = export(context, "e")
    erase(context, "e", "a")
    for records in (backup, export(context, "e")):
        load(context, "e", records, replace=replace)
    assert taken(context, "e") == (3, 3)


@pytest.mark.parametrize("server", ["production"], indirect=True)
@pytest.mark.parametrize("file", ["log.csv", "log.parquet"])
def test_an_export_after_erasures_refills_nothing(server, experiment, tmp_path, stack, file):
    shop = experiment(["none"], open_arms=True, burn_in=25)
    shop.decide_many([{}] * 2, arms=["gift;"])
    server.call("PUT", f"{shop.path}/arms/gift;", {"max_decisions": 10})
    for unit, deferred in (("ada", False), ("ada", True), ("bob", False)):
        shop.decide(unit=unit, deferred=deferred, eligible_arms=["gift;"])
    server.call("DELETE", f"{shop.path}/units/ada")
    gmcp("export", tmp_path / file, "--experiment", shop.name, env=server.env)
    stack.callback(server.http.delete, f"{shop.path}-copy")
    gmcp("import", tmp_path / file, "--experiment", f"{shop.name}-copy", env=server.env)
    stats = server.call("GET", f"{shop.path}-copy/stats")
    assert (stats["arms"]["gift;"]["remaining"], stats["burn_in_left"]) == (5, 20)
