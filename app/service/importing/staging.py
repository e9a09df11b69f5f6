"""Writes records as hidden rows, a chunk at a time, and keeps the counts that showing them will need."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain
from operator import itemgetter

from sqlalchemy import Connection

from app.service.counts import Counts
from app.service.ids import derived_id
from app.service.importing.amending import Amendments
from app.service.importing.rows import RowMaker, Staged
from app.service.importing.samples import StagedSamples
from app.service.importing.stream import Header, Line, at_line
from app.service.importing.taken import Taken
from app.service.importing.tracked import Traces
from app.service.outcomes.ledgers import Pending
from app.service.outcomes.settler import Settler
from app.store.log import contents, decision_log, loads, tombstones
from app.store.log.rows import is_dated
from app.store.setup import experiments, metrics
from app.store.setup.experiments import Experiment
from gmcp_bandit.data.features import are_plain
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.evaluation.scorecard import composites
from gmcp_bandit.options import Spec


class Stager:
    def __init__(
        self,
        experiment: Experiment,
        spec: Spec,
        header: Header,
        arm_ids: dict[str, int],
        load_id: int,
        replaced: set[int],
        now: float,
    ) -> None:
        """`spec` is the experiment's as it will be, and `replaced` are the loads that this one replaces."""
        self._experiment, self._spec = experiment, spec
        self._load_id, self._replaced, self._now = load_id, replaced, now
        self._known_lines, self._contents = sorted(header.known_lines), contents.Writer()
        self._samples = defaultdict[str, StagedSamples](lambda: StagedSamples(Pending(load_id)))
        self._counts, self._taken, self._amendments = Counts(), Taken(arm_ids), Amendments()
        self._traces = Traces()
        self.maker = RowMaker(experiment, spec, header.restores, arm_ids, load_id, now)
        self.added = self.skipped = self.erased = self.count = 0

    def prepare(self, connection: Connection) -> None:
        """Before the first chunk, and without a lock."""
        experiment = experiments.get(connection, self._experiment.id)
        for name, view in _views(connection, experiment).items() if experiment else ():
            if name not in self._spec.measured:
                self.maker.removed.add(name)
            if self._replaced:
                self._samples[name] = StagedSamples(Pending.replacing(connection, view, self._load_id))

    def rows(self, chunk: Sequence[Line]) -> list[Staged]:
        rows, self.maker.bundles, size = [], {}, len(chunk)
        if self._known_lines:
            chunk = [line for line in chunk if not self._is_known(line.line)]
        self.count += size - len(chunk)
        self.skipped += size - len(chunk)
        plain = are_plain([line.record.covariates for line in chunk], self._spec.covariate_types)
        for line in chunk:
            self.count += 1
            if line.record.erased_decisions:
                self._taken.erased_there(line.record.erased_decisions)
            try:
                rows.append(self.maker.row(line.record, plain, self.count))
            except InvalidInputError as error:
                raise at_line(error, line.line) from None
        return rows

    def write(self, connection: Connection, experiment: Experiment, rows: list[Staged]) -> None:
        """The transaction holds the lock of `experiment`."""
        views, uses = _views(connection, experiment), Counter[tuple[str | None, ...]]()
        new = self._new(connection, views, rows)
        for record, row, given, values in new:
            self._traces.add(row, record.tracked)
            self._counts.reserved(row)
            if row.model_version is not None:
                self._taken.added(row)
            if self.maker.bundles:
                has_sample = any(own.value is not None for own in values.values())
                uses[row.candidates, row.features, given.features if has_sample else None] += 1
        decision_log.add(connection, [each.row for each in new])
        for name in sorted({name for each in new for name in each.values}):
            self._samples[name].write(connection, views[name], new)
        counted = (
            contents.Use(experiment.id, self._bodies(digests), count) for digests, count in uses.items()
        )
        self._contents.write(connection, counted, self._now)
        self.added += len(new)

    def committed(self) -> None:
        self._contents.committed()

    @property
    def unnumbered(self) -> str | None:
        """After the last chunk, a metric whose samples still need `number_some`."""
        return next((name for name, own in self._samples.items() if own.has_waiting), None)

    def number_some(self, connection: Connection, experiment: Experiment, name: str) -> None:
        self._samples[name].number_some(connection, _views(connection, experiment)[name])

    def count_all(self, connection: Connection, experiment: Experiment, now: float) -> None:
        """In the transaction that shows the rows, and holds the lock of `experiment`."""
        views = _views(connection, experiment)
        for name, own in self._samples.items():
            own.count_all(connection, views[name], self._counts, now)
        self._counts.write(connection, now)
        self._taken.write(connection, experiment, self._load_id, bool(self._replaced))
        self._traces.write(connection, experiment, self._replaced, now)
        self._amendments.settle(Settler(connection, experiments.lock(connection, [experiment.id]), now))

    def _bodies(self, digests: Iterable[str | None]) -> dict[str, bytes]:
        bundles = (self.maker.bundles[digest] for digest in digests if digest in self.maker.bundles)
        return {digest: body for bundle in bundles for digest, body in bundle.bodies.items()}

    def _is_known(self, line: int) -> bool:
        after = bisect_right(self._known_lines, line, key=itemgetter(0))
        return after > 0 and line <= self._known_lines[after - 1][1]

    def _new(self, connection: Connection, views: dict[str, Experiment], rows: list[Staged]) -> list[Staged]:
        """Those that are not in the log yet, under the ids that they can have there."""
        # Ids are unique across experiments, so a copy in a second one needs its own.
        others = {row.id: derived_id(row.id, self._experiment.uid) for r, row, *_ in rows if r.decision_id}
        ids = [*others, *others.values()]
        erased = self._erased(connection, rows, others)
        if not (others or erased):
            return rows
        waiting = [loads.waiting_id(self._load_id, id) for id in ids] if self._replaced else []
        known = decision_log.entries(connection, ids + waiting, lean=True, hidden_too=True)
        new, logged = dict[str, Staged](), []
        for place, staged in enumerate(rows):
            id = staged.row.id
            # The first may be gone from there by now.
            if others.get(id) in known or (
                id in known and known[id].decision.experiment_id != self._experiment.id
            ):
                id = others[id]
            if id in known and known[id].decision.load_id in self._replaced:
                id = loads.waiting_id(self._load_id, id)
            if id in known:
                self._taken.known(known[id].decision)
                self._traces.add(known[id].decision, staged.record.tracked)
                logged.append((known[id], staged))
            elif place in erased:
                self.erased += 1
                self._taken.erased_here(staged.row)
            elif id not in new:
                new[id] = staged._replace(row=staged.row._replace(id=id))
            elif self._amendments.of_repeated(new[id], staged):
                self.added += 1
            else:
                self.skipped += 1
        amended = self._amendments.of_known(connection, views, logged)
        self.added += amended
        self.skipped += len(logged) - amended
        return list(new.values())

    def _erased(self, connection: Connection, rows: list[Staged], others: dict[str, str]) -> set[int]:
        """The places of those that were erased here, or whose unit was and that are not provably later."""
        if not tombstones.has_any(connection, id := self._experiment.id):
            return set()
        digests = [self.maker.digests(record.unit) if record.unit else [] for record, *_ in rows]
        for own, (record, *_) in zip(digests, rows, strict=True):
            own += record.tracked.ids if record.tracked else ()
        by_unit = tombstones.find(connection, id, "unit", set(chain(*digests)))
        by_id = tombstones.find(connection, id, "decision", [*others, *others.values()])
        erased = set()
        for place, ((record, row, *_), own) in enumerate(zip(rows, digests, strict=True)):
            is_timed = is_dated(record.probability, record.dated) and row.created_at < self._now
            made_at = row.created_at if is_timed else 0.0
            if by_id.keys() & {row.id, others.get(row.id)} or any(by_unit.get(u, -1) >= made_at for u in own):
                erased.add(place)
        return erased


def _views(connection: Connection, experiment: Experiment) -> dict[str, Experiment]:
    """Those that can have samples. One may be removed while the import runs."""
    views, composed = metrics.views(connection, experiment, removed_too=True), composites(experiment.spec)
    return {name: view for name, view in views.items() if name not in composed}
