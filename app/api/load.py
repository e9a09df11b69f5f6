"""The requests that one process has in progress, and the memory that their bodies may take."""

import asyncio

from app.service.groups import overloaded

MAX_IN_FLIGHT = 1_000
_MAX_BYTES_IN_FLIGHT = 256 << 20
# A body up to this size is never refused for the bytes of others, and is worked on in the event loop.
SMALL_BYTES = 32 << 10
# A parsed body can take twenty times its size, so only a few beyond this one are parsed at once.
_LARGE_BYTES, _LARGE_AT_ONCE = 1 << 20, 2


class Load:
    def __init__(self) -> None:
        self.requests = self.bytes = 0
        self.large = asyncio.Semaphore(_LARGE_AT_ONCE)


class Ticket:
    """One request's part of the load, until it is closed."""

    def __init__(self, load: Load) -> None:
        self._load, self._has_turn, self.size = load, False, 0
        # Toward its key's rate.
        self.paid = 0
        load.requests += 1

    def hold(self, size: int) -> None:
        """Its body has, or will have, at least this size."""
        if size > self.size:
            self._load.bytes += size - self.size
            self.size = size
        if size > SMALL_BYTES and self._load.bytes > _MAX_BYTES_IN_FLIGHT:
            raise overloaded()

    @property
    def is_large(self) -> bool:
        return self.size > _LARGE_BYTES

    async def take_turn(self) -> None:
        self._has_turn = await self._load.large.acquire()

    def close(self) -> None:
        self._load.requests -= 1
        self._load.bytes -= self.size
        if self._has_turn:
            self._load.large.release()
