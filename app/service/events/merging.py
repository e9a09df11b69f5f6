"""Makes two ids one unit.

Logging in may be an effect of the arm that the anonymous id was given. So no decision ever changes its
unit or its side, and what follows the login stays with that id: if it has had a decision, it is the home.
"""

from collections.abc import Mapping, Sequence
from typing import Literal

from sqlalchemy import Connection

from app.service.counts import Counts
from app.service.events.messages import Merge
from app.store.log import by_unit, journal
from app.store.log.by_unit import Wanted
from app.store.log.rows import DecisionRow
from app.store.setup.experiments import Experiment
from app.store.tracking import people
from app.store.tracking.people import Person

# Of one person. Beyond these it is a shared account, or a computer on which one user follows another.
MAX_IDS, MAX_USER_IDS = 50, 3
MERGED, NOT_MERGED = "merged", "not_merged"
# The people whom a merge took into the holdout, and out of it.
MOVED = {True: "merged_into_holdout", False: "merged_out_of_holdout"}


class Merger:
    """For one transaction, which holds the locks of the `locked` experiments."""

    def __init__(
        self,
        connection: Connection,
        locked: Mapping[int, Experiment],
        merges: Sequence[Merge],
        counts: Counts,
    ) -> None:
        self._connection, self._locked, self._counts = connection, locked, counts
        names = list({(merge.experiment_id, id) for merge in merges for id in (merge.previous, merge.user)})
        units = [(id, locked[id].digests(name)) for id, name in names]
        self._digests = {name: digests for name, (_, digests) in zip(names, units, strict=True)}
        self._people = {
            (person.experiment_id, id): person
            for person in filter(None, people.find(connection, units))
            for id in person.ids
        }
        homes = list({*(person[:2] for person in self._people.values())})
        homes += [(id, each) for id, own in units for each in own if (id, each) not in self._people]
        found = by_unit.latest(connection, [Wanted(id, [home]) for id, home in homes], "answered")
        self._latest = {home: rows[0] for home, rows in zip(homes, found, strict=True) if rows}
        self._changed = set[tuple[int, str]]()

    def take(self, merge: Merge) -> Literal["merged", "not_merged", "duplicate"]:
        id = merge.experiment_id
        own, users = self._digests[id, merge.previous], self._digests[id, merge.user]
        previous, user = self._person(id, own), self._person(id, users)
        if not previous.ids.keys().isdisjoint(user.ids):
            return "duplicate"
        ids = {**dict.fromkeys(own, False), **previous.ids, **user.ids, **dict.fromkeys(users, True)}
        # Only a user's own id may be renamed. Any other stays with the first who claimed it.
        is_free = (id, previous.home) not in self._people or (
            merge.is_alias and any(map(previous.ids.get, own))
        )
        if not is_free or len(ids) > MAX_IDS * len(own) or sum(ids.values()) > MAX_USER_IDS * len(own):
            self._counts.add(id, NOT_MERGED)
            return "not_merged"
        here, there = self._latest.get(previous[:2]), self._latest.get(user[:2])
        if here and there and _is_held(here) != _is_held(there):
            self._counts.add(id, MOVED[_is_held(here)])
        person = Person(id, user.home if there and not here else previous.home, ids)
        self._people |= {(id, each): person for each in ids}
        self._changed.add((id, users[0]))
        self._counts.add(id, MERGED)
        return "merged"

    def write(self, now: float) -> None:
        changed = {(person := self._people[key])[:2]: person for key in self._changed}
        people.write(self._connection, changed.values(), now)
        for id, experiment in self._locked.items():
            units = [unit for person in changed.values() if person.experiment_id == id for unit in person.ids]
            journal.add_units(self._connection, experiment, units)

    def _person(self, id: int, digests: list[str]) -> Person:
        """An id that was never merged is a person by itself."""
        for digest in digests:
            if person := self._people.get((id, digest)):
                return person
        home = next((digest for digest in digests if (id, digest) in self._latest), digests[0])
        return Person(id, home, dict.fromkeys(digests, False))


def _is_held(row: DecisionRow) -> bool:
    return row.mode == "holdout"
