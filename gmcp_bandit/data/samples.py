"""A whole set W in memory, with its random set R marked in it."""

from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from gmcp_bandit.data.buffer import Buffer
from gmcp_bandit.data.features import Features, by_name, position_names
from gmcp_bandit.data.names import Names
from gmcp_bandit.data.people import people_of
from gmcp_bandit.data.rows import Frame, RowStore, SavedRows, flushed
from gmcp_bandit.data.rule_columns import values_of
from gmcp_bandit.glm.design import Dense
from gmcp_bandit.glm.merging import Targets
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.terms import Factor, arm_key, slot_key

# Wide rows reach this before they reach `max_samples_per_arm`; the newest are kept either way.
MAX_ENTRIES_PER_ARM = 100_000_000
_RANDOM, _NUMBER, _TIME, _WAIT, _UNDATED, _PERSON = _FACTS = range(6)
# These differ between the metrics of a decision.
_OWN_FACTS = [_NUMBER, _WAIT]


class Sample(NamedTuple):
    features: Features
    reward: float
    random: bool
    # Its place in the experiment's order of learning.
    number: int = 0
    # When it was decided, and how long after that it could be learned from, in any one unit.
    time: float = 0.0
    wait: float = 0.0
    arm: str = ""
    arm_features: Mapping[str, float] | None = None
    slot: int = 0
    # If so, `time` is only when it arrived, and says nothing of its place among the others.
    undated: bool = False
    # As `people.person_of` gives it.
    person: float = 0.0

    def shown(self) -> dict[str, float]:
        """What the user was shown, as features. The arm itself comes first."""
        shown = {arm_key(self.arm): 1.0}
        if self.arm_features:
            shown.update(self.arm_features)
        if self.slot:
            shown[slot_key(self.slot + 1)] = 1.0
        return shown


@dataclass(frozen=True)
class Data:
    """A view of some samples: who the users were, what they were shown, and what came of it."""

    users: Frame
    shown: Frame
    rewards: Floats
    facts: Floats
    offset: Floats | None = None
    # Every earlier view of the same sample set is the first rows of this one.
    only_grows: bool = False
    # Those by which a `Pool` knows them.
    keys: Ints | None = None

    def __len__(self) -> int:
        return len(self.rewards)

    @property
    def targets(self) -> Targets:
        return Targets(self.rewards, self.offset)

    @property
    def random(self) -> NDArray[np.bool_]:
        return self.facts[:, _RANDOM].astype(bool)

    @property
    def numbers(self) -> Floats:
        return self.facts[:, _NUMBER]

    @property
    def dated(self) -> NDArray[np.bool_]:
        return np.asarray(self.facts[:, _UNDATED] == 0)

    @property
    def times(self) -> Floats:
        """The undated samples count as made all at once, before the others."""
        return np.where(self.dated, self.facts[:, _TIME], -np.inf)

    @property
    def latest_times(self) -> Floats:
        """For an undated sample, when it arrived."""
        return self.facts[:, _TIME]

    @property
    def waits(self) -> Floats:
        return self.facts[:, _WAIT]

    @property
    def people(self) -> Ints | None:
        return people_of(self.facts[:, _PERSON])

    @property
    def arms(self) -> Ints:
        """Each sample's arm, as its column of `shown`."""
        starts, positions, _ = self.shown.design.rows()
        return positions[starts[:-1]].astype(np.int64)

    def arm_names(self, columns: Ints) -> list[str]:
        return [Factor.of(key).name for key in self.shown.names.take(columns)]

    def newest(self, count: int, entries: int) -> list[Sample]:
        """Their users, arms and numbers: of so many samples, or fewer if those hold over so many values."""
        count = min(count, len(self), max(1, entries * len(self) // max(self.users.design.entries, 1)))
        found = []
        for i in range(len(self) - count, len(self)):
            shown = {Factor.of(key): value for key, value in by_name(self.shown.row(i)).items()}
            features = {factor.name: value for factor, value in shown.items() if factor.is_covariate}
            sample = Sample(self.users.row(i), float(self.rewards[i]), False, int(self.numbers[i]))
            arm, person = next(iter(shown)).name, float(self.facts[i, _PERSON])
            found.append(sample._replace(arm=arm, arm_features=features, person=person))
        return found

    def span(self, start: int, stop: int) -> "Data":
        if (start, stop) == (0, len(self)):
            return self
        return self._part(self.users.span(start, stop), self.shown.span(start, stop), slice(start, stop))

    def take(self, rows: Ints) -> "Data":
        return self._part(self.users.take(rows), self.shown.take(rows), rows)

    def where(self, wanted: NDArray[np.bool_]) -> "Data":
        return self if wanted.all() else self.take(np.flatnonzero(wanted))

    def with_rewards(self, rewards: Floats) -> "Data":
        return replace(self, rewards=rewards)

    def with_outcomes(self, rewards: Floats, numbers_and_waits: Floats) -> "Data":
        """The same decisions, as samples of another metric."""
        facts = self.facts.copy("F")
        facts[:, _OWN_FACTS] = numbers_and_waits
        return replace(self, rewards=rewards, facts=facts)

    def _part(self, users: Frame, shown: Frame, rows: slice | Ints) -> "Data":
        offset = None if self.offset is None else self.offset[rows]
        keys = None if self.keys is None else self.keys[rows]
        return Data(users, shown, self.rewards[rows], self.facts[rows], offset, keys=keys)


class SavedSamples(Struct):
    """Arrays are little-endian float64."""

    seen: int
    users: SavedRows
    shown: SavedRows
    rewards: bytes
    # By sample: whether it is in R, its number, its time, its wait, if it is undated, and its person.
    # Earlier versions lack the last one or two.
    facts: bytes


class SampleSet:
    """The newest `capacity` samples, or fewer if those would hold over `entries` values."""

    def __init__(self, capacity: int, entries: int = MAX_ENTRIES_PER_ARM) -> None:
        self.capacity, self._entries = capacity, entries
        self.seen = 0
        self._first = 0
        self._users, self._shown = RowStore(), RowStore()
        self._rewards, self._facts = Buffer(np.zeros(0)), Buffer(np.zeros((0, len(_FACTS))), "F")
        self._keys = Buffer(np.zeros(0, np.int64))
        # While it is put away: the size of what was left out, and the length of its vectors.
        self.bytes_away, self._width_away = 0, self._users.width

    def __len__(self) -> int:
        return len(self._rewards.view) - self._first

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self._users, self._shown, self._rewards, self._facts, self._keys))

    @property
    def vector_width(self) -> int | None:
        """The length of the rows, if all of them are vectors."""
        return self._users.width

    @property
    def feature_names(self) -> Names:
        """The same object, growing, until old rows are freed."""
        return self._users.names

    @property
    def keys(self) -> Ints:
        """Of the stored samples. Any from before the first that had a key have 0."""
        return self._keys.view

    def skip(self, count: int) -> None:
        """Count samples that are too old to be kept, without reading them."""
        self.seen += count

    def extend(self, samples: Sequence[Sample], keys: Ints | None = None) -> None:
        """Once some came with `keys`, all later ones must."""
        if not samples:
            return
        features, rewards, *facts, _, _, _, undated, person = zip(*samples, strict=True)
        self._users.extend(features)
        self._shown.extend(list(map(Sample.shown, samples)))
        self._rewards.extend(flushed(np.array(rewards, float)))
        self._facts.extend(np.array([*facts, undated, person], float).T)
        self._added(len(samples), keys)

    def append(self, data: Data) -> None:
        """As `extend`, for samples that were taken from another set. It may take their arrays over."""
        if len(data):
            self._append(data)
            self._added(len(data), data.keys)

    def put_away(self) -> None:
        """Keep only what differs between the metrics of a decision. It is of no use until `take_back`."""
        self.bytes_away, self._width_away = self.nbytes, self.vector_width
        self._users, self._shown = RowStore(), RowStore()
        self._facts = Buffer(self._facts.view[:, _OWN_FACTS])
        self._rewards, self._keys = Buffer(self._rewards.view.copy()), Buffer(self._keys.view.copy())

    def take_back(self, decisions: Data) -> None:
        """Those that have its `keys`."""
        data = decisions.with_outcomes(self._rewards.view, self._facts.view)
        if self._width_away and not isinstance(data.users.design, Dense):
            # They were held beside rows with names.
            names = position_names(self._width_away)
            data = replace(data, users=Frame(Dense(values_of(data.users, names)), Names(names)))
        self._rewards, self._facts = Buffer(np.zeros(0)), Buffer(np.zeros((0, len(_FACTS))), "F")
        self._append(data)
        self.bytes_away = 0

    def stored(self) -> Data:
        """With those that are no longer kept, but not yet freed. Another thread may read it."""
        frames = self._users.unmeasured(), self._shown.unmeasured()
        return Data(*frames, self._rewards.view, self._facts.view, keys=self.keys)

    def amend(self, number: int, reward: float) -> float:
        """Give the sample with this number another reward, if it is still kept. Returns the difference."""
        numbers, rewards = self._facts.view[:, _NUMBER], self._rewards.view
        if (row := bisect_left(numbers, number)) == len(numbers) or numbers[row] != number:
            return 0.0
        before, rewards[row] = float(rewards[row]), flushed(np.array([reward]))[0]
        return reward - before

    def remove(self, numbers: Collection[int]) -> bool:
        """As if they had never come. False if older ones, which were freed, should take their place."""
        stored, given = self._data(0), np.fromiter(numbers, float)
        rows = np.flatnonzero(~np.isin(stored.numbers, given))
        if not len(rows):
            return False
        freed = max(0, self.seen - len(stored) - int(np.count_nonzero(given < stored.numbers[0])))
        self._hold(left := _as_if_read(stored.take(rows)))
        self.seen = freed + len(left)
        self._drop_oldest()
        return not freed or len(self) < len(left) or len(self) == self.capacity

    def replace(self, number: int, samples: Sequence[Sample]) -> None:
        """Take out the one with this number, if it is kept, and put each of these in its own place."""
        kept = self.data()
        self._hold(left := kept.take(np.flatnonzero(kept.numbers != number)))
        self.seen -= len(kept) - len(left)
        self.extend(samples)
        kept = self.data()
        self._hold(_as_if_read(kept.take(np.argsort(kept.numbers))))

    def data(self) -> Data:
        """The kept samples. Their moments, unlike their rows, hold only until the next call."""
        return self._data(self._first)

    def saved(self) -> SavedSamples:
        data = self.data()
        rewards, facts = (array.astype("<f8").tobytes() for array in (data.rewards, data.facts))
        return SavedSamples(self.seen, SavedRows.of(data.users), SavedRows.of(data.shown), rewards, facts)

    def restore(self, saved: SavedSamples) -> None:
        rewards, facts = (np.frombuffer(array, "<f8").astype(float) for array in (saved.rewards, saved.facts))
        self.seen = saved.seen
        if len(rewards):
            facts = facts.reshape(len(rewards), -1)
            self._hold(
                Data(
                    saved.users.frame(len(rewards)),
                    saved.shown.frame(len(rewards)),
                    rewards,
                    np.pad(facts, ((0, 0), (0, len(_FACTS) - facts.shape[1]))),
                )
            )

    def _data(self, first: int) -> Data:
        users, shown, only_grows = self._users.frame(first), self._shown.frame(first), self.seen == len(self)
        keys = self.keys[first:] if len(self.keys) else None
        return Data(
            users, shown, self._rewards.view[first:], self._facts.view[first:], None, only_grows, keys
        )

    def _append(self, data: Data) -> None:
        self._users.append(data.users)
        self._shown.append(data.shown)
        self._rewards.adopt(data.rewards)
        self._facts.adopt(data.facts)

    def _added(self, count: int, keys: Ints | None) -> None:
        if keys is not None:
            self._keys.extend(np.pad(keys, (len(self._rewards.view) - len(self.keys) - count, 0)))
        self.seen += count
        self._drop_oldest()

    def _drop_oldest(self) -> None:
        stored = len(self._rewards.view)
        oldest = (rows.first_within(self._entries) for rows in (self._users, self._shown))
        self._first = max(self._first, stored - self.capacity, *oldest)
        if self._first > stored // 4:
            self._hold(self.data().take(np.arange(len(self))))

    def _hold(self, kept: Data) -> None:
        """Free the dropped rows, and the names that only they used."""
        self._users, self._shown = RowStore.of(kept.users), RowStore.of(kept.shown)
        self._rewards, self._facts, self._first = Buffer(kept.rewards), Buffer(kept.facts, "F"), 0
        self._keys = Buffer(np.zeros(0, np.int64) if kept.keys is None else kept.keys)


def _as_if_read(data: Data) -> Data:
    return replace(data, users=data.users.as_if_read(), shown=data.shown.as_if_read())
