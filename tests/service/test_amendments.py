"""Corrections and erasures, as a worker that holds the samples takes them up."""

import numpy as np
import pytest
from sqlalchemy import func, select

from app.service.experiments import erasure, management
from app.service.experiments.catalog import Catalog
from app.service.experiments.refitter import (
    Refitter,
    _behind_other_arms,
    _behind_own_samples,
    _shared_is_behind,
)
from app.service.ids import new_id
from app.service.outcomes.sample_writer import SampleWriter
from app.store import tables
from app.store.engine.codec import pack
from app.store.learning import fits
from app.store.log import decision_log
from app.store.log.rows import DecisionRow, Entry, Shown
from app.store.setup import experiments
from app.store.totals import tallies
from gmcp_bandit.units import digest_of
from tests.service.staging import create, job


class Log:
    def __init__(self, context, **options):
        self.context, self.worker, self.ids = context, job(context), []
        self.id, *self.arms = create(context, tuning="auto", **options)
        self.rng = np.random.default_rng(0)

    def add(self, count, unit=None):
        with self.context.database.write() as connection:
            writer = SampleWriter(connection, experiments.lock(connection, [self.id]), 0)
            for i in range(len(self.ids), len(self.ids) + count):
                user = {"x": self.rng.normal(), "town": f"t{self.rng.integers(9)}", f"own{i}": 1}
                row = DecisionRow(
                    new_id(),
                    self.id,
                    self.arms[i % 2],
                    "observed",
                    None,
                    1,
                    None,
                    False,
                    i,
                    None,
                    None,
                    pack(user),
                    unit=unit and digest_of("key", unit),
                )
                writer.decisions.append(row)
                writer.learn(Entry(row, None), row.shown, user["x"] * (i % 2) + self.rng.normal())
                self.ids.append(row.id)
            writer.write()
        self.work()

    def correct(self, place, by, arm=None):
        with self.context.database.write() as connection:
            writer = SampleWriter(connection, experiments.lock(connection, [self.id]), 0)
            [entry] = decision_log.entries(connection, [self.ids[place]]).values()
            writer.correct(entry, Shown(arm or entry.sample.arm_id), entry.sample.reward + by)
            writer.write()

    def work(self):
        while True:
            with self.context.database.read() as connection:
                if not (stale := fits.stale(connection)):
                    return
            self.worker.run(*stale[0].key)

    def refit(self):
        for is_behind in (_shared_is_behind, _behind_own_samples, _behind_other_arms):
            Refitter(self.context, None, lambda ids: None)._ask("e", is_behind)
            self.work()
        return self.models()

    def from_cold(self):
        self.worker = job(self.context)
        with self.context.database.write() as connection:
            arms = list(experiments.arm_names(connection, self.id))
            fits.want(connection, arms, 0, from_scratch=True)
        return self.refit()

    def models(self):
        arms = Catalog(self.context).load("e").fitted.arms
        return {
            (arm, name): value
            for arm, model in arms.items()
            for name, value in {"": model.whole.intercept, **model.whole.coefficients}.items()
        }

    def costs(self):
        """Rows read, and cross-validations."""
        with self.context.database.read() as connection:
            return tallies.totals(connection, self.id)[0, "rows_read"], management.get(
                self.context, "e"
            ).validations


def test_a_small_correction_costs_what_a_reward_does_and_a_refit_then_leaves_no_trace(context):
    held = Log(context)
    held.add(600)
    before, costs = held.refit(), held.costs()
    held.correct(7, by=1)
    held.work()
    assert held.costs() == costs
    assert held.models()["b", ""] > before["b", ""]
    exact = held.refit()
    assert held.costs()[0] == costs[0]
    assert exact == pytest.approx(held.from_cold(), abs=1e-4)
    with context.database.read() as connection:
        assert connection.scalar(select(func.count()).select_from(tables.amendments)) == 0


@pytest.mark.parametrize(("places", "by"), [([7], 40), (range(1, 40, 2), 1)])
def test_a_large_correction_or_many_small_ones_have_the_heavy_part_done_again(context, places, by):
    held = Log(context)
    held.add(600)
    (rows, validations), effects = held.costs(), Catalog(context).load("e").fitted.shared.checkpoint
    for place in places:
        held.correct(place, by)
        held.work()
    assert held.costs()[0] == rows
    assert held.costs()[1] > validations
    assert Catalog(context).load("e").fitted.shared.checkpoint != effects


def test_an_erasure_reads_nothing_again_and_equals_a_cold_start(context):
    held = Log(context)
    held.add(600)
    before, (rows, _) = held.refit(), held.costs()
    held.correct(1, by=3)
    for place in (0, 1, 599):
        erasure.erase_decision(context, held.ids[place])
    after = held.refit()
    assert held.costs()[0] == rows
    assert after != pytest.approx(before, abs=1e-4)
    for memory, _ in held.worker._memory._fits.values():
        assert not {"own0", "own1", "own599"} & set(memory.samples.feature_names.since(0))
    assert after == pytest.approx(held.from_cold(), abs=1e-4)


def test_a_correction_that_names_another_arm_moves_the_sample(context):
    held = Log(context)
    held.add(200)
    held.correct(7, by=0, arm=held.arms[0])
    moved = held.refit()
    arms = Catalog(context).load("e").fitted.arms
    assert (arms["a"].whole.samples, arms["b"].whole.samples) == (101, 99)
    assert moved == pytest.approx(held.from_cold(), abs=1e-4)


@pytest.mark.parametrize("later", [0, 20])
def test_an_arm_that_is_full_takes_an_older_sample_for_an_erased_one(context, later):
    held = Log(context, max_samples_per_arm=100)
    held.add(300)
    held.add(later)
    erasure.erase_decision(context, held.ids[-1])
    held.work()
    assert Catalog(context).load("e").fitted.arms["b"].whole.samples == 100
