"""The log of events: what it adds up to, in any order; and its queue, beside erasure and closing windows."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime
from itertools import permutations

import pytest

from app.cli.settings import Settings
from app.cli.wiring import open_context
from app.service.access.callers import KEYLESS
from app.service.experiments import erasure, management
from app.service.experiments.catalog import Catalog
from app.service.exporting import whole
from app.service.outcomes.recorder import Recorder
from app.service.outcomes.windows import close_windows, settle_queue
from app.service.reporting import decisions as logged
from app.service.reporting.totals import Totals
from app.service.requests import FeedbackRequest
from app.store.engine.codec import pack
from app.store.log import decision_log, events
from app.store.log.events import FirstReward
from app.store.log.rows import DecisionRow, WindowRow
from tests.harness.backends import eventually
from tests.service import staging
from tests.support import refused
from worker.upkeep import Upkeep

SUM = {"reward_window_seconds": 600, "default_reward": 0, "reward_aggregation": "sum"}


def now():
    return datetime.now(UTC).isoformat()


def looked_up(shop, decision):
    return shop.server.call("GET", f"/decisions/{decision['decision_id']}")


def earn(shop, unit, reward, **fields):
    return shop.post("/feedback", unit=unit, reward=reward, **fields).json()


@pytest.mark.parametrize("aggregation, total", [("once", 40), ("sum", 50)])
def test_a_lagging_reward_amends_a_closed_window(experiment, aggregation, total):
    shop = experiment(["a"], **SUM | {"reward_window_seconds": 0.3, "reward_aggregation": aggregation})
    decision = shop.decide(unit=1)
    within = looked_up(shop, decision)["time"]
    time.sleep(0.3)
    shop.refit()
    assert looked_up(shop, decision)["defaulted"]
    assert earn(shop, 1, 7, time=now()) == earn(shop, 1, 7) == {"status": "unmatched"}
    assert earn(shop, 1, 40, time=within) == {"status": "recorded", "decision_id": decision["decision_id"]}
    assert earn(shop, 1, 40, time=within)["status"] == "duplicate"
    assert ("error" in earn(shop, 1, 10, time=within)) == (aggregation == "once")
    found, stats = looked_up(shop, decision), shop.get("stats")
    assert (found["reward"], found["defaulted"]) == (total, False)
    assert (stats["samples"], stats["awaiting_reward"], stats["reward"]["mean_reward"]) == (1, 0, total)
    assert shop.refit()["arms"]["a"]["whole"]["intercept"] == pytest.approx(total)


def test_a_correction_by_its_id_replaces_one_order_whenever_it_comes(experiment):
    shop = experiment(**SUM)
    bodies = [(40, "first", False), (10, "second", False), (0, "first", True)]
    for order in permutations(bodies):
        decision = shop.decide()
        for reward, id, correct in order:
            assert shop.reward(decision, reward, reward_id=id, correct=correct).status_code == 200
        for reward, id, correct in order:
            assert (
                shop.reward(decision, reward, reward_id=id, correct=correct).json()["status"] == "duplicate"
            )
        assert looked_up(shop, decision)["reward"] == 10


@pytest.mark.parametrize("default", [0, None])
def test_a_deferred_decision_is_there_from_its_showing(experiment, default):
    shop = experiment(reward_window_seconds=600, default_reward=default)
    deferred, plain = shop.decide(unit=1, deferred=True), shop.decide(unit=1)
    alone, before = shop.decide(unit=2, deferred=True), now()
    for each in (deferred, alone):
        shop.server.call("POST", f"/decisions/{each['decision_id']}/shown")
    assert earn(shop, 2, 1, time=before) == {"status": "unmatched"}
    assert earn(shop, 1, 1, time=before)["decision_id"] == plain["decision_id"]
    shown_at = looked_up(shop, deferred)["shown_at"]
    for status in ("recorded", "duplicate"):
        assert earn(shop, 1, 1, time=shown_at) == {"status": status, "decision_id": deferred["decision_id"]}


def test_a_window_without_a_default_is_counted_from_the_showing(experiment):
    shop = experiment(reward_window_seconds=0.2)
    decision = shop.decide(unit=1, deferred=True)
    time.sleep(0.3)
    shop.server.call("POST", f"/decisions/{decision['decision_id']}/shown")
    assert earn(shop, 1, 1, time=looked_up(shop, decision)["shown_at"])["status"] == "recorded"


def test_a_batch_finds_the_decision_that_it_has_just_shown(experiment):
    shop = experiment(**SUM)
    decision = shop.decide(unit=1, deferred=True)
    shop.batches(
        "/feedback/batch", [{"decision_id": decision["decision_id"], "reward": 40}, {"unit": 1, "reward": 3}]
    )
    assert looked_up(shop, decision)["reward"] == 43


def test_a_full_decision_can_be_corrected(experiment):
    shop = experiment(**SUM)
    decision = shop.decide()
    shop.batches(
        "/feedback/batch",
        [{"decision_id": decision["decision_id"], "reward": 1, "reward_id": f"r{k}"} for k in range(1_000)],
    )
    refused(shop.reward(decision, 1, reward_id="one more"), 422, "too_many_rewards")
    assert shop.reward(decision, 0, reward_id="r7", correct=True).json() == {"status": "corrected"}
    assert looked_up(shop, decision)["reward"] == 999


def decided(context, ids, closes_at=None, **options):
    id, arm_id, _ = staging.create(context, **options)
    rows = [
        DecisionRow(each, id, arm_id, "random", 0.5, 1, 0, False, 0, closes_at, None, pack({}))
        for each in ids
    ]
    with context.database.write() as connection:
        decision_log.add(
            connection, rows, (), [WindowRow(each, id, closes_at, 0) for each in ids if closes_at]
        )
    return id


def append(context, *rewards, before_commit=lambda: None):
    with context.database.write() as connection:
        # Or it would commit itself.
        connection.exec_driver_sql("SELECT 1")
        appended = events.append_first(connection, rewards, 1)
        before_commit()
    return set(appended)


def first(id, reward=1, arm=None, scope=None):
    return FirstReward(id, reward, None, arm, scope)


def totals(context):
    with context.database.read() as connection:
        return Totals.read(connection, management.get(context, "e")).sums


def test_an_insert_takes_only_what_needs_no_judging(context):
    decided(context, "abcdefg", family="logistic")
    assert append(context, first("a"), first("b", arm="a", scope="/x//e/"), first("unknown")) == {"a", "b"}
    wrong = first("c", 2), first("d", -1), first("e", arm="b"), first("f", scope="/ee/"), first("g", scope="")
    assert not append(context, first("a", 0), *wrong)


def test_a_reward_that_its_server_left_in_the_queue_is_read_exported_and_settled(context):
    decided(context, "abc")
    append(context, first("c", 3), first("a", 1))
    assert logged.decision(context, "c", KEYLESS)["reward"] == 3
    assert {r.decision_id: r.reward for r in whole.records(context, "e")} == {"a": 1, "b": None, "c": 3}
    assert totals(context)["reward"] == 0
    settle_queue(context, "e")
    assert [record.decision_id for record in whole.records(context, "e")] == ["c", "a", "b"]
    append(context, first("b", 2))
    for step in Upkeep(context, "worker").due(lambda id: True):
        step()
    assert (totals(context)["reward"], totals(context)["recorded"]) == (6, 3)


@pytest.mark.parametrize("context", ["postgres"], indirect=True)
@pytest.mark.parametrize("rival", ["closing", "erasing"])
def test_a_reward_in_flight_is_waited_for_and_a_later_one_is_turned_away(context, rival):
    id, is_appended = decided(context, "a", closes_at=2), threading.Event()

    def until_someone_waits():
        is_appended.set()
        eventually(lambda: waiting(context))

    with ThreadPoolExecutor(1) as pool:
        in_flight = pool.submit(append, context, first("a", 5), before_commit=until_someone_waits)
        is_appended.wait(10)
        close_windows(context, id) if rival == "closing" else erasure.erase_decision(context, "a")
        assert in_flight.result() == {"a"}
    assert not append(context, first("a"))
    with context.database.read() as connection:
        assert not events.with_unsettled(connection)
        assert bool(events.of(connection, ["a"])) == (rival == "closing")
    assert (totals(context)["recorded"], totals(context)["defaulted"]) == (1, 0)


def waiting(context):
    with context.database.read() as connection:
        mine = "FROM pg_stat_activity WHERE datname = current_database()"
        query = f"SELECT count(*) {mine} AND wait_event_type = 'Lock'"
        return connection.exec_driver_sql(query).scalar()


@pytest.mark.parametrize("server", ["production"], indirect=True)
def test_a_batch_stays_in_order_in_a_process_that_has_not_heard_of_its_experiment(experiment):
    shop = experiment(**SUM)
    decision = shop.decide(unit=1)["decision_id"]
    requests = [
        FeedbackRequest(experiment=shop.name, unit=1, reward=40),
        FeedbackRequest(decision_id=decision, reward=0, correct=True),
    ]

    async def record(context):
        recorder = Recorder(context, Catalog(context), lambda arms: None, lambda: False)
        results = await recorder.record(requests, False, KEYLESS)
        await recorder.close()
        return [result["status"] for result in results]

    with closing(open_context(Settings(shop.server.env["GMCP_DATABASE_URL"]))) as context:
        assert asyncio.run(record(context)) == ["recorded", "corrected"]
