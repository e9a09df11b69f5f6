"""The newest requests, read back from the log. Prices are set for users like these."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from sqlalchemy import Connection

from app.store.engine.codec import pack, unpack
from app.store.log import contents, decision_log, recent
from app.store.log.rows import DecisionRow, details_of
from gmcp_bandit.compiling.compiler import Policy
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.policy.candidates import Candidates, Roster
from gmcp_bandit.steering.market import RECENT_REQUESTS, Asked

# Fewer requests are taken where they have more rows, bytes of covariates and features, or candidates in all.
_MOST_ROWS, _MOST_BYTES, _MOST_CANDIDATES = 4_000, 8 << 20, 20_000
# What one counts for whose candidates were read in vain.
_UNUSABLE_BYTES = 16 << 10
# With fewer decisions of the policy's own, imported and observed ones stand in.
_FEWEST_OWN = 100
_AT_ONCE = 50


class _Read(NamedTuple):
    # None for a later slot, and where none of its candidates runs any more.
    asked: Asked | None = None
    size: int = 0


class RecentRequests:
    """One experiment's. Each is parsed once, and is forgotten when it is erased or no longer recent."""

    def __init__(self, experiment_id: int) -> None:
        self._id, self._slots = experiment_id, 1
        self._roster: Roster | None = None
        self._known: dict[str, _Read] = {}

    def read(self, connection: Connection, policy: Policy) -> list[Asked]:
        """Oldest first."""
        if policy.roster is not self._roster:
            self._roster, self._known = policy.roster, {}
        listed = recent.newest(connection, self._id, min(RECENT_REQUESTS * self._slots, _MOST_ROWS))
        own = [id for id, is_own in listed.items() if is_own]
        found = self._take(connection, policy, own if len(own) >= _FEWEST_OWN else list(listed))
        slots, self._slots = self._slots, -(-sum(each.slots for each in found) // len(found)) if found else 1
        return self.read(connection, policy) if slots == 1 < self._slots else found[::-1]

    def forget(self) -> None:
        self._known = {}

    def _take(self, connection: Connection, policy: Policy, ids: Sequence[str]) -> list[Asked]:
        known, self._known, found = self._known, {}, list[Asked]()
        size = candidates = 0
        for id, read in _Reader(connection, self._id, policy).each(ids, known):
            self._known[id], size = read, size + read.size
            if read.asked:
                found.append(read.asked)
                candidates += len(read.asked.candidates.names)
            if len(found) == RECENT_REQUESTS or size >= _MOST_BYTES or candidates >= _MOST_CANDIDATES:
                break
        return found


class _Reader:
    def __init__(self, connection: Connection, experiment_id: int, policy: Policy) -> None:
        self._connection, self._id, self._policy = connection, experiment_id, policy
        self._contents = contents.Reader(experiment_id)
        self._candidates: dict[tuple[str | None, bytes | None], Candidates | None] = {}

    def each(self, ids: Sequence[str], known: Mapping[str, _Read]) -> Iterator[tuple[str, _Read]]:
        """It fetches few at a time, as the caller may soon have enough."""
        for start in range(0, len(ids), _AT_ONCE):
            some = ids[start : start + _AT_ONCE]
            new = decision_log.entries(self._connection, [id for id in some if id not in known])
            for id in some:
                yield id, known.get(id) or self._read(new[id].decision)

    def _read(self, row: DecisionRow) -> _Read:
        if (details := details_of(row.details)).above:
            return _Read()
        if (key := (row.candidates, row.eligible)) not in self._candidates:
            self._candidates[key] = None
            with suppress(InvalidInputError):
                self._candidates[key] = self._candidates_of(row)
        if (candidates := self._candidates[key]) is None:
            return _Read(None, _UNUSABLE_BYTES)
        sent = decision_log.covariates_of(self._connection, row)
        features = read_logged(sent, self._policy.spec.covariate_types).features
        size = len(pack(sent)) + 16 * len(candidates.feature_names)
        return _Read(Asked(features, candidates, details.slots or 1), size)

    def _candidates_of(self, row: DecisionRow) -> Candidates:
        """A request that brought none would now get the arms that now run."""
        connection, roster = self._connection, self._policy.roster
        if row.eligible or not row.candidates or contents.is_lasting(connection, self._id, row.candidates):
            eligible = (
                [name for name in unpack(row.eligible) if name in roster.positions] if row.eligible else None
            )
            return roster.candidates(eligible)
        listed = self._contents.candidates(connection, row.candidates) or []
        stored = self._contents.values(connection, (each.features for each in listed))
        offer = [
            {"name": name, "features": stored.get(features or ""), "value": value}
            for name, features, value in listed
            if roster.open_arms or name in roster.positions
        ]
        return roster.candidates(None, offer)
