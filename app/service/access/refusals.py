"""Counts each experiment's refused requests, by the error's code. Nothing that a caller wrote is kept."""

import threading
from collections import Counter, defaultdict
from contextlib import suppress
from typing import Literal, TypeAlias

from app.service.context import Context
from app.service.counts import ANSWERED, REFUSED, refused_name
from app.service.experiments.catalog import Catalog
from app.store.setup import experiments
from app.store.totals import tallies
from gmcp_bandit.errors import UnavailableError

Route: TypeAlias = Literal["decide", "feedback"]

# Anyone can cause these. So they count only while no request for a decision gets through.
_OF_STRANGERS = ("unauthorized", "forbidden", "foreign_origin", "unknown_host")
_SHUT_OUT_SECONDS = 3.0


class Refusals:
    """Each process adds its own to the store once a second, so that a refusal costs no write."""

    def __init__(self, context: Context, catalog: Catalog) -> None:
        self._context, self._catalog = context, catalog
        self._lock = threading.Lock()
        # By experiment's id; for the strangers' with the time of the first.
        self._unsaved = defaultdict[int, Counter[str]](Counter)
        self._strangers: dict[int, tuple[float, Counter[str]]] = {}

    def count(self, route: Route, experiment: str, code: str | None) -> None:
        """Without a `code` it was answered, which of feedback the store counts itself."""
        if (served := self._catalog.get(experiment)) is None:
            return
        id = served.experiment.id
        with self._lock:
            if code in _OF_STRANGERS:
                _, counts = self._strangers.setdefault(id, (self._context.now(), Counter()))
                counts.update([REFUSED, refused_name(route, code)])
            elif code:
                self._unsaved[id].update([REFUSED, refused_name(route, code)])
            elif route == "decide":
                self._unsaved[id][ANSWERED] += 1
                self._strangers.pop(id, None)

    def save(self) -> None:
        """They only serve a warning, so those that the store cannot take are dropped."""
        with self._lock:
            taken, self._unsaved = self._unsaved, defaultdict(Counter)
            for id, (since, counts) in self._strangers.items():
                if counts and self._context.now() - since >= _SHUT_OUT_SECONDS:
                    taken[id].update(counts)
                    counts.clear()
        if taken:
            with suppress(UnavailableError), self._context.database.write() as connection:
                alive = experiments.lock(connection, taken, shared=True)
                tallies.add(connection, {(id, 0, name): n for id in alive for name, n in taken[id].items()})
