"""A real deployment on loopback, and load for it."""

import asyncio
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import psycopg

from benchmarks.common import ROOT
from gmcp_bandit.kernel import Floats
from tests.harness.backends import Postgres, Redis, eventually
from tests.harness.processes import GMCP, Process, Server

CONNECTIONS = 64

# So that a benchmark which is told to end also ends its servers.
signal.signal(signal.SIGTERM, signal.default_int_handler)


@dataclass
class Deployment:
    server: Server
    env: dict[str, str]
    checkout: Path
    workers: list[Process] = field(default_factory=list)

    def stop_workers(self) -> None:
        while self.workers:
            with self.workers.pop() as process:
                process.terminate()

    def set_workers(self, count: int) -> None:
        """Replace the workers by `count` new ones, whose caches are cold."""
        self.stop_workers()
        self.workers = [Process([*GMCP, "worker"], self.env, self.checkout) for _ in range(count)]
        eventually(lambda: self.server.call("GET", "/status")["workers"] == count, 180)

    def refitter(self) -> int:
        """The id of the process that refits."""
        if self.workers:
            return self.workers[0].popen.pid
        return int(self.server.await_line(r'refitting process started", "pid": (\d+)')[1])

    def batches(self, path: str, requests: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
        requests = iter(requests)
        while batch := list(islice(requests, 1_000)):
            body = msgspec.json.encode({"requests": batch})
            response = self.server.http.post(path, content=body, headers={"Content-Type": "application/json"})
            assert response.is_success and b'"error"' not in response.content, response.text[:300]
            yield from msgspec.json.decode(response.content)["results"]

    def stats(self, experiment: str = "default") -> Any:
        return self.server.call("GET", f"/experiments/{experiment}/stats")

    def refit(self, experiment: str = "default") -> None:
        self.server.http.post(f"/experiments/{experiment}/refit", timeout=1_000).raise_for_status()

    def sql(self, statement: str) -> Any:
        with psycopg.connect(self.env["GMCP_DATABASE_URL"], autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall()[0][0] if cursor.description else None


@contextmanager
def deployed(embedded: bool = False, workers: int = 1, checkout: Path = ROOT) -> Iterator[Deployment]:
    """One API process: on SQLite, or on Postgres with fsync on, Redis and workers."""
    with ExitStack() as stack:
        if embedded:
            env = {"GMCP_DATA_DIR": stack.enter_context(tempfile.TemporaryDirectory())}
        else:
            postgres, redis = (
                stack.enter_context(closing(Postgres(fsync=True))),
                stack.enter_context(closing(Redis())),
            )
            env = {"GMCP_DATABASE_URL": postgres.new_database(), "GMCP_REDIS_URL": redis.url}
        deployment = Deployment(
            stack.enter_context(Server("--seed", 0, env=env, cwd=checkout)), env, checkout
        )
        stack.callback(deployment.stop_workers)
        if not embedded:
            deployment.set_workers(workers)
        yield deployment


def peak_memory(process: Process) -> float:
    return memory(process.popen.pid, "VmHWM")


def memory(pid: int, kind: str = "VmRSS") -> float:
    """In MiB. Linux only."""
    return int(Path(f"/proc/{pid}/status").read_text().partition(f"{kind}:")[2].split()[0]) / 1024


def processor_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def saturate(url: str, path: str, bodies: Iterable[object], seconds: int) -> float:
    """Requests per second from wrk, all of which must succeed."""
    if not shutil.which("wrk"):
        sys.exit("This needs wrk: apt-get install wrk")
    with tempfile.NamedTemporaryFile() as file:
        file.writelines(msgspec.json.encode(body) + b"\n" for body in bodies)
        file.flush()
        script = Path(__file__).with_name("load.lua")
        command = [
            "wrk",
            "-t1",
            f"-c{CONNECTIONS}",
            f"-d{seconds}s",
            "--timeout=30s",
            f"-s{script}",
            url,
            "--",
            path,
            file.name,
        ]
        result = json.loads(
            subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1]
        )
    assert not result["errors"], result
    return float(result["requests"] / result["seconds"])


async def paced(
    port: int, requests: Sequence[tuple[str, object]], rate: float | None, callers: int = CONNECTIONS
) -> Floats:
    """Each latency counts from when its request was due: by the `rate`, or at its caller's last answer."""
    head = (
        "POST {} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n"
    )
    bodies = [(path, msgspec.json.encode(body)) for path, body in requests]
    messages = [head.format(path, len(body)).encode() + body for path, body in bodies]
    latencies, start = np.zeros(len(messages)), time.perf_counter() + 0.2

    async def connection(first: int) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for i in range(first, len(messages), callers):
            due = start + i / rate if rate else max(start, time.perf_counter())
            await asyncio.sleep(due - time.perf_counter())
            writer.write(messages[i])
            answer = await reader.readuntil(b"\r\n\r\n")
            assert answer.startswith(b"HTTP/1.1 200"), answer
            await reader.readexactly(int(answer.lower().partition(b"content-length:")[2].split()[0]))
            latencies[i] = time.perf_counter() - due
        writer.close()

    await asyncio.gather(*map(connection, range(callers)))
    return latencies
