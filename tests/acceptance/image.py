"""The Dockerfile, built without a Docker engine, and the compose file's services run from it.

Debian's Python stands in for the base image, and the wheels are downloaded beforehand.
"""

import json
import subprocess
import sys

import psutil
import pytest

from tests.conftest import ROOT
from tests.harness.backends import eventually, free_port
from tests.harness.processes import Server

USER = 10_001
# To build with; and for a Python before 3.11.3, as Debian's is.
NEEDED_TOO = "hatchling", "async-timeout"


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1_800)
    assert done.returncode == 0, done.stdout[-3_000:] + done.stderr[-3_000:]
    return done.stdout.strip()


@pytest.fixture(scope="module")
def buildah(tmp_path_factory):
    """The command, on a store of its own that holds the image `gmcp`."""
    folder = tmp_path_factory.mktemp("image")
    root, wheels = folder / "root", folder / "wheels"
    own = ["buildah", "--storage-driver", "vfs", "--root", folder / "store", "--runroot", folder / "run"]
    python = "--include=python3,python3-venv,python-is-python3"
    run("debootstrap", "--variant=minbase", python, "bookworm", root)
    pinned = "--constraint", ROOT / "constraints.txt"
    run(sys.executable, "-m", "pip", "download", "--dest", wheels, *pinned, ROOT, *NEEDED_TOO)
    run(*own, "add", base := run(*own, "from", "scratch"), root, "/")
    settings = "PATH=/usr/sbin:/usr/bin", "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels"
    run(*own, "config", *(f"--env={each}" for each in settings), base)
    run(*own, "commit", "--rm", base, "base")
    stand_in = (
        "--from",
        "localhost/base",
        "--build-context",
        "python:3.11-slim=container-image://localhost/base",
    )
    run(
        *own,
        "build",
        "--isolation=chroot",
        "--pull-never",
        *stand_in,
        f"--volume={wheels}:/wheels:ro",
        "-t",
        "gmcp",
        ROOT,
    )
    yield own
    run(*own, "rm", "--all")
    run(*own, "rmi", "--all")


def start(buildah, stack, command, env):
    """Each in a container of its own."""
    settings = (f"--env={name}={value}" for name, value in env.items())
    inside = [
        *buildah,
        "run",
        "--isolation=chroot",
        *settings,
        run(*buildah, "from", "--pull-never", "gmcp"),
        "--",
    ]
    server = stack.enter_context(Server(command=[*inside, *command]))
    stack.callback(lambda: [process.kill() for process in processes_of(server)])
    return server, inside


def processes_of(server):
    """Those of the product, the first one first."""
    found = psutil.Process(server.popen.pid).children(recursive=True) if server.popen.poll() is None else []
    return [process for process in found if "python" in process.exe()]


def learns(api):
    decision = api.call("POST", "/decide", {"covariates": [1]})
    api.call("POST", "/feedback", {"decision_id": decision["decision_id"], "reward": 4})
    model = "/experiments/default/model"
    eventually(lambda: api.call("GET", model)["arms"][decision["arm"]]["whole"]["intercept"] == 4)


def test_the_compose_files_services_run_as_the_images_user(buildah, compose, production_env, stack):
    port, services = free_port(), compose["services"]
    # Only the addresses change, and a test listens on loopback alone.
    addresses = production_env | {"GMCP_HOST": "127.0.0.1", "GMCP_PORT": port}

    def service(name):
        return start(buildah, stack, services[name]["command"], services[name]["environment"] | addresses)

    migration, _ = service("migrate")
    assert migration.popen.wait(300) == 0, migration.log
    (api, inside), (worker, _) = service("api"), service("worker")
    learns(api)
    assert api.http.get("/").is_success and api.http.get("/static/plotly.min.js").is_success
    run(*inside, *(part.replace("8000", str(port)) for part in services["api"]["healthcheck"]["test"][1:]))
    for each in (api, worker):
        assert {process.uids().real for process in processes_of(each)} == {USER}
        processes_of(each)[0].terminate()
        assert each.popen.wait(60) == 0, each.log


def test_its_own_command_serves_from_the_embedded_store(buildah, stack):
    command = json.loads(run(*buildah, "inspect", "--type=image", "gmcp"))["OCIv1"]["config"]["Cmd"]
    loopback = [part.replace("0.0.0.0", "127.0.0.1") for part in command]
    learns(start(buildah, stack, [*loopback, "--arms", "a,b"], {"GMCP_PORT": 0})[0])
