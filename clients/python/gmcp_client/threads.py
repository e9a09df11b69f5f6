"""Threads for calls that may never return. Unlike an executor's, they hold up no program's exit."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import copy_context
from functools import partial
from typing import Any, TypeVar

from gmcp_client.processes import PerProcess

_T = TypeVar("_T")
_Inbox = queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]]
_idle = PerProcess(list[_Inbox])


def in_thread(call: Callable[[], _T]) -> Future[_T]:
    try:
        inbox = _idle().pop()
    except IndexError:
        threading.Thread(target=_serve, args=(inbox := _Inbox(),), name="gmcp-client", daemon=True).start()
    future = Future[_T]()
    # Tracing libraries keep the current span in the caller's context.
    inbox.put((partial(copy_context().run, call), future))
    return future


def _serve(inbox: _Inbox) -> None:
    while True:
        call, future = inbox.get()
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)
        _idle().append(inbox)
