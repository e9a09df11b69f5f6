"""A fit belongs to an arm and a metric."""

import pytest
from sqlalchemy import delete, insert, text

from app.service.experiments.catalog import Catalog
from app.store import tables
from app.store.learning import amendments, fits, models, samples
from app.store.learning.fits import Growth
from app.store.log import decision_log
from app.store.log.rows import DecisionRow, SampleRow
from app.store.setup import experiments, metrics
from tests.service.staging import add, create, job
from worker.exchange import _store_validation
from worker.publishing import Publication, publish


def test_two_metrics_of_one_arm_are_kept_apart(context):
    id, a, _ = create(context, tuning="auto", metrics={"m": {}})
    ids = [row.id for row in add(context, id, a, [1, 2, 3])]
    job(context).run(a)

    def of_reward():
        with context.database.read() as connection:
            return (
                fits.of_experiment(connection, id),
                samples.after(connection, [a], 0, 9, 9),
                decision_log.entries(connection, ids),
                models.validation_marks(connection, id, 0),
                Catalog(context).load("e").fitted.arms,
            )

    before = of_reward()
    with context.database.write() as connection:
        decision_log.add(connection, new_samples=[SampleRow(ids[0], a, 1, 7, False, False, metric=1)])
        fits.grow(connection, [Growth(a, 1, 0, 0, 1, 1, 0)], metric=1)
        fits.want(connection, [a], 0, from_scratch=True, metric=1)
        amendments.add(connection, {a: {1: 7}}, metric=1)
        other = fits.get(connection, a, metric=1)
        assert (other.samples, amendments.since(connection, other, 0)) == (1, {1: 7})
        assert [row.reward for row in samples.after(connection, [a], 0, 9, 9, metric=1)[0]] == [7]
        view = metrics.numbered(connection, experiments.get(connection, id), 1)
    _store_validation(context, view, other, b"validation")
    publish(context, view, other, Publication(b"model"), {})
    assert of_reward() == before

    with context.database.write() as connection:
        assert models.newest_body(connection, a, 1, after=0)[1] == b"model"
        connection.execute(delete(tables.fits).where(tables.fits.c.metric == 1))
        assert models.newest_body(connection, a, 1, after=0) is None
    assert of_reward() == before


def test_a_new_arm_gets_a_fit_for_each_metric(context):
    id, *_ = create(context)
    with context.database.write() as connection:
        connection.execute(
            insert(tables.metrics).values(experiment_id=id, number=1, name="m", family="linear")
        )
        experiments.add_arms(connection, experiments.get(connection, id), ["c"])
        found = [[fit.name for fit in fits.of_experiment(connection, id, metric)] for metric in (0, 1)]
    assert found == [["a", "b", "", "c"], ["c"]]


@pytest.mark.parametrize("context", ["postgres"], indirect=True)
def test_a_plan_from_an_empty_store_does_not_scan_a_metrics_samples(context):
    id, a, _ = create(context)
    with context.database.write() as connection:
        connection.exec_driver_sql("SET LOCAL plan_cache_mode = force_generic_plan")
        for _ in range(10):
            decision_log.entries(connection, ["none"])
        row = DecisionRow("", id, a, "observed", None, 1, None, False, 0, None, None, b"")
        ids = [f"{k:03}" for k in range(100)]
        decision_log.add(
            connection,
            [row._replace(id=id) for id in ids],
            [SampleRow(id, a, None, 1, False, False) for id in ids],
        )
        assert decision_log.entries(connection, ids[-1:])[ids[-1]].sample
        assert (
            connection.scalar(text("SELECT pg_stat_get_xact_tuples_returned('samples_pkey'::regclass)")) == 1
        )
