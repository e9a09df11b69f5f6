"""Logged samples, as the learner takes them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from app.store.engine.codec import pack, unpack
from app.store.engine.database import Database
from app.store.learning.samples import Learned
from app.store.log import contents, decision_log
from app.store.log.rows import details_of, is_dated
from gmcp_bandit.data.features import by_name
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.data.people import person_of
from gmcp_bandit.data.pool import Part, Pool, joined, lacking, unbounded
from gmcp_bandit.data.rows import flushed
from gmcp_bandit.data.samples import Sample, SampleSet
from gmcp_bandit.data.types import Types

_BYTES_AT_ONCE = 8 << 20
_ELSEWHERE = pack(None)


class SampleReader:
    """`names` are the arms', by id."""

    def __init__(
        self, database: Database, experiment_id: int, names: Mapping[int, str], types: Types
    ) -> None:
        self._database, self._contents = database, contents.Reader(experiment_id)
        self._names, self._types = names, types
        # How many values could not be read, and the numbers of the samples that had any.
        self.unreadable, self._flawed = 0, set[int]()

    def pieces(self, rows: Sequence[Learned]) -> Iterator[list[Sample]]:
        """Each with about as many bytes of covariates as are worth holding at once."""
        return (list(self._samples(piece)) for piece in _pieces(rows))

    def read_into(self, held: SampleSet, rows: Sequence[Learned], pool: Pool) -> None:
        """A decision that the pool has is not parsed again."""
        # The first tells whether the set holds vectors.
        alone = 0 if len(held) else 1
        for piece in chain(_pieces(rows[:alone]), _pieces(rows[alone:])):
            parts = pool.find(np.array([row.key for row in piece], np.int64), held)
            places = lacking(parts, len(piece))
            self._parse_into(parsed := unbounded() if parts else held, [piece[i] for i in places])
            if parts:
                parts += [Part(parsed.stored(), places)] if len(places) else []
                own = np.array([(row.reward, row.number, row.wait) for row in piece], float)
                held.append(joined(parts).with_outcomes(flushed(own[:, 0].copy()), own[:, 1:]))

    def _parse_into(self, held: SampleSet, rows: Sequence[Learned]) -> None:
        samples = list(self._samples(rows)) if rows else []
        # Each metric counts the unreadable values for itself, so `find` must miss their rows.
        keys = [~row.key if row.number in self._flawed else row.key for row in rows]
        held.extend(samples, np.array(keys, np.int64))

    def _samples(self, rows: Sequence[Learned]) -> Iterator[Sample]:
        details = [details_of(row.details) for row in rows]
        with self._database.read() as connection:
            large = decision_log.large_covariates(
                connection, [row.decision_id for row in rows if not row.covariates]
            )
            stored = self._contents.values(
                connection, [*(row.features for row in rows), *(own.covariates for own in details)]
            )
        for row, own in zip(rows, details, strict=True):
            body = row.covariates or large.get(row.decision_id)
            sent = stored.get(own.covariates) if own.covariates else body and unpack(body)
            # The types may have changed since it was logged.
            features, unreadable = read_logged(sent, self._types)
            shown = stored.get(row.features or "")
            if unreadable:
                self.unreadable += unreadable
                self._flawed.add(row.number)
            yield Sample(
                features,
                row.reward,
                row.random,
                row.number,
                # To the microsecond, as an export has it.
                round(row.created_at, 6),
                row.wait,
                row.arm or self._names[row.arm_id],
                None if shown is None else by_name(read_logged(shown).features),
                len(own.above),
                not is_dated(row.probability, own.dated),
                person_of(row.unit, round(row.created_at, 6), own.slots),
            )


def _pieces(rows: Sequence[Learned]) -> Iterator[Sequence[Learned]]:
    start = size = 0
    for stop, row in enumerate(rows, 1):
        # Those that the slots of a request share are of any size.
        size += _BYTES_AT_ONCE // 4 if row.covariates == _ELSEWHERE else row.size
        if size >= _BYTES_AT_ONCE or stop == len(rows):
            yield rows[start:stop]
            start, size = stop, 0
