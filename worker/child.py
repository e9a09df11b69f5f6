"""Without Redis, a server leaves its refits, upkeep and analyses to a child process.

The child reads the store for itself. The embedded store has one writer, so there the server writes for it:
a process that gives way for the processor must never hold the lock that decisions wait for.
"""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

from app.service.context import Context
from app.service.studies import questions
from gmcp_bandit.errors import UnavailableError
from gmcp_bandit.warmup import compile_kernels
from worker.line import Line
from worker.requests import Requests
from worker.runner import Runner, give_way, leave, new_name

_log = logging.getLogger(__name__)

# A child that ends soon after its start is given twice as long a rest, up to the second figure.
_REST_SECONDS, _LONGEST_REST_SECONDS = 0.5, 30.0


class Child:
    """The server's side. It starts the process at once, so that both load their kernels side by side."""

    def __init__(
        self,
        context: Context,
        prepare: Callable[[], Context],
        memory_budget: int,
        published: Callable[[], None],
    ) -> None:
        """`prepare` runs in the child, and opens the store there."""
        self._context, self._target = context, partial(_work, prepare, memory_budget)
        self._settled, self._stopped = threading.Event(), threading.Event()
        self._handlers: dict[str, Callable[..., Any]] = {
            "write": context.at_writer,
            "published": published,
            "ready": self._settled.set,
        }
        self._requests = Requests(lambda arm_ids: self._line.call("request", arm_ids))
        self.request = self._requests.add
        self._changing = threading.Lock()
        self._name, self._process, self._line = self._spawn()
        self._thread = threading.Thread(target=self._supervise, name="child", daemon=True)

    def evaluate(self, question: questions.Question) -> bytes:
        body: bytes = self._line.call("evaluate", question)
        return body

    def start(self) -> None:
        """Returns once the child works, or has failed to."""
        self._thread.start()
        self._requests.start()
        self._settled.wait()

    def stop(self) -> None:
        """A fit under way is abandoned: nothing is lost but its time."""
        self._requests.stop()
        with self._changing:
            self._stopped.set()
            self._process.kill()
        self._thread.join(3)

    def _spawn(self) -> tuple[str, BaseProcess, Line]:
        spawn, name = multiprocessing.get_context("spawn"), new_name()
        ours, theirs = spawn.Pipe()
        with theirs:
            process = spawn.Process(target=self._target, args=(name, theirs), daemon=True)
            process.start()
        return name, process, Line(ours, self._handlers)

    def _supervise(self) -> None:
        rest = _REST_SECONDS
        while True:
            started = self._context.now()
            self._line.serve()
            self._process.join()
            with suppress(UnavailableError):
                leave(self._context, self._name)
            self._settled.set()
            if self._context.now() - started > _LONGEST_REST_SECONDS:
                rest = _REST_SECONDS
            if self._stopped.wait(rest):
                return
            fields = {"exit_code": self._process.exitcode}
            _log.warning("the refitting process ended; starting another", extra={"fields": fields})
            rest = min(2 * rest, _LONGEST_REST_SECONDS)
            try:
                with self._changing:
                    if not self._stopped.is_set():
                        self._name, self._process, self._line = self._spawn()
            except OSError:
                _log.exception("could not start a refitting process")


def _work(prepare: Callable[[], Context], memory_budget: int, name: str, pipe: Connection) -> None:
    # Ctrl-C reaches both processes, and the server decides when this one ends.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    context, handlers = prepare(), dict[str, Callable[..., Any]]()
    line = Line(pipe, handlers)
    if context.database.file:
        context.database.refuse_writes()
        context = replace(context, writer=partial(line.call, "write"))
    runner = Runner(context, memory_budget, partial(line.call, "published"), name)

    def evaluate(question: questions.Question) -> bytes:
        give_way()
        return questions.answer(context, question).model_dump_json().encode()

    def listen() -> None:
        line.serve()
        # The server is gone. An orderly end would wait for the fit under way.
        os._exit(0)

    def begin() -> None:
        give_way()
        runner.start()

    handlers |= {"request": runner.request, "evaluate": evaluate}
    for step in (listen, begin):
        threading.Thread(target=step, name=step.__name__, daemon=True).start()
    # At the server's own priority, since that waits for it.
    compile_kernels()
    give_way()
    _log.info("refitting process started", extra={"fields": {"pid": os.getpid()}})
    with suppress(UnavailableError):
        line.call("ready")
    threading.Event().wait()
