"""Ids for decisions and requests."""

import hashlib
import os
import re
import threading
import time
from collections.abc import Iterator


def _entropy() -> Iterator[str]:
    # In bulk, as each call to the system lets another thread take the interpreter.
    while True:
        yield from re.findall(".{20}", os.urandom(10_000).hex())


class _Ids(threading.local):
    def __init__(self) -> None:
        self.entropy = _entropy()


_ids = _Ids()


def new_id() -> str:
    """Time first, so that new ids land together in the index; then too much chance to guess."""
    return f"{time.time_ns() // 1_000_000:012x}{next(_ids.entropy)}"


def derived_id(id: str, purpose: object) -> str:
    """Always the same for the same arguments, and unlike any id that a caller would choose."""
    return hashlib.sha256(f"{purpose}:{id}".encode()).hexdigest()[:32]
