"""Carries "bring these arms up to date" from API processes to workers, on Celery over Redis.

Each worker process has a queue of its own, so that an arm's samples stay in one process.
"""

import logging
import os
import threading
import time
from collections import defaultdict
from collections.abc import Iterable

from celery import Celery

from app.service.context import Context
from app.store import workers
from app.store.cache import TIMEOUT_SECONDS
from gmcp_bandit.errors import UnavailableError
from gmcp_bandit.warmup import compile_kernels
from worker.runner import Runner

_log = logging.getLogger(__name__)

_TASK = "gmcp.refit"
# Requests within this time of the last message are coalesced into the next.
_GAP_SECONDS = 0.1
_ROSTER_SECONDS = 1.0
_REST_SECONDS = 2.0


def _celery(redis_url: str, timeout: float) -> Celery:
    app = Celery("gmcp", broker=redis_url, set_as_current=False)
    app.conf.update(
        accept_content=["json"],
        task_serializer="json",
        task_ignore_result=True,
        task_publish_retry=False,
        # The task only hands its arms to the runner, and the sweep covers a lost one. So the
        # default early acknowledgement is right, and no message is ever redelivered an hour late.
        task_acks_late=False,
        worker_prefetch_multiplier=64,
        worker_enable_remote_control=False,
        worker_hijack_root_logger=False,
        worker_redirect_stdouts=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        broker_transport_options={
            "socket_timeout": timeout,
            "socket_connect_timeout": timeout,
            "max_retries": 0,
        },
    )
    return app


def _queue(worker_name: str) -> str:
    return f"gmcp.refit.{worker_name}"


def consume(redis_url: str, runner: Runner) -> None:
    """Work until SIGTERM or SIGINT."""
    app = _celery(redis_url, timeout=5)

    def refit(arm_ids: list[int]) -> None:
        runner.request(map(int, arm_ids))

    app.task(name=_TASK)(refit)
    runner.start()
    # After the first heartbeat, so that a /refit knows that there is a worker to wait for.
    compile_kernels()
    _log.info("worker started", extra={"fields": {"worker": runner.name, "pid": os.getpid()}})
    try:
        app.Worker(
            hostname=f"gmcp@{runner.name}",
            queues=[_queue(runner.name)],
            pool="solo",
            quiet=True,
            without_gossip=True,
            without_mingle=True,
            without_heartbeat=True,
        ).start()
    finally:
        runner.stop()


class Dispatcher:
    """The sending side. It works in its own thread, so a hung Redis delays no request."""

    def __init__(self, context: Context, redis_url: str) -> None:
        self._context = context
        self._app = _celery(redis_url, TIMEOUT_SECONDS)
        self._lock = threading.Lock()
        self._arm_ids: set[int] = set()
        self._wake, self._stopped = threading.Event(), threading.Event()
        self._roster: tuple[float, tuple[str, ...]] = (0.0, ())

    def request(self, arm_ids: Iterable[int]) -> None:
        with self._lock:
            self._arm_ids.update(arm_ids)
            if self._arm_ids:
                self._wake.set()

    def start(self) -> None:
        threading.Thread(target=self._run, name="dispatcher", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()
        self._wake.set()

    def _run(self) -> None:
        while self._wake.wait() and not self._stopped.is_set():
            with self._lock:
                arm_ids, self._arm_ids = self._arm_ids, set()
                self._wake.clear()
            try:
                self._send(arm_ids)
            except Exception as error:
                if not isinstance(error, UnavailableError):
                    _log.warning(
                        "could not queue a refit; the sweep will find it",
                        extra={"fields": {"reason": type(error).__name__}},
                    )
                self._stopped.wait(_REST_SECONDS)
            self._stopped.wait(_GAP_SECONDS)

    def _send(self, arm_ids: set[int]) -> None:
        if renewing := time.monotonic() > self._roster[0]:
            with self._context.database.read() as connection:
                self._roster = (
                    time.monotonic() + _ROSTER_SECONDS,
                    workers.alive(connection, self._context.now()),
                )
        shares = defaultdict(list)
        for id in sorted(arm_ids):
            shares[workers.owner(self._roster[1], id)].append(id)
        for name, share in shares.items():
            if name is not None:
                self._app.send_task(_TASK, [share], queue=_queue(name))
                if renewing and self._context.cache:
                    self._context.cache.expire_queue(_queue(name))
