import io
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from filelock import FileLock

from tests.conftest import ROOT
from tests.harness.processes import Server, environment

RELEASES = ["35bea98", "594e568", "c28b5e3"]


class Release:
    """A release's own code, taken from the git history."""

    def __init__(self, folder):
        self.folder = folder
        self.env = {"PYTHONPATH": str(folder)}

    def python(self, *arguments, env=None):
        command = [sys.executable, *map(str, arguments)]
        options = {"cwd": self.folder, "env": environment(self.env | (env or {})), "timeout": 300}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def script(self, name, *arguments):
        return self.python(Path(__file__).with_name("programs") / name, *arguments)

    def serve(self, env):
        return Server("--seed", 0, env=self.env | env, cwd=self.folder)


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"commit {request.param} is not in this checkout; run `git fetch --unshallow`")
    # Kept between runs, with its compiled kernels.
    folder = request.config.cache.mkdir(f"release-{request.param}")
    with FileLock(folder / "lock"), tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        if not (folder / "worker").exists():
            files.extractall(folder, filter="data")
    release = Release(folder)
    assert release.python("-c", "import app; print(app.__file__)").startswith(str(folder))
    return release


@pytest.fixture
def env(store, request, tmp_path):
    """The settings for an empty `store`."""
    if store == "postgres":
        return {"GMCP_DATABASE_URL": request.getfixturevalue("postgres").new_database()}
    return {"GMCP_DATA_DIR": str(tmp_path / "store")}


def since(number):
    """Marks a test for that release and the later ones."""
    return pytest.mark.parametrize("release", RELEASES[number - 1 :], indirect=True)
