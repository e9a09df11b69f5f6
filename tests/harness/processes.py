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

GMCP = (sys.executable, "-m", "app")


def environment(settings: Mapping[str, str] | None = None) -> dict[str, str]:
    """Ours, without any setting that could point a test at someone's real store."""
    return {name: value for name, value in os.environ.items() if not name.startswith("GMCP_")} | dict(
        settings or {}
    )


class Process:
    def __init__(
        self, command: Sequence[object], env: Mapping[str, str] | None = None, cwd: Path | None = None
    ) -> None:
        handle, name = tempfile.mkstemp(prefix="gmcp-log-")
        self._log = Path(name)
        self.popen = subprocess.Popen(
            list(map(str, command)),
            env=environment(env),
            cwd=cwd,
            stdout=handle,
            stderr=handle,
            start_new_session=True,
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
        if self.popen.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.popen.pid, signal.SIGKILL)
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
