"""Who is calling, and which experiments they may know of."""

import fnmatch
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from app.store.changes import Author
from app.store.keys import Role
from gmcp_bandit.errors import GmcpError, quoted


class ForbiddenError(GmcpError):
    def __init__(self, message: str) -> None:
        super().__init__("forbidden", message)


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
    def _pattern(self) -> re.Pattern[str]:
        only_stars = (re.sub(r"([\[?])", r"[\1]", pattern) for pattern in self.experiments or ())
        return re.compile("|".join(map(fnmatch.translate, only_stars)) or "(?!)")


KEYLESS = Caller(None, ["admin"])
