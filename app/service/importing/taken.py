"""What an export took from the stocks and the burn-in beyond the rows that it adds.

Its source may have erased decisions, and so may this experiment; neither gives any back. Exports of one
source overlap, so each load notes what that has taken in all, and the next adds only what is beyond it.
"""

from collections import Counter
from collections.abc import Mapping

from msgspec import structs
from sqlalchemy import Connection

from app.service.records import ErasedDecisions, source_of
from app.store.engine.codec import pack
from app.store.log import loads
from app.store.log.rows import DecisionRow
from app.store.setup.experiments import Experiment
from app.store.totals import usage


class Taken:
    def __init__(self, arm_ids: Mapping[str, int]) -> None:
        self._arm_ids = arm_ids
        # Each as `usage.keys_of` has it.
        self._added, self._known, self._erased = Counter[int](), Counter[int](), Counter[int]()
        self._sources, self._holders = set[str](), set[int | None]()

    def added(self, row: DecisionRow) -> None:
        self._added.update(usage.keys_of(row))

    def known(self, row: DecisionRow) -> None:
        """`row` is the one in the log."""
        self._known.update(usage.keys_of(row))
        self._holders.update([row.load_id] if row.load_id or not row.imported else [])

    def erased_here(self, row: DecisionRow) -> None:
        self._erased.update(usage.keys_of(row))

    def erased_there(self, erased: ErasedDecisions) -> None:
        self._sources.add(erased.source)
        by_id = {self._arm_ids[arm]: count for arm, count in erased.arms.items() if arm in self._arm_ids}
        self._erased.update(by_id | {usage.DRAWN: erased.drawn})

    def write(self, connection: Connection, experiment: Experiment, load_id: int, replaces: bool) -> None:
        """In the transaction that shows the load, and holds the lock of `experiment`."""
        if None in self._holders or source_of(experiment.uid) in self._sources:
            # It is this experiment's own export, whose counts have all that.
            return
        if replaces:
            usage.give_back_unlogged(connection, experiment.id)
        shown = {load.id: load.source for load in loads.of(connection, experiment.id) if load.is_shown}
        # An export names its source only once that has erased something. Until then shared rows tell.
        sources = set(self._sources)
        for id in [id for id in shown if id in self._holders] or [load_id]:
            sources.update(shown[id].sources or [f"load {id}"])
        before = self._known.copy()
        for source in shown.values():
            before |= Counter(source.taken if sources.intersection(source.sources) else {})
        further = self._erased + self._known - before
        usage.add_unlogged(connection, experiment.id, further)
        own = structs.replace(shown[load_id], sources=sorted(sources), taken=before + further + self._added)
        loads.move(connection, load_id, "tidying", body=pack(own))
