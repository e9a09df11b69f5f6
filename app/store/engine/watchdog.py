"""Ends the waits on a database that keeps its connections open and answers nothing, as a paused pooler does.

A query may rightly take hours, so none has a deadline. When one is slow, a new connection asks for
nothing much; only if that too goes unanswered does the database count as hung.
"""

import os
import selectors
import socket
import threading
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import psycopg
from psycopg import pq

from gmcp_bandit.errors import UnavailableError

_Driver: TypeAlias = psycopg.Connection[Any]

# In a connection's info: a pooler has given it a session, and so may have none left for the probe.
HAS_SESSION = "has session"
_LOOK_SECONDS, _SLOW_SECONDS, _PROBE_SECONDS = 0.5, 3.0, 4


class Watchdog:
    def __init__(self, parameters: Mapping[str, Any]) -> None:
        """The `parameters` are libpq's."""
        self._parameters = {**parameters, "connect_timeout": _PROBE_SECONDS}
        self._watched = WeakKeyDictionary[_Driver, Mapping[str, Any]]()
        self._lock = threading.Lock()
        self._is_running = self._is_hung = False

    def check(self) -> None:
        if self._is_hung:
            raise UnavailableError("database_unavailable", "the database does not answer; retry shortly")

    def watch(self, driver: _Driver, info: Mapping[str, Any]) -> None:
        with self._lock:
            self._watched[driver] = info
            if not self._is_running:
                self._is_running = True
                threading.Thread(target=self._run, name="watchdog", daemon=True).start()

    def _run(self) -> None:
        waiting_since: dict[_Driver, float] = {}
        while self._goes_on():
            now = time.monotonic()
            waiting_since = {driver: waiting_since.get(driver, now) for driver in self._waiting()}
            if self._is_hung or now - min(waiting_since.values(), default=now) >= _SLOW_SECONDS:
                self._is_hung, waiting_since = not self._answers(), {}
                for driver in self._waiting() if self._is_hung else ():
                    _cut(driver)
            time.sleep(0 if self._is_hung else _LOOK_SECONDS)

    def _goes_on(self) -> bool:
        with self._lock:
            self._is_running = self._is_hung or not all(driver.closed for driver in self._watched)
            return self._is_running

    def _waiting(self) -> list[_Driver]:
        with self._lock:
            return [
                driver
                for driver, info in self._watched.items()
                if driver.pgconn.transaction_status == pq.TransactionStatus.ACTIVE
                and not info.get(HAS_SESSION)
            ]

    def _answers(self) -> bool:
        """A refusal is an answer too."""
        deadline = time.monotonic() + _PROBE_SECONDS
        try:
            with (
                closing(psycopg.connect(**self._parameters)) as probe,
                selectors.DefaultSelector() as selector,
            ):
                probe.pgconn.send_query(b"SELECT 1")
                selector.register(probe.pgconn.socket, selectors.EVENT_READ)
                while probe.pgconn.is_busy() and selector.select(
                    max(deadline - time.monotonic(), _LOOK_SECONDS)
                ):
                    probe.pgconn.consume_input()
                return not probe.pgconn.is_busy()
        except psycopg.Error as error:
            return not isinstance(error, psycopg.errors.ConnectionTimeout)


def _cut(driver: _Driver) -> None:
    """Its thread wakes with an error. Closing it from here would free what that thread is using."""
    with suppress(OSError, psycopg.Error), socket.socket(fileno=os.dup(driver.pgconn.socket)) as copy:
        copy.shutdown(socket.SHUT_RDWR)
