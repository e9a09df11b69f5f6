"""The accounts of the units whose samples one transaction numbers."""

import math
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
        self._expected: list[DecisionRow] = []
        self._openings: set[str] | None = None

    def __getitem__(self, experiment_id: int) -> Ledger:
        return self._ledgers[experiment_id]

    def expect(self, rows: Iterable[DecisionRow]) -> None:
        """Should one of their accounts be needed, all are read at once."""
        for row in rows:
            self._expected += [row] * bool(row.unit and row.is_own)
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

    def is_opening(self, row: DecisionRow) -> bool:
        """Whether this expected decision is its unit's first, as far as the lift needs to know."""
        experiment = self._locked[row.experiment_id]
        if not (row.is_own and experiment.spec.holdout and self._is_new(row)):
            return False
        # Once decisions expire, one who seems new may have been here before.
        if row.created_at > experiment.created_at + (experiment.spec.retention_days or math.inf) * 86_400:
            return False
        if self._openings is None:
            new = [
                each.id
                for each in self._expected
                if each.experiment_id in self._locked and self._is_new(each)
            ]
            self._openings = accounts.openings(self._connection, new)
        return row.id in self._openings

    def _is_new(self, row: DecisionRow) -> bool:
        return row.unit is not None and not self[row.experiment_id].was_compared(row.unit)

    def counters(self, experiment_id: int) -> dict[str, int]:
        """For the experiment's row, if they may have changed."""
        if not self._read[experiment_id]:
            return {}
        surplus = self._locked[experiment_id].surplus + self._surplus[experiment_id]
        return {"surplus": surplus, "repeats": self._ledgers[experiment_id].repeats}

    def write(self) -> None:
        accounts.write(self._connection, {(id, unit): self[id].accounts[unit] for id, unit in self._changed})
        self._changed.clear()
