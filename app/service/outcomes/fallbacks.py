"""Fallbacks: the arms that callers gave while they could not reach the service.

One is logged as a deferred observation, and its notice shows it. From then on it takes rewards and the
default as a decision does. A reward may come before the notice. Where there is a default it then waits
for it, since the fallbacks that are known by their rewards alone are all successes.
"""

from collections.abc import Iterable, Mapping

from sqlalchemy import Connection

from app.service.ids import derived_id
from app.store.log import by_unit
from app.store.log.by_unit import Wanted, slot_of
from app.store.log.rows import DecisionRow
from app.store.setup.experiments import Experiment
from gmcp_bandit.options import Spec

# The end of the window in which such a reward waits. It is in 2255, which every format of export can hold.
NEVER = 9e9


def fallback_id(decision_id: str) -> str:
    """What the clients call the fallback of a request that had this id."""
    return f"fallback-{derived_id(decision_id, 'fallback')}"


def awaits_notice(row: DecisionRow) -> bool:
    return row.is_fallback and bool(row.deferred)


def is_past_window(row: DecisionRow, spec: Spec, earned_at: float) -> bool:
    """Its window in the log opens when its notice comes, so the caller's own times tell what is late."""
    return (
        spec.reward.settling_seconds is not None and earned_at > row.created_at + spec.reward.settling_seconds
    )


class Repeats:
    """Finds the fallbacks for which a sticky experiment would have given a repeat, and no further sample."""

    def __init__(
        self, connection: Connection, locked: Mapping[int, Experiment], rows: Iterable[DecisionRow]
    ) -> None:
        self._sticky = {id: experiment.spec.sticky_seconds or 0 for id, experiment in locked.items()}
        wanted = {
            row.id: Wanted(row.experiment_id, [row.unit], row.created_at)
            for row in rows
            if row.unit and awaits_notice(row) and self._sticky.get(row.experiment_id)
        }
        found = by_unit.latest(connection, list(wanted.values()), "shown")
        self._logged = dict(zip(wanted, found, strict=True))
        self._new: dict[tuple[int, str | None, int], DecisionRow] = {}

    def ids(self) -> list[str]:
        """Those that `standing` may give, of the ones in the log."""
        return [row.id for rows in self._logged.values() for row in rows]

    def shown(self, row: DecisionRow) -> None:
        self._new[row.experiment_id, row.unit, slot_of(row)] = row

    def standing(self, row: DecisionRow) -> DecisionRow | None:
        """What stood in this one's slot when it was given: a decision, or a fallback with the same arm."""
        if row.id not in self._logged:
            return None
        since, slot = row.created_at - self._sticky[row.experiment_id], slot_of(row)
        for other in (self._new.get((row.experiment_id, row.unit, slot)), *self._logged[row.id]):
            if other and slot_of(other) == slot and since < other.created_at <= row.created_at:
                return other if not other.is_fallback or other.shown[:2] == row.shown[:2] else None
        return None
