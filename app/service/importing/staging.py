"""Turns records into hidden rows, a chunk at a time, and keeps the counts that showing them will need."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from itertools import chain
from operator import itemgetter

from sqlalchemy import Connection

from app.service.counts import Counts
from app.service.experiments.candidates import listed
from app.service.ids import derived_id, new_id
from app.service.importing.stream import Header, Line, at_line
from app.service.importing.taken import Taken
from app.service.outcomes.ledgers import Ledgers, Pending
from app.service.outcomes.settler import Settler
from app.service.records import Record, Reward
from app.store.engine.codec import canonical, pack
from app.store.learning import fits
from app.store.learning.fits import Growth
from app.store.log import accounts, contents, decision_log, events, loads, tombstones
from app.store.log.rows import (
    DecisionRow,
    Details,
    Entry,
    EventRow,
    SampleCounts,
    SampleRow,
    Shown,
    WindowRow,
    is_dated,
)
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit import units
from gmcp_bandit.data.features import are_plain, arm_features, check_length, encode
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.limits import needs_auto
from gmcp_bandit.metric import REWARD, REWARD_NAME, check_reward
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.candidates import unknown_arm
from gmcp_bandit.settling import Event

_MOST_REMEMBERED = 100_000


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
        self._experiment, self._spec, self._arm_ids = experiment, spec, arm_ids
        self._load_id, self._replaced, self._now = load_id, replaced, now
        self._restores, self._known_lines = header.restores, sorted(header.known_lines)
        self._registered = {arm.name: contents.bundle(arm.features) for arm in spec.arms if arm.features}
        self._prefix, self._contents, self._checked = new_id(), contents.Writer(), set[str]()
        # Of the chunk's rows, by digest.
        self._bundles: dict[str, contents.Bundle] = {}
        self._growth = defaultdict[int, SampleCounts](SampleCounts)
        self._open_arms, self._counts = Counter[str](), Counts()
        # Rewards for decisions that are in the log already.
        self._settled: dict[str, tuple[Shown, float, list[Reward]]] = {}
        self._pending, self._taken = Pending(load_id), Taken(arm_ids)
        self.length = experiment.vector_length
        self.added = self.skipped = self.erased = self.count = 0
        # Those that an export's digests were made with; and whether the experiment's own key was used.
        self.unit_keys: dict[str, None] = {}
        self.has_own_units = False

    def prepare(self, connection: Connection) -> None:
        """Before the first chunk, and without a lock."""
        if self._replaced and (experiment := experiments.get(connection, self._experiment.id)):
            self._pending = Pending.replacing(connection, experiment, self._load_id)

    def rows(self, chunk: Sequence[Line]) -> list[tuple[Record, DecisionRow, Shown]]:
        """Checked as the API checks a request, each with the arm that was given."""
        rows, self._bundles, size = [], {}, len(chunk)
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
                rows.append(self._row(line.record, plain))
            except InvalidInputError as error:
                raise at_line(error, line.line) from None
        return rows

    def write(
        self, connection: Connection, experiment: Experiment, rows: list[tuple[Record, DecisionRow, Shown]]
    ) -> None:
        """The transaction holds the lock of `experiment`."""
        decisions, samples, windows, rewards, number = [], [], [], [], experiment.clock
        uses, matches = Counter[tuple[str | None, ...]](), list[accounts.Match]()
        ledgers = Ledgers(connection, {experiment.id: experiment}, self._pending)
        ledgers.expect(row for _, row, _ in rows)
        for record, row, given in self._new(connection, rows):
            decisions.append(row)
            self._counts.reserved(row)
            if row.model_version is not None:
                self._taken.added(row)
            if self._bundles:
                uses[row.candidates, row.features, None if record.reward is None else given.features] += 1
            if row.closes_at is not None:
                windows.append(WindowRow(row.id, experiment.id, row.closes_at, record.default_reward or 0.0))
            for serial, event in enumerate(record.rewards or ()):
                rewards.append(EventRow(row.id, REWARD, serial, *_event_of(event), event.by, event.reason))
                if row.unit and event.reward_id:
                    key = row.experiment_id, row.unit, contents.digest_of(event.reward_id.encode())
                    matches.append(accounts.Match(*key, row.created_at, len(record.above or ())))
            if record.reward is None:
                continue
            random, own_number, is_surplus = False, None, False
            if row.closes_at is None:
                random, own_number = row.mode == "random" and not record.override_arm, (number := number + 1)
                is_surplus = ledgers.is_surplus(row, number)
            sample = SampleRow(
                row.id,
                given.arm_id,
                own_number,
                record.reward,
                random,
                bool(record.defaulted),
                given.arm,
                given.features,
                None,
                is_surplus or None,
            )
            samples.append(sample)
            if own_number:
                for arm_id in {given.arm_id, experiment.shared_id}:
                    self._growth[arm_id].add(sample)
                if given.arm is not None:
                    self._open_arms[given.arm] += 1
        decision_log.add(connection, decisions, samples, windows)
        events.add(connection, rewards)
        accounts.add_matches(connection, matches, perhaps_known=True)
        ledgers.write()
        counted = (
            contents.Use(experiment.id, self._bodies(digests), count) for digests, count in uses.items()
        )
        self._contents.write(connection, counted, self._now)
        numbered = number - experiment.clock
        experiments.change(connection, experiment.id, clock=number, hidden=experiment.hidden + numbered)
        self._pending = ledgers.pending_after(experiment.id, numbered)
        self.added += len(decisions)

    def _bodies(self, digests: Iterable[str | None]) -> dict[str, bytes]:
        bundles = (self._bundles[digest] for digest in digests if digest in self._bundles)
        return {digest: body for bundle in bundles for digest, body in bundle.bodies.items()}

    def _is_known(self, line: int) -> bool:
        after = bisect_right(self._known_lines, line, key=itemgetter(0))
        return after > 0 and line <= self._known_lines[after - 1][1]

    def committed(self) -> None:
        self._contents.committed()

    def count_all(self, connection: Connection, experiment: Experiment, now: float) -> None:
        """In the transaction that shows the rows, and holds the lock of `experiment`."""
        growth, counts = self._growth, self._counts
        fits.grow(connection, [Growth.of(experiment, *each, now) for each in growth.items()])
        # Live samples may have taken the workers' cursors past these.
        fits.want(connection, list(growth), now, from_scratch=True)
        total = growth.get(experiment.shared_id, SampleCounts())
        counters = {
            "hidden": experiment.hidden - total.whole,
            "surplus": experiment.surplus + total.surplus,
            "repeats": experiment.repeats + self._pending.repeats,
        }
        experiments.change(connection, experiment.id, **counters)
        for arm, samples in self._open_arms.items():
            counts.add_samples(experiment, arm, samples)
        counts.write(connection, now)
        self._taken.write(connection, experiment, self._load_id, bool(self._replaced))
        self._settle(Settler(connection, experiments.lock(connection, [experiment.id]), now))

    def _settle(self, settler: Settler) -> None:
        for id, entry in settler.catch_up(self._settled).items():
            given, reward, listed = self._settled[id]
            if _awaits(entry, reward):
                settler.adopt(
                    settler.views[entry.decision.experiment_id][REWARD_NAME],
                    entry,
                    given,
                    reward,
                    [(_event_of(e), e.by, e.reason) for e in listed],
                )
        settler.write()

    def _new(
        self, connection: Connection, rows: list[tuple[Record, DecisionRow, Shown]]
    ) -> list[tuple[Record, DecisionRow, Shown]]:
        """Those that are not in the log yet, under the ids that they can have there."""
        # Ids are unique across experiments, so a copy in a second one needs its own.
        others = {row.id: derived_id(row.id, self._experiment.uid) for r, row, _ in rows if r.decision_id}
        ids = [*others, *others.values()]
        erased = self._erased(connection, rows, others)
        if not (others or erased):
            return rows
        waiting = [loads.waiting_id(self._load_id, id) for id in ids] if self._replaced else []
        known, new = decision_log.entries(connection, ids + waiting, lean=True, hidden_too=True), {}
        for place, (record, row, given) in enumerate(rows):
            id = row.id
            # The first may be gone from there by now.
            if others.get(id) in known or (
                id in known and known[id].decision.experiment_id != row.experiment_id
            ):
                id = others[id]
            if id in known and known[id].decision.load_id in self._replaced:
                id = loads.waiting_id(self._load_id, id)
            if id in known:
                self._taken.known(known[id].decision)
            if id not in known and place in erased:
                self.erased += 1
                self._taken.erased_here(row)
            elif id not in known and id not in new:
                new[id] = record, row._replace(id=id), given
            elif (
                record.reward is not None
                and row.closes_at is None
                and not record.defaulted
                and (_awaits(known[id], record.reward) if id in known else new[id][0].reward is None)
            ):
                self._settled[id] = given, record.reward, record.rewards or []
                self.added += 1
            else:
                self.skipped += 1
        return list(new.values())

    def _erased(
        self, connection: Connection, rows: list[tuple[Record, DecisionRow, Shown]], others: dict[str, str]
    ) -> set[int]:
        """The places of those that were erased here, or whose unit was and that are not provably later."""
        if not tombstones.has_any(connection, id := self._experiment.id):
            return set()
        digests = [self._digests(record.unit) if record.unit else [] for record, _, _ in rows]
        by_unit = tombstones.find(connection, id, "unit", set(chain(*digests)))
        by_id = tombstones.find(connection, id, "decision", [*others, *others.values()])
        erased = set()
        for place, ((record, row, _), own) in enumerate(zip(rows, digests, strict=True)):
            is_timed = is_dated(record.probability, record.dated) and row.created_at < self._now
            made_at = row.created_at if is_timed else 0.0
            if by_id.keys() & {row.id, others.get(row.id)} or any(by_unit.get(u, -1) >= made_at for u in own):
                erased.add(place)
        return erased

    def _row(self, record: Record, plain: bool) -> tuple[Record, DecisionRow, Shown]:
        spec = self._spec
        for reward in (record.reward, record.default_reward):
            if reward and spec.family != "linear":
                check_reward(spec.family, reward)
        if not plain:
            read = read_logged(record.covariates, spec.covariate_types)[0] if self._restores else None
            encoded = encode(record.covariates, spec.covariate_types) if read is None else read
            self.length = check_length(encoded, self.length)
        try:
            covariates = pack(record.covariates)
        except OverflowError:
            raise InvalidInputError(
                "invalid_covariates", "covariates: hold a number of over 19 digits; write it as text"
            ) from None
        candidates, features, value, details = None, dict[str, str | None](), 1.0, None
        if record.arms or record.features or self._registered:
            candidates, features = self._store_features(record)
            value = next((arm.value for arm in record.arms or () if arm.name == record.arm), 1.0)
        dated = record.time is not None and is_dated(record.probability, record.dated)
        unusual = None if dated == is_dated(record.probability, None) else dated
        if record.above or record.shadow_arm or record.weight or unusual is not None:
            details = Details(
                record.above or [], shadow_arm=record.shadow_arm, dated=unusual, weight=record.weight
            ).packed()
        shown = given = self._shown(record.arm, features.get(record.arm))
        if record.override_arm:
            given = self._shown(record.override_arm, features.get(record.override_arm))
        row = DecisionRow(
            record.decision_id or f"{self._prefix}-{self.count:09d}",
            self._experiment.id,
            shown.arm_id,
            record.mode,
            record.probability,
            value,
            record.model_version,
            True,
            self._now if record.time is None else min(self._now, max(0.0, _seconds(record.time))),
            _seconds(record.window_closes) if record.window_closes else None,
            None if record.eligible_arms is None else pack(record.eligible_arms),
            covariates,
            shown.arm,
            shown.features,
            candidates,
            record.deferred or None,
            details,
            self._load_id,
            record.unit and self._digest(record.unit, record.unit_keys),
            shown_at=None if record.shown_at is None else min(self._now, _seconds(record.shown_at)),
        )
        return record, row, given

    def _digest(self, unit: str, keys: list[str] | None) -> str:
        self.unit_keys |= dict.fromkeys(keys or ())
        digest = self._digests(unit)[0]
        self.has_own_units |= digest != unit
        return digest

    def _digests(self, unit: str) -> list[str]:
        return [unit] if self._restores and units.HEX.fullmatch(unit) else self._experiment.digests(unit)

    def _store_features(self, record: Record) -> tuple[str | None, dict[str, str | None]]:
        """The digest of its candidates, and by name those of the features."""
        digest, features = None, dict[str, str | None]()
        if record.arms:
            if not canonical(record.arms):
                raise InvalidInputError(
                    "invalid_features", "arms: hold a number of over 19 digits; write it as text"
                )
            candidates = listed((arm.name, arm.features, arm.value) for arm in record.arms)
            digest, features = candidates.contents.digest, dict(candidates.features)
            for arm in record.arms:
                self._check(features[arm.name], arm.features)
            self._bundles[digest] = candidates.contents
        if (given := record.override_arm or record.arm) not in features:
            if record.features:
                self._check(None, record.features)
            # An export says so if an arm had features.
            registered = None if record.decision_id else self._registered.get(given)
            if bundle := contents.bundle(record.features) if record.features else registered:
                features[given] = bundle.digest
                self._bundles[bundle.digest] = bundle
        return digest, features

    def _check(self, digest: str | None, features: object) -> None:
        if features and digest not in self._checked:
            if not self._spec.is_auto and not self._restores:
                raise InvalidInputError("invalid_request", needs_auto("arms: features"))
            arm_features(features, "features")  # type: ignore[arg-type]
            if digest and len(self._checked) < _MOST_REMEMBERED:
                self._checked.add(digest)

    def _shown(self, arm: str, features: str | None) -> Shown:
        if (id := self._arm_ids.get(arm)) is not None:
            return Shown(id, None, features)
        if not self._spec.open_arms:
            raise unknown_arm(
                "arm", arm, [each.name for each in self._spec.arms], ', or set "open_arms": true'
            )
        return Shown(self._experiment.shared_id, arm, features)


def _awaits(entry: Entry, reward: float) -> bool:
    """Whether the file knows better: the log has no reward, or had it from within the window."""
    decision, sample = entry
    if decision.closes_at is None:
        return sample is None and not (decision.deferred and decision.is_own)
    return decision.imported and (sample is None or sample.reward != reward)


def _event_of(listed: Reward) -> Event:
    return Event(listed.reward, listed.reward_id, listed.correction, listed.previous, _seconds(listed.time))


def _seconds(time: datetime) -> float:
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
