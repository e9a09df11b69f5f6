"""Races of refits that are too narrow to hit from outside, staged on the real databases."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from app.service.access.callers import KEYLESS
from app.service.experiments import erasure, management
from app.service.experiments.catalog import Catalog
from app.service.reporting.stats import stats
from app.store.learning import fits, models
from gmcp_bandit.training.auto.cross_validation import cross_validate
from gmcp_bandit.training.paper import PaperLearner
from gmcp_bandit.training.shared.learner import SharedLearner
from tests.service.staging import add, create, job
from worker.job import Ending


def fit(context, arm="a"):
    model = Catalog(context).load("e").fitted.arms.get(arm)
    return model and (model.whole.samples, model.whole.intercept)


def during_the_next_fit(monkeypatch, action):
    original = PaperLearner.fit

    def interrupted(*arguments):
        monkeypatch.undo()
        action()
        return original(*arguments)

    monkeypatch.setattr(PaperLearner, "fit", interrupted)


def test_a_later_transaction_cannot_commit_first_and_hide_an_earlier_sample(context):
    (id, a, _), worker = create(context), job(context)
    numbered, release = threading.Event(), threading.Event()
    with ThreadPoolExecutor(2) as pool:
        slow = pool.submit(add, context, id, a, [1], lambda: (numbered.set(), release.wait(60)))
        numbered.wait(60)
        fast = pool.submit(add, context, id, a, [3])
        with pytest.raises(TimeoutError):
            fast.result(0.3)
        assert worker.run(a) is Ending.NOTHING_TO_DO
        release.set()
        slow.result(), fast.result()
    worker.run(a)
    assert fit(context) == (2, 2)


def test_of_two_workers_on_one_arm_the_older_fit_never_wins(context, monkeypatch):
    id, a, _ = create(context)
    add(context, id, a, [1])
    during_the_next_fit(monkeypatch, lambda: (add(context, id, a, [3]), job(context).run(a)))
    job(context).run(a)
    assert fit(context) == (2, 2)
    assert management.get(context, "e").learned == 2


def test_feedback_during_a_fit_causes_another(context, monkeypatch):
    (id, a, _), worker = create(context), job(context)
    add(context, id, a, [1])
    during_the_next_fit(monkeypatch, lambda: add(context, id, a, [3]))
    assert [worker.run(a) for _ in range(3)] == [Ending.FITTED, Ending.FITTED, Ending.NOTHING_TO_DO]
    assert fit(context) == (2, 2)


def test_a_fit_never_lands_in_a_recreated_experiment(context, monkeypatch):
    id, a, _ = create(context)
    add(context, id, a, [1])
    during_the_next_fit(monkeypatch, lambda: (erasure.delete_experiment(context, "e"), create(context)))
    assert job(context).run(a) is Ending.NOTHING_TO_DO
    assert fit(context) is None


def test_a_trickle_of_erasures_holds_no_model_back_and_leaves_no_version_behind(context, monkeypatch):
    (id, a, _), worker = create(context), job(context)
    rows = add(context, id, a, [1, 1, 97, 99])
    for wrong, expected in ((rows[3], 4), (rows[2], 3)):
        during_the_next_fit(monkeypatch, lambda wrong=wrong: erasure.erase_decision(context, wrong.id))
        worker.run(a)
        assert fit(context)[0] == expected
    worker.run(a)
    assert fit(context) == (2, 1)
    with context.database.read() as connection:
        assert len(models.kept_versions(connection, id)) == 1


def test_a_failed_fit_keeps_its_model_and_stops_no_other_arm(context, monkeypatch):
    (id, a, b), worker = create(context), job(context)
    add(context, id, a, [1])
    worker.run(a)
    add(context, id, a, [3])
    add(context, id, b, [7])
    during_the_next_fit(monkeypatch, lambda: 1 / 0)
    assert (worker.run(a), worker.run(b)) == (Ending.FAILED, Ending.FITTED)
    assert (fit(context), fit(context, "b")) == ((1, 1), (1, 7))
    assert (
        stats(context, Catalog(context).load("e")).arms["a"].model_dump().items()
        >= {"failed_fits": 1, "error": "ZeroDivisionError"}.items()
    )
    worker.run(a)
    assert fit(context) == (2, 2)


@pytest.mark.parametrize(("budget", "rows_read"), [(1 << 30, 4), (0, 6)])
def test_an_evicted_arm_is_read_again(context, budget, rows_read):
    (id, a, b), worker = create(context), job(context, budget)
    for arm_id, reward in [(a, 1), (b, 1), (a, 3), (b, 1)]:
        add(context, id, arm_id, [reward])
        worker.run(arm_id)
    assert fit(context) == (2, 2)
    assert stats(context, Catalog(context).load("e")).refits.rows_read == rows_read


def test_a_worker_learns_by_the_direction_that_the_reward_has_now(context, monkeypatch):
    (id, a, _), worker, seen = create(context, tuning="auto", family="logistic"), job(context), []
    monkeypatch.setattr(
        "gmcp_bandit.training.auto.learner.cross_validate",
        lambda data, metric, *rest: seen.append(metric.success) or cross_validate(data, metric, *rest),
    )
    for lower_is_better in (False, True):
        spec = management.get(context, "e").spec.model_copy(update={"lower_is_better": lower_is_better})
        management.put(context, "e", spec, KEYLESS.author)
        add(context, id, a, [0, 1] * 5)
        worker.run(a)
    assert seen == [1, 0]


def test_a_large_cross_validation_waits_for_the_slow_lane_while_the_arm_learns_on(context, monkeypatch):
    monkeypatch.setattr("worker.job._QUICK_ENTRIES", 50)
    (id, a, _), worker = create(context, tuning="auto"), job(context)
    add(context, id, a, [1, 2] * 20)
    assert worker.run(a, slow_lane=False) is Ending.FITTED
    add(context, id, a, [1, 2] * 100)
    assert worker.run(a, slow_lane=False) is Ending.NEEDS_SLOW_LANE
    assert fit(context)[0] == 240
    assert [worker.run(a) for _ in range(2)] == [Ending.FITTED, Ending.NOTHING_TO_DO]


def test_a_worker_that_starts_on_an_old_backlog_fits_the_shared_model_first_and_each_arm_once(context):
    id, a, b = create(context, tuning="auto")
    for arm in (a, b):
        add(context, id, arm, [i % 7 for i in range(2_000)])
    late = job(replace(context, now=lambda: context.now() + 3_600))
    with context.database.read() as connection:
        shared, *arms = (fit.arm_id for fit in fits.stale(connection))
    assert arms == [a, b]
    endings = [late.run(each) for each in (a, shared, a, b)]
    assert endings == [Ending.CAN_WAIT] + [Ending.FITTED] * 3
    assert management.get(context, "e").validations == 2


@pytest.mark.parametrize(("asks", "grows", "stale"), [("R", 0, False), ("R", 1, True), ("ER", 0, True)])
def test_a_refit_that_finds_the_shared_fit_under_way_needs_no_second(
    context, monkeypatch, asks, grows, stale
):
    id, a, _ = create(context, tuning="auto")
    add(context, id, a, [1, 2, 3])
    shared, refit = management.get(context, "e").shared_id, SharedLearner.refit

    def interrupted(*arguments):
        add(context, id, a, [4] * grows)
        with context.database.write() as connection:
            for ask in asks:
                fits.want(connection, [shared], 0, from_scratch=ask == "E", exactly=ask == "R")
        return refit(*arguments)

    monkeypatch.setattr(SharedLearner, "refit", interrupted)
    assert job(context).run(shared) is Ending.FITTED
    with context.database.read() as connection:
        row = fits.get(connection, shared)
    assert (row.wanted > row.served) == stale
