"""The accounts of the units whose samples one transaction numbers.

A unit has one for its live samples and one for its imported ones, and its quota holds for their sum. So an
import that is abandoned or replaced takes along exactly what it used.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from sqlalchemy import Connection

from app.store.log import accounts
from app.store.log.rows import DecisionRow
from app.store.setup.experiments import Experiment
from gmcp_bandit.metric import REWARD
from gmcp_bandit.training.ledger import Ledger

# After a unit's digest, it names the account of its imported samples.
_IMPORTED = " imported"


class Pending(NamedTuple):
    """A load that is still hidden, and what showing it will add to its experiment's counts."""

    load_id: int = 0
    replaces: bool = False
    kept: int = 0
    repeats: int = 0

    @classmethod
    def replacing(cls, connection: Connection, experiment: Experiment, load_id: int) -> "Pending":
        """It begins without what the earlier loads brought. This reads the whole log."""
        imported, live, repeats = accounts.count_kept(connection, experiment.id, experiment.metric)
        # Erased samples still count as seen, and are taken to have been like the rest.
        repeats = round(repeats * (experiment.samples_seen - imported) / max(live, 1))
        return cls(load_id, True, -imported, repeats - experiment.repeats)


class Ledgers:
    def __init__(
        self, connection: Connection, locked: Mapping[int, Experiment], pending: Pending | None = None
    ) -> None:
        """The `locked` are views of one metric. With `pending`, as they will be once that is shown."""
        self._connection, self._locked, self._pending = connection, locked, pending or Pending()
        self._ledgers = {id: Ledger({}, each.repeats + self._pending.repeats) for id, each in locked.items()}
        self._metric = next((view.metric for view in locked.values()), REWARD)
        self._surplus = Counter[int]()
        self._unread, self._read = defaultdict[int, set[str]](set), defaultdict[int, set[str]](set)
        self._expected: list[DecisionRow] = []
        self._openings: set[str] | None = None
        # By experiment and unit: the load that its imported account came with; the accounts to write.
        self._loads: dict[tuple[int, str], int] = {}
        self._changed: dict[tuple[int, str, int], str] = {}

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
        id, ledger, experiment = row.experiment_id, self[row.experiment_id], self._locked[row.experiment_id]
        if row.unit not in self._read[id]:
            self._read_accounts(id, self._unread.pop(id, set()) | {row.unit})
        own, other, load_id = row.unit, row.unit + _IMPORTED, 0
        if row.load_id:
            own, other = other, own
            load_id = self._pending.load_id or self._loads.setdefault((id, row.unit), row.load_id)
        kept = number - 1 - experiment.hidden - experiment.surplus - self._surplus[id] + self._pending.kept
        before = ledger.accounts.get(own)
        is_surplus = not ledger.admit(own, kept, besides=other)
        if ledger.accounts.get(own) != before:
            self._changed[id, row.unit, load_id] = own
        self._surplus[id] += is_surplus
        return is_surplus

    def is_opening(self, row: DecisionRow) -> bool:
        """Whether this expected decision is its unit's first, as far as the lift needs to know."""
        experiment = self._locked[row.experiment_id]
        # It matters only for a prediction, which the reward alone has.
        if not (row.is_own and self._metric == REWARD and experiment.spec.holdout and self._is_new(row)):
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

    def pending_after(self, experiment_id: int, numbered: int) -> Pending:
        return self._pending._replace(
            kept=self._pending.kept + numbered - self._surplus[experiment_id],
            repeats=self[experiment_id].repeats - self._locked[experiment_id].repeats,
        )

    def write(self) -> None:
        accounts.write(
            self._connection,
            {key: self[key[0]].accounts[own] for key, own in self._changed.items()},
            self._metric,
        )
        self._changed.clear()

    def _read_accounts(self, id: int, units: set[str]) -> None:
        pending = self._pending
        for unit, load_id, account in accounts.read(
            self._connection, id, units, pending.load_id, pending.replaces, self._metric
        ):
            self[id].accounts[unit + _IMPORTED if load_id else unit] = account
            if load_id:
                self._loads[id, unit] = load_id
        self._read[id] |= units
