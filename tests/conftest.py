import os
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from hypothesis import settings

from tests.harness.backends import Postgres, Redis
from tests.harness.processes import INSTALLED, Process, Server
from tests.support import Experiment

ROOT = Path(__file__).parent.parent

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_file():
    """Finds a public data file by name, or skips the test."""
    folder = Path(os.environ.get("GMCP_PUBLIC_DATA", ROOT.parent / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not in {folder}; docs/benchmarks.md says where to get it")
        return folder / name

    return find


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(scope="session")
def postgres():
    with closing(Postgres()) as server:
        yield server


@pytest.fixture(scope="session")
def redis():
    with closing(Redis()) as server:
        yield server


@pytest.fixture
def production_env(postgres, redis):
    """The settings of an empty production deployment."""
    return {"GMCP_DATABASE_URL": postgres.new_database(), "GMCP_REDIS_URL": redis.url}


@pytest.fixture(scope="session")
def embedded(tmp_path_factory):
    env = {"GMCP_DATA_DIR": str(tmp_path_factory.mktemp("embedded"))}
    with Server("--seed", 0, "--log-level", "debug", env=env, command=(INSTALLED, "serve")) as server:
        server.env = env
        yield server


@pytest.fixture(scope="session")
def production(postgres, redis):
    env = {"GMCP_DATABASE_URL": postgres.new_database(), "GMCP_REDIS_URL": redis.url}
    with (
        Server("--seed", 0, env=env, command=(INSTALLED, "serve")) as server,
        Process([INSTALLED, "worker"], env) as refitter,
    ):
        server.env = env
        refitter.await_line("worker started")
        yield server


@pytest.fixture(params=["embedded", "production"])
def server(request):
    """A running service of each kind, shared between tests."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def experiment(server, stack):
    """Creates experiments on `server`, and deletes them afterwards."""
    return lambda arms=("a", "b"), **options: stack.enter_context(Experiment(server, arms, **options))
