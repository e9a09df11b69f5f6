"""Calls in both directions between two processes of this program, over one pipe."""

import pickle
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from itertools import count
from multiprocessing.connection import Connection
from typing import Any

from gmcp_bandit.errors import UnavailableError


class Line:
    """Each call that comes in runs in a thread of its own, so a long one holds up no other."""

    def __init__(self, pipe: Connection, handlers: Mapping[str, Callable[..., Any]]) -> None:
        self._pipe, self._handlers = pipe, handlers
        self._sending, self._serials = threading.Lock(), count()
        self._waiting: dict[int, Future[bytes]] = {}

    def call(self, name: str, *arguments: Any) -> Any:
        """What the other side's handler returns or raises."""
        serial, body = next(self._serials), pickle.dumps(arguments)
        answer = self._waiting[serial] = Future()
        try:
            self._send(serial, name, body)
            result, error = pickle.loads(answer.result())
        except OSError:
            raise UnavailableError("no_worker", "the refitting process has ended; retry shortly") from None
        finally:
            del self._waiting[serial]
        if error:
            raise error
        return result

    def serve(self) -> None:
        """Until the other process ends."""
        with suppress(EOFError, OSError):
            while True:
                serial, name, body = self._pipe.recv()
                if name is None:
                    self._waiting[serial].set_result(body)
                else:
                    threading.Thread(target=self._answer, args=(serial, name, body), daemon=True).start()
        with self._sending:
            self._pipe.close()
        for answer in list(self._waiting.values()):
            if not answer.done():
                answer.set_exception(BrokenPipeError())

    def _answer(self, serial: int, name: str, body: bytes) -> None:
        try:
            answer = pickle.dumps((self._handlers[name](*pickle.loads(body)), None))
        except Exception as error:
            answer = _pickled(error)
        with suppress(OSError):
            self._send(serial, None, answer)

    def _send(self, serial: int, name: str | None, body: bytes) -> None:
        with self._sending:
            self._pipe.send((serial, name, body))


def _pickled(error: Exception) -> bytes:
    """Not every exception can be made again from its arguments."""
    try:
        pickle.loads(answer := pickle.dumps((None, error)))
    except Exception:
        return pickle.dumps((None, RuntimeError(type(error).__name__)))
    return answer
