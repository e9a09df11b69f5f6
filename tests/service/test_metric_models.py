"""Every metric is learned as the reward is, from its own samples alone."""

import numpy as np
import pytest

from app.service.experiments import erasure, management
from app.service.experiments.catalog import Catalog
from app.service.experiments.refitter import (
    Refitter,
    _behind_other_arms,
    _behind_own_samples,
    _shared_is_behind,
)
from app.service.outcomes.sample_writer import SampleWriter
from app.service.reporting import versions
from app.service.studies import learned
from app.store.engine.codec import pack
from app.store.learning import fits, models
from app.store.learning.fits import FitKey
from app.store.log import decision_log
from app.store.log.rows import DecisionRow, Entry
from app.store.setup import experiments, metrics
from app.store.setup.changes import Author
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from tests.harness.backends import eventually
from tests.service.staging import job
from tests.support import NEVER_RANDOM, Experiment, refused
from worker.job import Ending
from worker.lane import Lane

METRICS = {"click": {"family": "logistic"}, "refund": {"lower_is_better": True}}
on_sqlite = pytest.mark.parametrize("context", ["sqlite"], indirect=True)


def user(i, is_vector=False):
    rng = np.random.default_rng(i)
    if is_vector:
        return rng.standard_normal(4).tolist()
    return {"x": rng.normal(), "town": f"t{rng.integers(5)}", f"own{i}": 1}


def value(metric, i):
    signal = user(i)["x"] * (i % 2) + np.random.default_rng([i, len(metric)]).normal(0, 0.3)
    return {"reward": signal, "click": float(signal > 0), "refund": 5 - 2 * signal}[metric]


class Log:
    def __init__(self, context, name="e", is_vector=False, **options):
        self.context, self.name, self.is_vector, self.worker = context, name, is_vector, job(context)
        self.id = management.ensure(context, name, parse(Spec, {"arms": ["a", "b"], **options})).id

    def learn(self, metric, decisions, values_of=None, correction=0):
        with self.context.database.write() as connection:
            view = metrics.named(connection, experiments.lock(connection, [self.id])[self.id], metric)
            writer, arms = (
                SampleWriter(connection, {self.id: view}, 0),
                experiments.arms_of(connection, self.id),
            )
            ids = [f"{self.name}{i}" for i in decisions]
            known = decision_log.entries(connection, ids, metric=view.metric)
            for i, id in zip(decisions, ids, strict=True):
                made = "observed", None, 1, None, False, i, None, None, pack(user(i, self.is_vector))
                row = DecisionRow(id, self.id, arms[i % 2].id, *made)
                writer.decisions += [row] * (id not in known)
                write = writer.correct if correction else writer.learn
                write(known.get(id, Entry(row, None)), row.shown, value(values_of or metric, i) + correction)
            writer.write()
        self.work()

    def work(self):
        while True:
            with self.context.database.read() as connection:
                if not (stale := fits.stale(connection)):
                    return
            assert self.worker.run(*stale[0].key) is not Ending.FAILED

    def model(self, metric=None, version=None):
        for is_behind in (_shared_is_behind, _behind_own_samples, _behind_other_arms):
            Refitter(self.context, None, lambda ids: None)._ask(self.name, is_behind)
            self.work()
        _, policy = versions._policy(self.context, Catalog(self.context).load(self.name), version, metric)
        return {
            (arm, name): value
            for arm, own in enumerate(policy.models)
            for name, value in {
                0: own.whole.samples,
                1: own.whole.intercept,
                **own.whole.coefficients,
            }.items()
        }

    def kept_versions(self):
        with self.context.database.read() as connection:
            return [kept.version for kept in models.kept_versions(connection, self.id)]

    def remove_metrics(self):
        with self.context.database.write() as connection:
            experiment = experiments.get(connection, self.id)
            management.update(
                connection, experiment, experiment.spec.changed({"metrics": {}}), 0, Author("admin")
            )


@on_sqlite
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"is_vector": True, "max_samples_per_arm": 60},
        {"tuning": NEVER_RANDOM | {"lambda2": 1.5}},
    ],
)
def test_a_metrics_model_is_that_of_an_experiment_which_has_it_as_its_reward(context, options):
    rng, together = np.random.default_rng(0), Log(context, metrics=METRICS, **options)
    alone = {name: Log(context, name, **options, **own) for name, own in ({"reward": {}} | METRICS).items()}
    orders = {"click": range(240), "reward": rng.permutation(200), "refund": 100 + rng.permutation(160)}
    for turn in range(2):
        for name, order in orders.items():
            together.learn(name, decisions := np.array_split(order, 2)[turn].tolist())
            alone[name].learn("reward", decisions, name)
    together.learn("refund", [150], correction=9)
    alone["refund"].learn("reward", [150], "refund", correction=9)
    for log in (together, *alone.values()):
        erasure.erase_decision(context, f"{log.name}181")
        log.work()
    for name, log in alone.items():
        expected = log.model()
        assert len(expected) > 4
        assert together.model(name) == pytest.approx(expected, abs=1e-3)


@on_sqlite
def test_a_decision_is_parsed_once_whichever_metric_comes_first(context, monkeypatch):
    log, parsed, read = Log(context, metrics=METRICS, tuning=NEVER_RANDOM), [], learned.read_logged
    monkeypatch.setattr(learned, "read_logged", lambda *given: parsed.append(given) or read(*given))
    for name, first in (("click", 0), ("reward", 10), ("refund", 20)):
        log.learn(name, range(first, first + 40))
    # But for the first of each later set.
    assert len(parsed) == 60 + 4


@on_sqlite
def test_each_metric_counts_the_values_that_cannot_be_read(context):
    log = Log(context, metrics=METRICS, tuning=NEVER_RANDOM, covariate_types={"town": "number"})
    for name in ("click", "reward"):
        log.learn(name, range(10))
    with context.database.read() as connection:
        found = [fits.of_experiment(connection, log.id, metric)[0].unreadable for metric in (0, 1)]
    assert found == [5, 5]


def test_an_erasure_reaches_a_removed_metric_its_versions_and_the_workers_memory(context):
    log = Log(context, metrics=METRICS)
    log.learn("click", range(20))
    log.learn("reward", range(10))
    log.remove_metrics()
    before = log.kept_versions()
    for i in (3, 15):
        erasure.erase_decision(context, f"e{i}")
    log.work()
    assert min(log.kept_versions()) > max(before)
    names = set()
    for held, _ in log.worker._memory._fits.values():
        names.update(name for shelf in held.pool._shelves for name in shelf.data.users.names.since(0))
    assert {"own1", "own3", "own13", "own15"} & names == {"own1", "own13"}


def test_further_models_neither_recompile_the_policy_nor_push_the_rewards_versions_out(context, monkeypatch):
    monkeypatch.setattr(models, "RECENT_VERSIONS", 3)
    log, catalog = Log(context, metrics=METRICS, tuning=NEVER_RANDOM), Catalog(context)
    log.learn("click", [0])
    for i in range(4):
        log.learn("reward", [i])
    before = catalog.load("e")
    for i in range(1, 9):
        log.learn("click", [i])
    after = catalog.load("e")
    assert after.policy is before.policy
    assert (after.experiment.version, after.experiment.learned) == (13, 4)
    with context.database.write() as connection:
        monkeypatch.setattr(models, "HOURLY_VERSIONS", 1)
        models.prune(connection, log.id, None)
    assert log.kept_versions() == [13, 12, 11, 5, 4, 3]
    log.learn("reward", [4])
    assert catalog.load("e").fitted.arms["a"].whole.samples == 3
    assert [log.model("click", version)[0, 0] for version in (3, 13)] == [1, 5]


def test_the_reward_goes_first_and_starves_no_other_metric():
    lane, taken = Lane(), []
    for key in (FitKey(1, metric) for metric in range(20, 0, -1)):
        lane.peers(key)[key] = 0
    for second in range(8):
        lane.of_reward[FitKey(1)] = 0
        taken.append(lane.take(second, ()).metric)
    assert taken == [0, 0, 0, 20, 0, 0, 0, 19]
    lane.of_reward[FitKey(1)] = 0
    assert lane.take(8, {FitKey(1)}).metric == 18


def test_the_reports_take_a_metric(server):
    slow = {"window_seconds": 3_600, "default": 0, "lower_is_better": True}
    options = {"metrics": {"refund": slow, "click": {}, "share": {"ratio": ["refund", "reward"]}}}
    with Experiment(server, [{"name": "a", "value": 3}, "b"], min_exploration=1, **options) as shop:
        xs = np.random.default_rng(0).standard_normal(300).tolist()
        asked = [{"experiment": shop.name, "covariates": {"x": x}} for x in xs]
        made = server.call("POST", "/decide/batch", {"requests": asked})["results"]
        values = [
            {
                "decision_id": d["decision_id"],
                "metrics": {"click": x, "refund": 9 + 5 * x * (d["arm"] == "b")},
            }
            for x, d in zip(xs, made, strict=True)
        ]
        server.call("POST", "/feedback/batch", {"requests": values})
        eventually(lambda: shop.get("stats")["metrics"]["click"]["unfitted_samples"] == 0)
        assert [shop.get(f"analysis?metric={name}")["samples"] for name in ("click", "refund")] == [300, 0]
        shop.close_windows()
        server.call("POST", f"/experiments/{shop.name}/refit")
        analysis, arms = shop.get("analysis?metric=refund"), shop.get("model?metric=refund")["arms"]
        assert analysis["design"]["lower_is_better"] and analysis["personalisation"]["difference"] < -1
        assert analysis["arms"]["a"]["mean"] == pytest.approx(9, abs=1)
        assert arms["b"]["whole"]["coefficients"]["x"] == pytest.approx(5, abs=0.1)
        assert shop.get("curves?metric=refund")["arms"]["a"][0] == pytest.approx(9, abs=0.1)
        assert shop.get("findings?metric=refund")["findings"] and not shop.get("findings")["findings"]
        assert shop.get("evaluation?metric=refund")["samples"] == 300
        for route in ("model", "curves", "analysis", "findings", "evaluation"):
            for name, advice in (("share", "ratio"), ("refnud", "'refund'")):
                answer = server.http.get(f"/experiments/{shop.name}/{route}?metric={name}")
                refused(answer, 422, "unknown_metric", advice)


@on_sqlite
def test_a_worker_makes_no_second_search_for_a_further_metric(context, monkeypatch):
    searched = []
    monkeypatch.setattr("gmcp_bandit.training.rules.proposal.implied", lambda *_: searched.append(1))
    log = Log(context, family="logistic", metrics=METRICS)
    log.learn("click", range(200))
    assert not searched
    log.learn("reward", range(200), values_of="click")
    assert searched
