"""Who is calling, and which experiments they may know of."""

import fnmatch
import math
import re
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

from app.store.setup.changes import Author
from app.store.setup.keys import Role
from gmcp_bandit.errors import GmcpError, quoted

# A key with a rate may spend what it was due in so many seconds at once.
_BURST_SECONDS = 2.0


class ForbiddenError(GmcpError):
    def __init__(self, message: str) -> None:
        super().__init__("forbidden", message)


class RateError(GmcpError):
    def __init__(self, rate: float, seconds: float) -> None:
        message = f"Authorization: this key may ask {rate:g} times a second; retry after Retry-After seconds"
        super().__init__("rate_limited", message)
        self.seconds = seconds


class OverRateError(GmcpError):
    """No wait would let this request through."""

    def __init__(self, cost: int, most: float) -> None:
        super().__init__(
            "request_over_rate",
            f"body: counts as {cost:,} decisions, and this key may ask for {most:,.0f} at once; "
            "send less at a time, or use a key with a higher rate",
        )


class Allowance:
    """A token bucket. What it cannot pay for at once is refused, so that no visitor leaves others a debt."""

    def __init__(self, rate: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._rate, self._clock = rate, clock
        self._most = self._left = max(1.0, _BURST_SECONDS * rate)
        self._at = clock()

    def pay(self, cost: int, paid: int = 0) -> None:
        """For a request that has `paid` some of its `cost` before."""
        if cost > self._most:
            raise OverRateError(cost, math.floor(self._most))
        now = self._clock()
        self._left, self._at = min(self._most, self._left + (now - self._at) * self._rate), now
        if cost - paid > self._left:
            raise RateError(self._rate, (cost - self._left) / self._rate)
        self._left -= cost - paid


@dataclass(frozen=True)
class Caller:
    # That of the key; None on a server without keys.
    name: str | None
    roles: Collection[Role]
    # Names, in which * stands for any text. None stands for all experiments.
    experiments: Collection[str] | None = None
    # Of decisions per second.
    rate: float | None = None

    @property
    def is_admin(self) -> bool:
        return "admin" in self.roles

    @property
    def is_public(self) -> bool:
        """A web page may hold its key."""
        return "decide" in self.roles

    @property
    def author(self) -> Author:
        return Author("admin" if self.name else "keyless", self.name)

    def has(self, role: Role) -> bool:
        return role in self.roles or self.is_admin or (role == "decide" and "serve" in self.roles)

    def sees(self, experiment: str) -> bool:
        return self.experiments is None or bool(self._pattern.match(experiment))

    def check_sees(self, experiment: str) -> None:
        """The answer is the same whether or not there is such an experiment."""
        if not self.sees(experiment):
            raise ForbiddenError(f"experiment: this key does not hold for {quoted(experiment)}; use another")

    def covers(self, patterns: Collection[str] | None) -> bool:
        """A * in one of them can only be matched by a * of its own, which matches whatever that does."""
        return self.experiments is None or (patterns is not None and all(map(self.sees, patterns)))

    @cached_property
    def allowance(self) -> Allowance | None:
        return None if self.rate is None else Allowance(self.rate)

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        only_stars = (re.sub(r"([\[?])", r"[\1]", pattern) for pattern in self.experiments or ())
        return re.compile("|".join(map(fnmatch.translate, only_stars)) or "(?!)")


KEYLESS = Caller(None, ["admin"])
