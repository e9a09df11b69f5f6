"""`gmcp` as real processes."""

import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import httpx

from tests.harness.backends import eventually
from tests.harness.forked import Forked

GMCP = (sys.executable, "-m", "app")
# As users start it. This one is never forked.
INSTALLED = Path(sys.executable).with_name("gmcp")


def environment(settings: Mapping[str, str] | None = None) -> dict[str, str]:
    """Ours, without any setting that could point a test at someone's real store."""
    return {name: value for name, value in os.environ.items() if not name.startswith("GMCP_")} | dict(
        settings or {}
    )


def _may_fork(command: Sequence[object], env: Mapping[str, str]) -> bool:
    """Not in a benchmark, which measures memory; nor with a variable that Python may read as it starts."""
    is_ours = tuple(command[: len(GMCP)]) == GMCP and all(name.startswith("GMCP_") for name in env)
    return is_ours and "PYTEST_CURRENT_TEST" in os.environ


class Process:
    def __init__(
        self, command: Sequence[object], env: Mapping[str, str] | None = None, cwd: Path | None = None
    ) -> None:
        handle, name = tempfile.mkstemp(prefix="gmcp-log-")
        self._log, words = Path(name), list(map(str, command))
        self.popen = (
            Forked(words[len(GMCP) :], environment(env), self._log, self._log, cwd)
            if _may_fork(command, env or {})
            else subprocess.Popen(
                words, env=environment(env), cwd=cwd, stdout=handle, stderr=handle, start_new_session=True
            )
        )
        os.close(handle)

    @property
    def log(self) -> str:
        return self._log.read_text()

    def await_line(self, pattern: str) -> re.Match[str]:
        eventually(lambda: re.search(pattern, self.log) or self.popen.poll() is not None, 180)
        match = re.search(pattern, self.log)
        assert match, self.log
        return match

    def terminate(self) -> int:
        self.popen.terminate()
        return self.popen.wait(60)

    def kill(self) -> None:
        """SIGKILL the process and its children."""
        if self.popen.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.popen.pid, signal.SIGKILL)
            # It may not lead its group yet.
            self.popen.kill()
        self.popen.wait()

    def close(self) -> None:
        self.kill()
        self._log.unlink(missing_ok=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Server(Process):
    """`gmcp serve` on a free port. `http` is its client, and waits until it is ready."""

    def __init__(
        self,
        *flags: object,
        env: Mapping[str, str] | None = None,
        command: Sequence[object] = (*GMCP, "serve"),
        cwd: Path | None = None,
    ) -> None:
        super().__init__([*command, *flags], {"GMCP_PORT": "0", **(env or {})}, cwd)
        self._http: httpx.Client | None = None

    @property
    def url(self) -> str:
        return str(self.http.base_url)

    @property
    def http(self) -> httpx.Client:
        if self._http is None:
            url = self.await_line(r"serving on (http://[\d.:]+)")[1]
            http = self._http = httpx.Client(base_url=url, timeout=180, trust_env=False)
            eventually(lambda: http.get("/readyz").is_success, ignoring=httpx.TransportError)
        return self._http

    def call(self, method: str, path: str, body: object = None) -> Any:
        """The answer of a call that must succeed."""
        response = self.http.request(method, path, json=body)
        assert response.is_success, response.text
        return response.json() if response.content else None

    def close(self) -> None:
        if self._http:
            self._http.close()
        super().close()


def worker(env: Mapping[str, str], *flags: object) -> Process:
    return Process([*GMCP, "worker", *flags], env)
