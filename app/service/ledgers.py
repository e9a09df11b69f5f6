"""The accounts of the units whose samples one transaction numbers."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from sqlalchemy import Connection

from app.store import accounts
from app.store.experiments import Experiment
from app.store.rows import DecisionRow
from gmcp_bandit.training.ledger import Ledger


class Ledgers:
    def __init__(self, connection: Connection, locked: Mapping[int, Experiment]) -> None:
        self._connection, self._locked = connection, locked
        self._ledgers = {id: Ledger({}, experiment.repeats) for id, experiment in locked.items()}
        self._surplus = Counter[int]()
        self._unread, self._read = defaultdict[int, set[str]](set), defaultdict[int, set[str]](set)
        self._changed = set[tuple[int, str]]()

    def __getitem__(self, experiment_id: int) -> Ledger:
        return self._ledgers[experiment_id]

    def expect(self, rows: Iterable[DecisionRow]) -> None:
        """Should one of their accounts be needed, all are read at once."""
        for row in rows:
            if row.unit and row.unit not in self._read[row.experiment_id]:
                self._unread[row.experiment_id].add(row.unit)

    def is_surplus(self, row: DecisionRow, number: int) -> bool:
        """Enter the sample that gets this number."""
        if row.unit is None:
            return False
        id, ledger = row.experiment_id, self._ledgers[row.experiment_id]
        if row.unit not in self._read[id]:
            units = self._unread.pop(id, set()) | {row.unit}
            ledger.accounts |= accounts.read(self._connection, id, units)
            self._read[id] |= units
        if ledger.admit(row.unit, number - 1 - self._locked[id].surplus - self._surplus[id]):
            self._changed.add((id, row.unit))
            return False
        self._surplus[id] += 1
        return True

    def counters(self, experiment_id: int) -> dict[str, int]:
        """For the experiment's row, if they may have changed."""
        if not self._read[experiment_id]:
            return {}
        surplus = self._locked[experiment_id].surplus + self._surplus[experiment_id]
        return {"surplus": surplus, "repeats": self._ledgers[experiment_id].repeats}

    def write(self) -> None:
        accounts.write(self._connection, {(id, unit): self[id].accounts[unit] for id, unit in self._changed})
        self._changed.clear()
