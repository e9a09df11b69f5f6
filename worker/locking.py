"""How a job makes sure, before it writes, that its work still counts."""

from sqlalchemy import Connection

from app.store import experiments
from app.store.experiments import ArmState, Experiment


class SupersededError(Exception):
    """The arm was deleted, erased from or reconfigured while this job ran."""


def lock_arm(connection: Connection, arm: ArmState) -> tuple[Experiment, ArmState]:
    """The experiment, locked, and the arm as it is now."""
    experiment = experiments.lock(connection, [arm.experiment_id]).get(arm.experiment_id)
    latest = experiments.arm(connection, arm.id)
    if experiment is None or latest is None or latest.epoch != arm.epoch:
        raise SupersededError
    return experiment, latest
