"""A worker process: its own arms, and whatever heavy work the others have no time for."""

import logging
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import Any

from celery.signals import worker_shutting_down

from app.service.context import Context
from app.service.studies import questions
from app.store.engine.codec import unpack
from gmcp_bandit.errors import GmcpError, UnavailableError
from gmcp_bandit.warmup import compile_kernels
from worker.broker import EVALUATE, FIT, Broker
from worker.runner import Runner

_log = logging.getLogger(__name__)
_OFFER_SECONDS, _RETRY_SECONDS = 600, 0.5


def _queue_of(broker: Broker) -> str:
    """Its name is in the database, which may have gone down while the kernels loaded."""
    while True:
        with suppress(UnavailableError):
            return broker.queue
        time.sleep(_RETRY_SECONDS)


def consume(redis_url: str, context: Context, runner: Runner) -> None:
    """Work until SIGTERM or SIGINT. Any other end is a failure."""
    broker, asked_to_stop = Broker(redis_url, context, timeout=5), threading.Event()
    cache = context.cache
    assert cache

    def offer(arm_id: int) -> bool:
        return broker.send(FIT, [arm_id], _OFFER_SECONDS)

    def fit(arm_id: int) -> None:
        runner.help_with(int(arm_id), asked_to_stop, hand_back=lambda: offer(arm_id))

    def evaluate(box: str, *question: Any) -> None:
        cache.post(box, runner.name.encode())
        answer = b""
        try:
            # Whoever asked then tries it too, and tells the caller.
            with suppress(GmcpError):
                answer = questions.answer(context, questions.Question(*question)).model_dump_json().encode()
        finally:
            cache.post(box, answer)

    def listen() -> None:
        while not asked_to_stop.is_set():
            if message := cache.collect(runner.name):
                runner.request(unpack(message))

    def stop_early(*_: object) -> None:
        asked_to_stop.set()
        sys.exit()

    # Celery sets its own handler only once the kernels have loaded.
    signal.signal(signal.SIGTERM, stop_early)
    broker.app.task(name=FIT)(fit)
    broker.app.task(name=EVALUATE)(evaluate)
    worker_shutting_down.connect(lambda **_: asked_to_stop.set(), weak=False)
    runner.start(offer)
    threading.Thread(target=listen, name="requests", daemon=True).start()
    try:
        # After the first heartbeat, so that a /refit knows that there is a worker to wait for.
        compile_kernels()
        # A callback of the compiler's swallows an exit.
        if asked_to_stop.is_set():
            return
        worker = broker.app.Worker(
            hostname=f"gmcp@{runner.name}",
            queues=[_queue_of(broker)],
            pool="solo",
            quiet=True,
            without_gossip=True,
            without_mingle=True,
            without_heartbeat=True,
        )
        _log.info("worker started", extra={"fields": {"worker": runner.name, "pid": os.getpid()}})
        worker.start()
    finally:
        runner.stop()
    if not asked_to_stop.is_set():
        _log.error("the worker's queue failed")
        sys.exit(1)
