"""An incremental export adds up to the whole one."""

import csv
import json
import random
import threading
from dataclasses import replace

import pyarrow.parquet as pq
import pytest
from filelock import FileLock

from app.service.access.callers import KEYLESS
from app.service.experiments import erasure, management
from app.service.exporting import increments
from app.service.records import Record
from app.store.log import decision_log
from app.store.tables import journal
from gmcp_bandit.errors import GmcpError
from gmcp_bandit.options import Spec
from tests.harness.commands import gmcp
from tests.service.transfers import Warehouse, load, replay, table
from tests.support import Experiment, query, refused

DAY = 86_400


def rows_of(path):
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pylist()
    with path.open(newline="") as file:
        return list(csv.DictReader(file) if path.suffix == ".csv" else map(json.loads, file))


def lines_of(server, method, path, body=None):
    answer = server.http.request(method, f"{path}/export", json=body)
    assert answer.status_code == 200, answer.text
    return [json.loads(line) for line in answer.content.split(b"\n")[:-1]]


@pytest.mark.parametrize(("kind", "by_url"), [("jsonl", True), ("parquet", False), ("csv", True)])
def test_the_files_add_up_and_hold_only_what_changed(server, experiment, tmp_path, kind, by_url):
    shop, held = experiment(audit=True, metrics={"cost": {}}), {}
    flags = ["--experiment", shop.name, *["--url", server.url] * by_url]

    def export(*more):
        done = gmcp(
            "export", file := tmp_path / f"log.{kind}", *flags, *more, env={} if by_url else server.env
        )
        assert done.returncode == 0, done.stderr
        return rows_of(file)

    def step():
        replay(held, rows := export("--cursor", tmp_path / "state"))
        return {row["decision_id"]: bool(row.get("erased")) for row in rows}

    made = [shop.decide({"note": "a\u2028b\n=c", "k": k}, unit=f"u{k}") for k in range(6)]
    ids = [decision["decision_id"] for decision in made]
    shop.reward_many(made[:3], [1, 0, 1])
    assert step() == dict.fromkeys(ids, False)
    assert step() == {}
    shop.reward(made[1], 5, correct=True, reason="typo")
    shop.post("/feedback", decision_id=ids[4], metrics={"cost": 2})
    assert step() == {ids[1]: False, ids[4]: False}
    server.call("DELETE", f"{shop.path}/units/u0?reason=asked")
    # The next row now has the options.
    assert step() == {ids[0]: True, ids[1]: False}
    assert held == replay({}, export()) and len(held) == 5 and held[ids[2]]["explanation"]
    export("--cursor", tmp_path / "other")
    server.call("DELETE", f"/decisions/{ids[5]}?reason=asked")
    export("--cursor", tmp_path / "other")
    done = gmcp("import", tmp_path / f"log.{kind}", "--data-dir", tmp_path / "empty")
    assert done.returncode == 1 and "tombstone" in done.stderr


def test_the_count_of_the_erased_follows_open_arms_that_are_registered(server, experiment):
    news, held, cursor = experiment([], open_arms=True), {}, None
    made = [news.decide(arms=["story"], deferred=k == 1) for k in range(6)]
    for k, decision in enumerate(made[:5]):
        server.call("DELETE", f"/decisions/{decision['decision_id']}")
        if k == 2:
            server.call("PUT", f"{news.path}/arms/story", {})
        _, *rows, last = lines_of(server, "POST", news.path, {"cursor": cursor})
        cursor = last["cursor"]
        assert replay(held, rows) == replay({}, lines_of(server, "GET", news.path))
    assert [row["erased_decisions"]["arms"] for row in held.values()] == [{"story": 5}]


def test_nothing_is_missed_among_concurrent_writers(server, experiment):
    shop, stop, failures = experiment(), threading.Event(), []

    def work(seed):
        rng = random.Random(seed)
        while not stop.is_set():
            made = shop.decide_many([{}] * 3, unit=f"{seed}-{rng.random()}")
            answers = [shop.reward(decision, 1) for decision in made[:2]]
            if rng.random() < 0.5:
                answers.append(shop.reward(made[0], 2, correct=True))
            if rng.random() < 0.3:
                answers.append(server.http.delete(f"/decisions/{rng.choice(made)['decision_id']}"))
            failures.extend(answer.text for answer in answers if not answer.is_success)

    def sync(cursor):
        _, *rows, last = lines_of(server, "POST", shop.path, {"cursor": cursor})
        replay(held, rows)
        return last["cursor"]

    held, cursor, writers = {}, None, [threading.Thread(target=work, args=(k,)) for k in range(3)]
    for writer in writers:
        writer.start()
    try:
        for run in range(2_000):
            cursor = sync(cursor)
            if run > 15 and len(held) > 200:
                break
    finally:
        stop.set()
        for writer in writers:
            writer.join()
    sync(cursor)
    assert not failures
    assert held == replay({}, lines_of(server, "GET", shop.path))


def test_a_run_that_fails_moves_no_cursor_and_wrong_ones_are_refused(embedded, stack, tmp_path):
    shop, other = (stack.enter_context(Experiment(embedded)) for _ in range(2))
    state, file = tmp_path / "state", tmp_path / "log.jsonl"

    def export(path=file, name=shop.name):
        return gmcp("export", path, "--cursor", state, "--experiment", name, "--url", embedded.url)

    assert export().returncode == 0
    decision = shop.decide()
    assert "folder that exists" in export(tmp_path / "missing" / "log.jsonl").stderr
    with FileLock(tmp_path / ".state.lock"):
        assert "another export" in export().stderr
    assert "another experiment's" in export(name=other.name).stderr
    assert "each its own" in export(state).stderr
    assert export().returncode == 0
    assert [row["decision_id"] for row in rows_of(file)] == [decision["decision_id"]]
    for text, words in (("my notes", "is no cursor"), (state.read_text()[:40], "export without it")):
        state.write_text(text)
        assert words in export().stderr and state.read_text() == text
    refused(embedded.http.get("/experiments/nobody/export"), 404, "unknown_experiment")
    embedded.call("DELETE", shop.path)
    assert (
        len(
            query(
                embedded.env, "SELECT 1 FROM journal WHERE experiment_id NOT IN (SELECT id FROM experiments)"
            )
        )
        == 0
    )


@pytest.mark.parametrize("killed", ["before its file", "after its file"])
def test_imports_and_erasures_around_runs_that_were_killed(context, killed):
    load(context, "e", table([None, None, "ann", "bob"]))
    warehouse = Warehouse("e")
    first = warehouse.sync(context, killed)[0]["decision_id"]
    erasure.erase_decision(context, first)
    warehouse.check(context)
    load(context, "e", table(["cy"]), append=True)
    erasure.erase_unit(context, "e", "ann", KEYLESS, None)
    warehouse.sync(context, killed)
    assert len(warehouse.check(context)) < 6 and len(warehouse.held) == 3
    for metrics in ({"cost": {}}, {}):
        management.put(context, "e", Spec(arms=["a", "b"], metrics=metrics), KEYLESS.author)
        warehouse.sync(context, killed)
    warehouse.check(context)
    kept = next(iter(warehouse.held))
    load(context, "e", [Record(decision_id=kept, arm="b", reward=9, covariates={})], replace=True)
    warehouse.check(context)
    assert [row["reward"] for row in warehouse.held.values()] == [9]


def test_a_run_reads_only_what_changed(context, monkeypatch):
    load(context, "e", table([None] * 1_500 + ["ann"] * 5))
    (warehouse := Warehouse("e")).check(context)
    erasure.erase_decision(context, next(iter(warehouse.held)))
    read, entries = [], decision_log._entries
    monkeypatch.setattr(
        decision_log, "_entries", lambda *given: (read.append(e) or e for e in entries(*given))
    )
    warehouse.sync(context)
    assert 0 < len(read) < 10
    warehouse.check(context)


def test_the_journal_ends_when_nobody_exports(context):
    load(context, "e", table([None] * 3))
    (warehouse := Warehouse("e")).check(context)
    id, ids = management.get(context, "e").id, list(warehouse.held)
    erasure.erase_decision(context, ids[0])
    erasure.forget_changes(context, id, context.now() - DAY)
    warehouse.check(context)
    erasure.forget_changes(context, id, context.now() + DAY)
    erasure.erase_decision(context, ids[1])
    with context.database.read() as connection:
        assert not connection.execute(journal.select()).all()
    # As after a backup was restored: another's run has since begun, and does not stand in for it.
    Warehouse("e").check(replace(context, now=lambda: context.now() + 1))
    with pytest.raises(GmcpError, match="over 35 days old"):
        list(increments.since(context, "e", warehouse.cursor))


def test_the_changes_and_the_results_come_as_tables(server, experiment, tmp_path):
    shop = experiment(holdout={"share": 0.5, "arm": "a"}, metrics={"cost": {}})
    shop.reward_many(shop.decide_many([{}] * 40), [1] * 40)
    shop.change(min_exploration=0.1)
    server.call("POST", f"{shop.path}/conclude", {"ship": "b", "reason": "=won"})
    for kind, where in (("parquet", ["--url", server.url]), ("csv", [])):
        changes, results = tmp_path / f"changes.{kind}", tmp_path / f"results.{kind}"
        flags = ["--experiment", shop.name, "--changes", changes, "--results", results, *where]
        assert gmcp("export", tmp_path / "log.jsonl", *flags, env=server.env).returncode == 0
        assert [(row["option"], row["after"]) for row in rows_of(changes)[::2]] == [
            ("min_exploration", "0.1"),
            ("concluded", '{"ship":"b"}'),
        ]
        assert [(row["metric"], float(row["decisions"]), row["ship"]) for row in rows_of(results)] == [
            ("reward", 40, "b"),
            ("cost", 0, "b"),
        ]
    assert rows_of(results)[0]["reason"] == "'=won"
