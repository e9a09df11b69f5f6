"""`gmcp` in a real process that is forked with the libraries and kernels loaded, which saves it seconds."""

import multiprocessing
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from app.cli.main import main

_FORKING = multiprocessing.get_context("forkserver")
_FORKING.set_forkserver_preload([__name__, "tests.harness.preloaded"])


class Forked:
    """As much of `subprocess.Popen` as the tests use. The process leads a session of its own."""

    def __init__(
        self, arguments: Sequence[str], env: Mapping[str, str], stdout: Path, stderr: Path, cwd: Path | None
    ) -> None:
        self._process = _FORKING.Process(target=_run, args=(arguments, env, [stdout, stderr], cwd))
        self._process.start()
        assert self._process.pid
        self.pid = self._process.pid

    def poll(self) -> int | None:
        return self._process.exitcode

    def wait(self, timeout: float | None = None) -> int:
        self._process.join(timeout)
        if (code := self.poll()) is None:
            raise subprocess.TimeoutExpired("gmcp", timeout or 0)
        return code

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self) -> None:
        self.send_signal(signal.SIGTERM)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


def _run(arguments: Sequence[str], env: Mapping[str, str], outputs: list[Path], cwd: Path | None) -> None:
    os.setsid()
    os.chdir(cwd or ".")
    for number, path in enumerate(outputs, 1):
        with path.open("a") as file:
            os.dup2(file.fileno(), number)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["gmcp", *arguments]
    main()
