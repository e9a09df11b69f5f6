"""Which of an experiment's decisions count for its guardrails. It is kept in the experiment's row."""

from functools import lru_cache

from msgspec import Struct, json
from sqlalchemy import Connection

from app.store.setup import experiments
from app.store.setup.experiments import Experiment


class Watched(Struct, frozen=True):
    # By key, when a guardrail was added, if that was after the start. It may have been there once before.
    since: dict[str, float] = {}
    # When a breach last stopped the bandit.
    stopped_at: float | None = None


def of(experiment: Experiment) -> Watched:
    return _parsed(experiment.watched or "{}")


def write(connection: Connection, experiment_id: int, watched: Watched) -> None:
    experiments.change(connection, experiment_id, watched=json.encode(watched).decode())


@lru_cache(maxsize=1_024)
def _parsed(text: str) -> Watched:
    return json.decode(text, type=Watched)
