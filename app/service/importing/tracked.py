"""An export's merged units, and the keys that events follow. Neither can be hidden, so they come last."""

from collections.abc import Collection

from sqlalchemy import Connection

from app.service.records import Tracked
from app.store.log import decision_log, journal
from app.store.log.rows import DecisionRow
from app.store.setup.experiments import Experiment
from app.store.tracking import keys, people
from app.store.tracking.keys import Key
from app.store.tracking.people import Person

_AT_ONCE = 5_000


class Traces:
    def __init__(self) -> None:
        self._keys: list[Key] = []
        # By home, each with one of their decisions.
        self._people: dict[str, tuple[str, Person]] = {}

    def add(self, row: DecisionRow, tracked: Tracked | None) -> None:
        """`row` is the one in the log."""
        if tracked:
            self._keys += (Key(digest, row.experiment_id, row.id) for digest in tracked.keys)
            if tracked.home and row.unit in tracked.ids:
                self._people[tracked.home] = row.id, Person(row.experiment_id, tracked.home, tracked.ids)

    def write(
        self, connection: Connection, experiment: Experiment, replaced: Collection[int], now: float
    ) -> None:
        """In the transaction that shows the load. A decision that it knew may have been erased meanwhile."""
        if replaced and self._keys:
            keys.drop_of_loads(connection, replaced)
        merged = list(self._people.values())
        for start in range(0, max(len(self._keys), len(merged)), _AT_ONCE):
            followed, some = self._keys[start : start + _AT_ONCE], merged[start : start + _AT_ONCE]
            ids = {key.decision_id for key in followed} | {id for id, _ in some}
            logged = decision_log.entries(connection, ids, lean=True)
            keys.add(connection, [key for key in followed if key.decision_id in logged])
            people.restore(connection, [person for id, person in some if id in logged], now)
            journal.add(connection, journal.noted(experiment, logged))
            journal.add_units(connection, experiment, [unit for _, person in some for unit in person.ids])
