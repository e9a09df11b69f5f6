"""Further metrics in a decision's lookup, in exports and in imports."""

import json
import random

import pytest

from app.lab.logs import Roles, open_log
from app.lab.writing import write_records
from app.service.experiments import erasure, management
from app.service.importing import samples, stream
from app.service.records import Measured, Record
from app.store.learning import fits
from app.store.setup import metrics
from app.store.tables import contents
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from tests.harness.commands import gmcp
from tests.service import tracking
from tests.service.transfers import export, load
from tests.support import Experiment

SLOW = {"window_seconds": 3_600, "default": 0, "aggregation": "sum"}
METRICS = {"=re;fund": SLOW, "click": {"family": "logistic"}, "share": {"ratio": ["click", "reward"]}}
REFUND, KINDS = "=re;fund", ("random", "whole")


def send(experiment, decision, **fields):
    return experiment.post("/feedback", decision_id=decision["decision_id"], **fields).json()["status"]


def looked_up(experiment, decision):
    return experiment.server.call("GET", f"/decisions/{decision['decision_id']}")


def exported(experiment, path):
    assert gmcp("export", path, "--experiment", experiment.name, env=experiment.server.env).returncode == 0
    return [record for _, record in open_log(path, Roles()).records()]


def imported(server, path, name, *flags):
    done = gmcp("import", path, "--experiment", name, "--json", *flags, env=server.env)
    return json.loads(done.stdout) if done.returncode == 0 else done.stderr


def coefficients(experiment, metric):
    fits = [arm[kind] for arm in experiment.get(f"model?metric={metric}")["arms"].values() for kind in KINDS]
    return [x for fit in fits for x in (fit["samples"], fit["intercept"], *fit["coefficients"].values())]


def test_a_lookup_has_each_value_and_keeps_showing_a_removed_one(experiment):
    shop = experiment(metrics=METRICS)
    decision = shop.decide(unit="ann", eligible_arms=["a"])
    assert looked_up(shop, decision)["metrics"] == {REFUND: None, "click": None}
    send(shop, decision, metrics={REFUND: 5}, reward_id="x", arm="b", override=True)
    send(shop, decision, metrics={REFUND: 2}, reward_id="x", correct=True, arm="b", override=True)
    found = looked_up(shop, decision)
    assert (found["metrics"], found["override_arm"]) == ({REFUND: 2, "click": None}, "b")
    refund = found["metric_details"][REFUND]
    assert refund["window_closes"] and not refund["unlearned"]
    assert (refund["events"][0]["reward_id"], refund["corrections"][0]["reward"]) == ("x", 5)
    shop.change(metrics={})
    found = looked_up(shop, decision)
    assert (found["metrics"], found["override_arm"]) == ({}, "b")
    assert {name: (own["value"], own["removed"]) for name, own in found["metric_details"].items()} == {
        REFUND: (2, True)
    }


def test_an_export_restores_each_metric_and_a_later_one_amends(embedded, tmp_path):
    with Experiment(embedded, ["a", "b"], min_exploration=0.4) as shop:
        rng, early = random.Random(0), shop.decide()
        shop.change(metrics=METRICS)
        send(shop, early, metrics={REFUND: 9})
        asked = [{"covariates": {"x": rng.random()}, "unit": f"u{k % 50}"} for k in range(150)]
        made = shop.batches("/decide/batch", asked)
        for fields in (
            lambda: {"reward": rng.random()},
            lambda: {"metrics": {"click": rng.random() < 0.4}},
            lambda: {"metrics": {REFUND: rng.random()}, "reward_id": "r"},
        ):
            given = [{"decision_id": each["decision_id"], **fields()} for each in rng.sample(made, 120)]
            shop.batches("/feedback/batch", given)
        shop.close_windows()
        waiting = shop.decide(unit="ann")
        assert shop.post("/feedback", unit="ann", metrics={REFUND: 1}, reward_id="o").status_code == 200
        first = exported(shop, path := tmp_path / "first.csv")
        assert [record.metrics[REFUND].unlearned for record in first if record.unit is None] == [True]
        assert imported(embedded, path, shop.name)["added"] == 0
        assert imported(embedded, path, "copy")["added"] == 152
        with Experiment(embedded, ["a", "b"], name="copy", min_exploration=0.4, metrics=METRICS) as copy:
            again = exported(copy, tmp_path / "copy.parquet")
            assert [record.metrics for record in again] == [record.metrics for record in first]
            copy.refit()
            for name in (REFUND, "click"):
                assert coefficients(copy, name) == pytest.approx(coefficients(shop, name))
            retry = copy.post("/feedback", unit="ann", metrics={REFUND: 1}, reward_id="o").json()
            assert retry["status"] == "duplicate"
            send(shop, waiting, metrics={REFUND: 3, "click": 1}, reward_id="p")
            shop.close_windows()
            exported(shop, later := tmp_path / "later.jsonl")
            assert imported(embedded, later, "copy")["added"] == 1
            assert imported(embedded, path, "copy", "--append")["added"] == 0
            assert looked_up(copy, retry)["metrics"] == {REFUND: 4, "click": 1}
        shop.change(metrics={})
        assert imported(embedded, later, shop.name)["added"] == 0


def test_a_copy_knows_who_was_merged_and_which_order_a_refund_follows(embedded, tmp_path):
    options, path = tracking.ORDERS | {"metrics": {"refund": tracking.REFUNDS}}, tmp_path / "log.csv"
    with Experiment(embedded, **options) as shop:
        shop.decide(unit="cookie")
        tracking.send(shop, tracking.identify("cookie", "ann"), tracking.order("ann", 30, "o1"))
        shop.decide(unit="ann")
        exported(shop, path)
    with Experiment(embedded, **options) as copy:
        for flags in ([], ["--replace"]):
            assert imported(embedded, path, copy.name, *flags)["added"] == 2
        tracking.send(copy, tracking.refund("ann", 12, "o1"))
        found = copy.get("units/ann")["decisions"]
        assert [(each["reward"], each["metrics"]["refund"]) for each in found] == [(30, 12), (None, None)]


def state(context, name):
    """By metric: how many samples count as seen, are surplus, and are in the shared fit."""
    experiment = management.get(context, name)
    with context.database.read() as connection:
        return {
            name: (view.samples_seen, view.surplus, fits.get(connection, view.shared_id, view.metric).samples)
            for name, view in metrics.views(connection, experiment).items()
        }


def rows(count, unit=None):
    """The metric has every value, in the order opposite to the file's; the reward has every other."""
    return [
        Record(
            arm="ab"[k % 2],
            reward=k if k % 2 else None,
            covariates={},
            unit=unit,
            metrics={"m": Measured(k, order=count - k)},
        )
        for k in range(count)
    ]


def test_each_metric_has_its_own_order_quota_and_counts_through_every_kind_of_load(context, monkeypatch):
    monkeypatch.setattr(stream, "_ROWS_AT_ONCE", 70)
    monkeypatch.setattr(samples, "_AT_ONCE", 70)
    management.ensure(context, "e", parse(Spec, {"arms": ["a", "b"], "metrics": {"m": {}}}))
    load(context, "e", rows(400, "ann"), dry_run=True)
    with pytest.raises(InvalidInputError, match="line 400: metrics: 'other' is no further metric"):
        load(
            context, "e", [*rows(400, "ann"), Record(arm="a", covariates={}, metrics={"other": Measured(1)})]
        )
    assert state(context, "e") == {"reward": (0, 0, 0), "m": (0, 0, 0)}
    load(context, "e", rows(400, "ann"))
    once = state(context, "e")
    assert [(seen + surplus, fitted) for seen, surplus, fitted in once.values()] == [(200, 200), (400, 400)]
    assert once["m"][1] > once["reward"][1] > 0
    learned = sorted((record.metrics["m"] for record in export(context, "e")), key=lambda own: own.order)
    assert [own.value for own in learned] == list(range(400))[::-1]
    load(context, "e", rows(400, "ann"), replace=True)
    assert state(context, "e") == once
    load(context, "e", rows(10), replace=True)
    assert state(context, "e") == {"reward": (5, 0, 5), "m": (10, 0, 10)}


def test_an_override_by_an_open_arm_needs_no_reward_and_leaves_nothing_behind(context):
    management.ensure(context, "e", parse(Spec, {"arms": [], "open_arms": True, "metrics": {"m": {}}}))
    given = {"override_arm": "y", "features": {"size": 3}, "metrics": {"m": Measured(1, order=7)}}
    record = Record(decision_id="d", arm="x", mode="random", probability=0.5, covariates={}, **given)
    load(context, "e", [record], dry_run=True)
    with context.database.read() as connection:
        assert not connection.execute(contents.select()).all()
    load(context, "e", [record])
    [found] = export(context, "e")
    assert (found.override_arm, found.features, found.reward) == ("y", {"size": 3}, None)
    erasure.erase_decision(context, "d")
    with context.database.read() as connection:
        assert not connection.execute(contents.select()).all()
    assert load(context, "e", [record]).erased == 1


@pytest.mark.parametrize("name", ["log.jsonl", "log.csv", "log.parquet"])
def test_an_export_without_metrics_has_no_column_for_them(tmp_path, name):
    write_records([Record(arm="a", covariates={})], tmp_path / name)
    assert open_log(tmp_path / name, Roles()).layout.columns[-1].name == "explanation"
