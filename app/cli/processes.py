"""The long-running processes: API servers and workers."""

import ipaddress
import logging
import multiprocessing
import os
import random
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import wait

import httpx
import uvicorn

from app.api.access import Access, parse_keys
from app.api.application import create_app
from app.api.origins import parse_origins
from app.api.protocol import Protocol
from app.cli.settings import Settings
from app.cli.wiring import open_context, open_for_refits, prepare_process
from app.service.experiments.catalog import Catalog
from app.service.service import Jobs, Service
from gmcp_bandit.errors import InvalidInputError, UnavailableError, quoted
from worker.child import Child
from worker.dispatching import Dispatcher
from worker.queue import consume
from worker.runner import Runner

_log = logging.getLogger(__name__)

_DRAIN_SECONDS = 15


def listen(host: str, port: int, may_be_public: bool) -> socket.socket:
    try:
        family, *_, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        if not may_be_public and not ipaddress.ip_address(address[0]).is_loopback:
            raise InvalidInputError(
                "invalid_setting",
                f"--host: {quoted(host)} is beyond loopback and no keys are set; set GMCP_API_KEYS, "
                "or pass --allow-unauthenticated",
            )
        listener = socket.create_server(address, family=family, backlog=2_048)
    except (OSError, UnicodeError) as error:
        reason = (
            os.strerror(error.errno or 0)
            if isinstance(error, OSError) and (error.errno or 0) > 0
            else "no such host"
        )
        raise UnavailableError(
            "cannot_listen",
            f"cannot listen on {quoted(host)} port {port} ({reason}); choose another --host or --port",
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def address_of(listener: socket.socket) -> str:
    host, port, *_ = listener.getsockname()
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def say_when_ready(address: str) -> None:
    def watch() -> None:
        while True:
            with suppress(httpx.HTTPError):
                if httpx.get(f"{address}/readyz", timeout=None, trust_env=False).is_success:
                    return print(f"Ready at {address}", flush=True)
            time.sleep(0.5)

    threading.Thread(target=watch, daemon=True).start()


def run_api(settings: Settings, listener: socket.socket) -> None:
    context = open_context(settings)
    catalog = Catalog(context)
    jobs: Jobs
    if settings.redis_url:
        jobs = Dispatcher(context, settings.redis_url)
    else:
        jobs = Child(context, partial(open_for_refits, settings), settings.cache_mb << 20, catalog.wake)
    hosts = [host.strip() for host in (settings.allowed_hosts or "").split(",") if host.strip()]
    service = Service(context, catalog, jobs, random.Random(settings.seed))
    app = create_app(
        service,
        Access(parse_keys(settings.api_keys), hosts, service.keyring, settings.owner_key),
        parse_origins(settings.cors_origins),
    )
    prepare_process(settings)
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        http=Protocol,
        ws="none",
        lifespan="on",
        timeout_keep_alive=75,
        timeout_graceful_shutdown=_DRAIN_SECONDS,
    )
    # Uvicorn raises the signal again once it has drained; a clean stop should exit with 0.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: server.started or sys.exit(0))
    server = uvicorn.Server(config)
    server.run([listener])
    if not server.started:
        sys.exit(1)


def run_worker(settings: Settings) -> None:
    assert settings.redis_url is not None
    context = open_for_refits(settings)
    consume(settings.redis_url, context, Runner(context, settings.cache_mb << 20))


def run_several(count: int, target: Callable[[], None]) -> None:
    """Keep `count` processes running until SIGTERM or SIGINT, then let each drain."""
    if count == 1:
        return target()
    spawn = partial(multiprocessing.get_context("spawn").Process, target=_run_child, args=(target,))
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    children = [spawn() for _ in range(count)]
    for child in children:
        child.start()
    while not stopping.is_set():
        wait([child.sentinel for child in children], 0.2)
        for place, child in enumerate(children):
            if not child.is_alive() and not stopping.wait(1):
                _log.warning(
                    "a process ended; starting another", extra={"fields": {"exit_code": child.exitcode}}
                )
                children[place] = spawn()
                children[place].start()
    for child in children:
        child.terminate()
    for child in children:
        child.join()
    return None


def _run_child(target: Callable[[], None]) -> None:
    def stop_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=stop_with_parent, daemon=True).start()
    target()
