"""Warm-start an experiment from a log: all of it or none, in memory that does not grow with it."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import msgspec
from pydantic import Field
from sqlalchemy import Connection

from app.service import managing
from app.service.context import Context, find
from app.service.ids import new_id
from app.service.records import Record
from app.service.sample_writer import SampleWriter
from app.store import experiments, log
from app.store.codec import pack
from app.store.experiments import Experiment
from app.store.log import DecisionRow
from gmcp_bandit.data.features import check_length, encode
from gmcp_bandit.errors import InvalidInputError, NotFoundError
from gmcp_bandit.limits import MAX_ARMS
from gmcp_bandit.options import Spec, check_reward
from gmcp_bandit.parsing import Name, Strict, parse
from gmcp_bandit.policy.policy import unknown_arm

_ROWS_AT_ONCE = 2_000
_BYTES_AT_ONCE = 8 << 20


class Header(Strict):
    """The first line of an import. Each later line is {"line": its place in the file, "record": ...}."""

    digests: list[Name] = Field(
        min_length=1, max_length=4, description="A file with one of these is loaded once."
    )
    rows: int = Field(ge=0, description="A stream with fewer was cut short.")
    options: dict[str, Any] = Field(description="For the experiment, if it must be created.")
    arms: list[Name] = Field(max_length=10 * MAX_ARMS, description="Every arm that the records name.")


class Line(Strict):
    line: int
    record: Record


@dataclass(frozen=True)
class Imported:
    added: int
    already_there: int
    created: bool


def write_stream(
    file: IO[bytes], header: dict[str, Any], records: Iterable[tuple[int, Record]], file_digest: str
) -> None:
    """Write what `load` reads. The header needs a digest of the records, so its place is kept for it."""

    def first_line(digest: str) -> bytes:
        return msgspec.json.encode(header | {"digests": [file_digest, digest]}) + b"\n"

    content = hashlib.sha256()
    file.write(first_line(content.hexdigest()))
    for line, record in records:
        fields = msgspec.json.encode(
            {name: value for name, value in record.__dict__.items() if value is not None}
        )
        content.update(fields)
        file.write(b'{"line":%d,"record":%s}\n' % (line, fields))
    file.seek(0)
    file.write(first_line(content.hexdigest()))
    file.seek(0)


def load(
    context: Context,
    name: str,
    lines: Iterable[Any],
    dry_run: bool = False,
    progress: Callable[[int], None] = lambda rows: None,
) -> Imported:
    """Load decoded lines in one transaction. A dry run does the same, then rolls it back."""
    lines = iter(lines)
    header = parse(Header, next(lines, None))
    with context.database.write() as connection:
        experiment, created = _experiment(connection, name, header, context.now())
        if not log.note_import(connection, experiment.id, set(header.digests)):
            return Imported(0, header.rows, False)
        loader = _Loader(connection, experiment, context.now())
        while chunk := list(islice(loader.rows(lines), _ROWS_AT_ONCE)):
            loader.add(chunk)
            progress(len(chunk))
        if loader.added + loader.skipped != header.rows:
            raise InvalidInputError(
                "invalid_import",
                f"rows: {header.rows:,} were announced and {loader.added + loader.skipped:,} came; "
                "send the file again",
            )
        experiments.change(
            connection, experiment.id, vector_length=loader.length, revision=experiment.revision + 1
        )
        if dry_run:
            connection.rollback()
    return Imported(loader.added, loader.skipped, created)


def _experiment(connection: Connection, name: str, header: Header, now: float) -> tuple[Experiment, bool]:
    try:
        return find(connection, name, lock=True), False
    except NotFoundError:
        spec = parse(Spec, header.options)
    experiment = managing.create(connection, name, spec, now)
    # An export can hold the history of arms that were since removed.
    experiments.add_arms(connection, experiment, sorted(set(header.arms) - {arm.name for arm in spec.arms}))
    return experiment, True


class _Loader:
    def __init__(self, connection: Connection, experiment: Experiment, now: float) -> None:
        self._connection, self._experiment, self._now = connection, experiment, now
        self._spec = experiment.spec
        self._arm_ids = {arm.name: arm.id for arm in experiments.arms_of(connection, experiment.id)}
        self._ledger = SampleWriter(connection, {experiment.id: experiment}, now)
        self._prefix = new_id()
        self.length = experiment.vector_length
        self.added = self.skipped = self._count = 0

    def rows(self, lines: Iterator[Any]) -> Iterator[tuple[Record, DecisionRow]]:
        """The next lines, checked as the API checks a request, up to a bounded size."""
        size = 0
        for data in lines:
            self._count += 1
            try:
                record = parse(Line, data).record
                row = self._row(record)
            except InvalidInputError as error:
                place = data.get("line") if isinstance(data, dict) else None
                raise InvalidInputError(
                    error.code, f"line {place if isinstance(place, int) else self._count + 1}: {error}"
                ) from None
            yield record, row
            if (size := size + len(row.covariates)) > _BYTES_AT_ONCE:
                return

    def add(self, chunk: list[tuple[Record, DecisionRow]]) -> None:
        given = [row.id for record, row in chunk if record.decision_id]
        known = log.states(self._connection, [*given, *map(self._other_id, given)])
        for record, row in chunk:
            # Ids are unique across experiments, so a copy in a second one needs its own.
            if row.id in known and known[row.id].experiment_id != row.experiment_id:
                row = row._replace(id=self._other_id(row.id))
            if (decision := known.get(row.id)) is None:
                decision = self._ledger.add_decision(row)
            elif record.reward is None or decision.reward is not None or decision.closes_at is not None:
                self.skipped += 1
                continue
            if record.reward is not None:
                self._ledger.learn(decision, self._arm_ids[record.override_arm or record.arm], record.reward)
            known[row.id] = decision._replace(reward=record.reward) if record.decision_id else decision
            self.added += 1
        self._ledger.write()

    def _row(self, record: Record) -> DecisionRow:
        for arm in (record.arm, record.override_arm or record.arm):
            if arm not in self._arm_ids:
                raise unknown_arm("arm", arm, list(self._arm_ids))
        if record.reward is not None:
            check_reward(self._spec.family, record.reward)
        self.length = check_length(encode(record.covariates), self.length)
        return DecisionRow(
            id=record.decision_id or f"{self._prefix}-{self._count:09d}",
            experiment_id=self._experiment.id,
            arm_id=self._arm_ids[record.arm],
            mode=record.mode,
            probability=record.probability,
            weight=0.0,
            value=1.0,
            model_version=record.model_version,
            imported=True,
            created_at=self._now
            if record.time is None
            else min(self._now, max(0.0, record.time.timestamp())),
            closes_at=None,
            eligible=None if record.eligible_arms is None else pack(record.eligible_arms),
            covariates=pack(record.covariates),
        )

    def _other_id(self, id: str) -> str:
        return hashlib.sha256(f"{self._experiment.uid}:{id}".encode()).hexdigest()[:32]
