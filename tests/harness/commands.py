"""Short `gmcp` commands, each in a real process that is forked with the libraries already loaded."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from app.cli.main import main
from tests.harness.processes import environment

_FORKING = multiprocessing.get_context("forkserver")
_FORKING.set_forkserver_preload(
    [__name__, "app.cli.processes", "app.cli.loading", "app.lab.simulation.catalogue"]
)


def gmcp(*arguments: object, env: Mapping[str, str] | None = None) -> subprocess.CompletedProcess[str]:
    command = ["gmcp", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _FORKING.Process(target=_run, args=(command, environment(env), outputs))
        process.start()
        process.join(400)
        process.kill()
        assert process.exitcode is not None, "the command hung"
        return subprocess.CompletedProcess(command, process.exitcode, *(path.read_text() for path in outputs))


def _run(command: list[str], env: dict[str, str], outputs: list[Path]) -> None:
    for number, path in enumerate(outputs, 1):
        with path.open("w") as file:
            os.dup2(file.fileno(), number)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = command
    main()
