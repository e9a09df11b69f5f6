import os
from contextlib import ExitStack, closing

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from app.cli.settings import Settings
from tests.model.deployment import Clock, Deployment

# How many games each opening leads to. Without it the run is short.
GAMES = int(os.environ.get("GMCP_MODEL_GAMES", 0))
# Shrinking a long game that failed can take an hour, so it is done only on request.
SHRINKS = "GMCP_MODEL_SHRINK" in os.environ


long_run = pytest.mark.skipif(not GAMES, reason="`make test-model` runs it")


def budget(games, steps=20, shrink=True, share=1):
    return settings(
        max_examples=max(round(GAMES * share), games),
        stateful_step_count=2 * steps if GAMES else steps,
        phases=[Phase.generate, Phase.shrink] if shrink and SHRINKS else [Phase.generate],
        suppress_health_check=list(HealthCheck),
        report_multiple_bugs=False,
    )


def run(machine, name, budget):
    """The name is the seed, or all openings would go on with the same steps."""
    run_state_machine_as_test(seed(name)(machine), settings=budget)


@pytest.fixture(scope="package", params=["sqlite", "postgres"])
def stores(request, tmp_path_factory):
    """Two deployments on one clock. Each game has an experiment of its own, which may move between them."""
    clock = Clock()

    def deployment():
        url = request.getfixturevalue("postgres").new_database() if request.param == "postgres" else None
        return closing(Deployment(Settings(url, data_dir=tmp_path_factory.mktemp("model")), clock))

    with ExitStack() as stack:
        yield [stack.enter_context(deployment()) for _ in range(2)]
