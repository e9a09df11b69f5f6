"""Which clients follow each experiment, and how far behind they are."""

import threading
from collections import defaultdict
from contextlib import suppress

from app.service.access.callers import Caller
from app.service.context import Context
from app.service.reports import LocalClients
from app.store.engine.database import RacedError
from app.store.local import clients
from app.store.local.clients import Sighting
from app.store.setup import experiments
from app.store.totals import tallies
from gmcp_bandit.errors import UnavailableError

# The tallies of uploaded decisions and rewards that were refused; and of those kept out of the lift.
REFUSED_UPLOADS, FLAGGED_UPLOADS = "refused_uploads", "flagged_uploads"
# A sighting without news is stored this often. After the next, its client is stale; after the last, gone.
_STORED_SECONDS, _STALE_SECONDS, _GONE_SECONDS = 5.0, 10.0, 3_600.0
_MOST_CLIENTS = 100_000


class Sightings:
    """Each process adds its own to the store once a second, so that a poll costs no write."""

    def __init__(self, context: Context) -> None:
        self._context, self._saving = context, threading.Lock()
        self._last: dict[tuple[int, str], Sighting] = {}
        self._unsaved: dict[tuple[int, str], Sighting] = {}
        self._tidied_at = 0.0

    def add(self, new: Sighting) -> None:
        old = self._last.get(key := new[:2])
        if old is None or old.dropped != new.dropped or not 0 <= new.seen_at - old.seen_at < _STORED_SECONDS:
            if len(self._last) >= _MOST_CLIENTS:
                self._last, self._unsaved = {}, {}
            self._last[key] = self._unsaved[key] = new

    def save(self) -> None:
        """Those that the store cannot take are dropped, as the next ones will do."""
        with self._saving, suppress(UnavailableError, RacedError):
            taken, self._unsaved, now = self._unsaved, {}, self._context.now()
            if sightings := list(taken.values()):
                with self._context.database.write() as connection:
                    alive = experiments.lock(
                        connection, {each.experiment_id for each in sightings}, shared=True
                    )
                    clients.write(connection, [each for each in sightings if each.experiment_id in alive])
                    if now > self._tidied_at + _GONE_SECONDS:
                        clients.drop_old(connection, alive, now - _GONE_SECONDS)
                        self._tidied_at = now

    def report(self, caller: Caller) -> dict[str, LocalClients]:
        """By experiment that the caller sees."""
        self.save()
        now, found, reports = self._context.now(), defaultdict[str, list[Sighting]](list), {}
        with self._context.database.read() as connection:
            for name, sighting in clients.since(connection, now - _GONE_SECONDS):
                found[name].append(sighting)
            for name in filter(caller.sees, found):
                ages = [max(now - each.seen_at, 0.0) for each in found[name]]
                counts = tallies.named(
                    connection, found[name][0].experiment_id, (REFUSED_UPLOADS, FLAGGED_UPLOADS)
                )
                reports[name] = LocalClients(
                    clients=len(ages),
                    stale=sum(age > _STALE_SECONDS for age in ages),
                    stalest_seconds=max(ages),
                    behind_seconds=max(each.behind_seconds for each in found[name]),
                    dropped=sum(each.dropped for each in found[name]),
                    refused=int(counts.get(REFUSED_UPLOADS, 0)),
                    flagged=int(counts.get(FLAGGED_UPLOADS, 0)),
                )
        return reports
