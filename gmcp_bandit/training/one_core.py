"""Keeps BLAS to one thread while a fit runs in somebody else's process.

The matrices are small. More threads would only spin, and starve the other processes on the machine.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# The limit is the whole process's: the first fit to start sets it, and the last to end lifts it.
_lock, _limit, _fits = threading.Lock(), ExitStack(), 0


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_core() -> Iterator[None]:
    global _fits
    with _lock:
        if not _fits:
            _limit.enter_context(_blas().limit(limits=1))
        _fits += 1
    try:
        yield
    finally:
        with _lock:
            _fits -= 1
            if not _fits:
                _limit.close()
