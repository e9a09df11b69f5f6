"""State that a forked child must not share with its parent: sockets, locks, threads and queues."""

import os
from collections.abc import Callable
from copy import copy
from typing import Any, Generic, TypeVar

_T = TypeVar("_T")


class PerProcess(Generic[_T]):
    """It goes by the process's id, since a server that forks in C need not run Python's hooks."""

    def __init__(self, make: Callable[[], _T]) -> None:
        # The parent's stays here, for to finalise it in the child might disturb the parent.
        self._make, self._made = make, dict[int, _T]()

    def __call__(self) -> _T:
        pid = os.getpid()
        return self._made[pid] if pid in self._made else self._made.setdefault(pid, self._make())


def unconnected(options: dict[str, Any]) -> dict[str, Any]:
    """httpx's options, with copies of the caller's own transports that have none of their connections."""

    def fresh(transport: Any) -> Any:
        if not hasattr(getattr(transport, "_pool", None), "_connections"):
            return transport
        # httpx has no public way to do this.
        transport = copy(transport)
        pool = transport._pool = copy(transport._pool)
        pool._connections, pool._requests = [], []
        if lock := getattr(pool, "_optional_thread_lock", None):
            pool._optional_thread_lock = type(lock)()
        return transport

    mounts = {pattern: fresh(transport) for pattern, transport in (options.get("mounts") or {}).items()}
    return options | {"transport": fresh(options.get("transport")), "mounts": mounts}
