"""The standing decisions of the units in one commit."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.decisions.answers import Filled
from app.service.experiments.catalog import Served
from app.store.log import by_unit
from app.store.log.by_unit import APART_SECONDS, Wanted
from gmcp_bandit.sticky import Asked, Standing, is_from_a_stop, stands


class Return(NamedTuple):
    """A request to a sticky experiment."""

    served: Served
    digests: Sequence[str]
    asked: Asked

    @property
    def key(self) -> tuple[int, str]:
        return self.served.experiment.id, self.digests[0]


class Standings:
    def __init__(self, connection: Connection, returns: Iterable[Return], now: float) -> None:
        # SQLite has one writer at a time, and can spare itself the index that `follows` is for.
        self._can_race = connection.dialect.name != "sqlite"
        units = {each.key: each for each in returns}
        wanted = [Wanted(id, each.digests) for (id, _), each in units.items()]
        found = by_unit.latest(connection, wanted, "answered") if wanted else []
        self._latest, self._now = dict(zip(units, found, strict=True)), now

    def again(self, request: Return) -> list[Filled]:
        """Empty if none stands."""
        rows, served = self._latest[request.key], request.served
        # An arm that is newer than the catalog makes the commit stale anyway.
        if not rows or not all(row.arm or row.arm_id in served.arms.names for row in rows):
            return []
        slots = [Filled.of(row, served) for row in rows]
        first, details, _ = slots[0]
        # An imported decision has no contrast to tell by.
        was_stopped = is_from_a_stop(first.mode, details.contrast) and (
            not first.imported or first.probability == 1
        )
        standing = Standing(
            first.created_at, [slot.arm for slot in slots], first.mode == "holdout", was_stopped
        )
        return (
            slots[: request.asked.slots]
            if stands(served.policy.spec, standing, self._now, request.asked)
            else []
        )

    def succeed(self, request: Return, slots: list[Filled]) -> list[Filled]:
        """The slots, as the unit's next request: later than its last, even if this clock is behind."""
        last = self._latest[request.key][0].created_at if self._latest[request.key] else 0.0
        if self._can_race or slots[0].row.created_at < last + 2 * APART_SECONDS:
            at = max(slots[0].row.created_at, last + 2 * APART_SECONDS)
            slots = [
                Filled(row._replace(created_at=at, follows=None if details.above else last), details, arm)
                for row, details, arm in slots
            ]
        self._latest[request.key] = [slot.row for slot in slots]
        return slots
