"""Steps for staging a race on the real databases, without a server."""

from app.service.experiments import management
from app.service.ids import new_id
from app.service.outcomes.sample_writer import SampleWriter
from app.store.engine.codec import pack
from app.store.log.rows import DecisionRow, Entry
from app.store.setup import experiments
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from tests.support import NEVER_RANDOM
from worker.job import Job
from worker.memory import Memory


def create(context, **options):
    experiment = management.ensure(
        context, "e", parse(Spec, {"arms": ["a", "b"], "tuning": NEVER_RANDOM, **options})
    )
    with context.database.read() as connection:
        return experiment.id, *(arm.id for arm in experiments.arms_of(connection, experiment.id) if arm.name)


def add(context, id, arm_id, rewards, before_commit=lambda: None):
    with context.database.write() as connection:
        writer = SampleWriter(connection, experiments.lock(connection, [id]), 0)
        rows = [
            DecisionRow(
                new_id(), id, arm_id, "observed", None, 1, None, False, 0, None, None, pack({"x": i % 5})
            )
            for i in range(len(rewards))
        ]
        for row, reward in zip(rows, rewards, strict=True):
            writer.decisions.append(row)
            writer.learn(Entry(row, None), row.shown, reward)
        writer.write()
        before_commit()
    return rows


def job(context, budget=1 << 30):
    return Job(context, Memory(budget), lambda stale: None)
