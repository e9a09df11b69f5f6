"""Erasing a person while traffic goes on, and what shows of it afterwards."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.service.access.callers import KEYLESS
from app.service.experiments import erasure, management
from app.service.importing import stream
from app.service.reporting import decisions, history
from app.store.log import decision_log
from app.store.setup import experiments
from gmcp_bandit.errors import UnavailableError
from tests.harness.commands import gmcp
from tests.service.staging import add, create
from tests.service.test_unit_data import digest_of, ids_of
from tests.service.transfers import export, load, table
from tests.support import stored_anywhere


def erasures(shop):
    changes = reversed(shop.get("changes")["changes"])
    return [(edit["after"], change["reason"]) for change in changes for edit in change["edits"]]


@pytest.mark.parametrize("options", [{}, {"sticky_seconds": 0.01, "open_arms": True}])
def test_a_unit_is_erased_while_it_is_being_served(server, experiment, options):
    shop, ended, answered = experiment(**options), threading.Event(), []
    offered = {"arms": ["a", {"name": "new", "features": {"size": 1}}]} if options else {}

    def serve():
        while not ended.is_set():
            answered.append(shop.decide({"x": 1}, unit="ada", **offered)["decision_id"])
            shop.post("/feedback", unit="ada", reward=1, reward_id=answered[-1])

    with ThreadPoolExecutor(4) as pool:
        callers = [pool.submit(serve) for _ in range(4)]
        try:
            for _ in range(15):
                before = {*answered, shop.decide(unit="ada")["decision_id"]}
                server.call("DELETE", f"{shop.path}/units/ada")
                assert not before & set(ids_of(shop, "ada"))
        finally:
            ended.set()
    assert [caller.result() for caller in callers] == [None] * 4
    server.call("DELETE", f"{shop.path}/units/ada")
    assert sum(count for count, _ in erasures(shop)) >= len(set(answered))


def test_a_unit_goes_with_its_last_decision_and_until_then_a_retry_goes_nowhere(server, experiment):
    shop = experiment()
    shop.post("/feedback", unit="ada", reward=1, reward_id="too early")
    first, second = shop.decide(unit="ada"), shop.decide(unit="ada")
    digest, order = digest_of(shop, first), {"unit": "ada", "reward": 1, "reward_id": "order"}
    assert shop.post("/feedback", **order).json()["decision_id"] == second["decision_id"]
    server.call("DELETE", f"/decisions/{second['decision_id']}")
    assert shop.post("/feedback", **order).json() == {"status": "unmatched"}
    server.call("DELETE", f"/decisions/{first['decision_id']}")
    assert not stored_anywhere(server.env, digest)


def test_each_erasure_is_listed_and_none_says_whose_it_was(server, experiment):
    shop, who = experiment(), "a.b+c@example.org"
    page = shop.decide(slots=2)
    shop.decide_many([{}] * 3, unit=who)
    shop.decide(unit=7)
    shop.post("/feedback", unit="never shown", reward=1, reward_id="order")
    server.call("DELETE", f"/decisions/{page['decision_id']}")
    for unit, reason in ((who, f"{who} asked"), (7, "ticket 77"), ("never shown", None), ("nobody", "none")):
        answer = server.http.delete(f"{shop.path}/units/{unit}", params={"reason": reason} if reason else {})
        assert answer.status_code == 204
    shop.change(burn_in=9)
    assert erasures(shop) == [(2, None), (3, "… asked"), (1, "ticket 77"), (0, None), (9, None)]
    assert not stored_anywhere(server.env, who)


def test_a_long_erasure_is_listed_once_and_as_far_as_it_came(context, monkeypatch):
    id, a, _ = create(context)
    [row], before = add(context, id, a, [1]), management.get(context, "e")
    with context.database.write() as connection:
        decision_log.add(
            connection, [row._replace(id=str(k), unit=before.digests("ada")[0]) for k in range(7)]
        )
    erase, calls = erasure.erase_entries, iter(range(9))

    def fail_once(*arguments, **options):
        if next(calls) == 2:
            raise UnavailableError("database_unavailable", "")
        return erase(*arguments, **options)

    monkeypatch.setattr(erasure, "_AT_ONCE", 2)
    monkeypatch.setattr(erasure, "erase_entries", fail_once)
    with pytest.raises(UnavailableError):
        erasure.erase_unit(context, "e", "ada", KEYLESS, None)
    erasure.erase_unit(context, "e", "ada", KEYLESS, None)
    assert [change.edits[0].after for change in history.changed(context, "e", None).changes] == [3, 4]
    with context.database.read() as connection:
        # Else a stream of erasures would have every decision drawn again and again.
        assert experiments.get(connection, id).revision == before.revision


def test_a_later_export_of_the_same_source_brings_back_nothing_that_was_erased(server, experiment, tmp_path):
    source, copy, path = experiment(), experiment(), tmp_path / "log.csv"

    def transfer(*flags):
        gmcp("export", path, "--experiment", source.name, env=server.env)
        return gmcp("import", path, "--experiment", copy.name, *flags, env=server.env).stdout

    for unit in ("ada", "bob", "bob"):
        source.reward(source.decide({"who": unit}, unit=unit), 1)
    transfer()
    source.decide(unit="ada")
    server.call("DELETE", f"{copy.path}/units/ada")
    server.call("DELETE", f"/decisions/{ids_of(copy, 'bob')[0]}")
    source.decide({"returned": True}, unit="ada")
    assert "1 were there already; 3 were erased here" in transfer()
    assert [d["covariates"] for d in copy.get("units/ada")["decisions"]] == [{"returned": True}]
    assert (len(ids_of(copy, "bob")), copy.get("stats")["samples"]) == (1, 1)


@pytest.mark.parametrize("flags", [{}, {"replace": True}, {"append": True}, {"dry_run": True}])
def test_an_erased_units_undated_rows_stay_out(context, flags):
    load(context, "e", table(["ada", "bob"]))
    erasure.erase_unit(context, "e", "ada", KEYLESS, None)
    done = load(context, "e", table(["ada", "bob", None, "ada"]), **flags)
    assert (done.added, done.erased) == (2, 2)
    assert not decisions.of_unit(context, "e", "ada", 0).decisions


def test_a_copy_is_not_loaded_again_once_its_original_is_gone(context):
    load(context, "source", table(["ada", "bob"]))
    load(context, "copy", backup := export(context, "source"))
    erasure.delete_experiment(context, "source")
    assert load(context, "copy", backup).added == 0


def test_an_erasure_during_an_import_is_refused_or_holds_for_its_rows(context, monkeypatch):
    monkeypatch.setattr(stream, "_ROWS_AT_ONCE", 1)
    load(context, "e", table(["ada", "bob", "cy"]))
    backup = export(context, "e")

    def erase(rows):
        if rows == 1:
            with pytest.raises(UnavailableError, match="holds this unit"):
                erasure.erase_unit(context, "e", "ada", KEYLESS, None)
            with pytest.raises(UnavailableError, match="holds this decision"):
                erasure.erase_decision(context, backup[0].decision_id)
            erasure.erase_unit(context, "e", "bob", KEYLESS, None)

    assert load(context, "e", backup, progress=erase, replace=True).erased == 1
    assert [record.unit for record in export(context, "e")] == [backup[0].unit, backup[2].unit]
