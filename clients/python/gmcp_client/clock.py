"""The service's time, as well as a client can know it."""

import time
from contextlib import suppress
from datetime import UTC, datetime


class Clock:
    """By a clock that is behind, a reward would seem to have come before the decision that earned it."""

    def __init__(self) -> None:
        self.offset = 0.0

    def seconds(self) -> float:
        return time.time() + self.offset

    def now(self) -> str:
        return datetime.fromtimestamp(self.seconds(), UTC).isoformat()

    def heard(self, header: str | None, asked_at: float) -> None:
        """The service read its clock between our request and now. Ours stands unless that refutes it."""
        with suppress(ValueError):
            theirs, now = float(header or ""), time.time()
            if 0 < theirs < 1e10 and not asked_at <= theirs - self.offset <= now:
                self.offset = theirs - now
