"""Takes tracked events, and commits what the experiments want of them in groups."""

import asyncio
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from app.service.access.callers import Caller
from app.service.admission import aside
from app.service.context import Context
from app.service.counts import Counts
from app.service.events.delivery import Delivery
from app.service.events.merging import Merger
from app.service.events.messages import Item, Merge, Missed, Reading, Tracked
from app.service.events.reports import EventReceipt, Outcome, tally_name
from app.service.events.sources import Audiences
from app.service.groups import MAX_GROUP, GroupCommit
from app.store.engine.bulk import last_writes
from app.store.log import contents
from app.store.setup import experiments
from app.store.tracking import names
from gmcp_bandit.errors import GmcpError, UnavailableError
from gmcp_bandit.limits import MAX_NAME_LENGTH

_ROWS_PER_ITEM = 2
_PIECE = MAX_GROUP // _ROWS_PER_ITEM


class Tracker:
    def __init__(
        self, context: Context, grew: Callable[[Iterable[int]], None], deciding: Callable[[], bool]
    ) -> None:
        """`grew` hears, after each commit, which arms need a refit. While `deciding`, a user is waiting."""
        self._context, self._grew, self._audiences = context, grew, Audiences(context)
        self._group: GroupCommit[Item, Outcome] = GroupCommit(
            "events", self._commit, context.database.file is not None, deciding
        )
        self.seen = SeenNames(context)

    async def track(
        self,
        envelope: Mapping[str, Any],
        messages: Sequence[Any],
        caller: Caller,
        received_at: float,
        size: int,
    ) -> EventReceipt:
        """`size` is the body's. Whatever was committed before an error, a retry counts only once."""
        audience = await asyncio.to_thread(self._audiences.of, caller)
        reading = Reading(envelope, audience, received_at, size)
        await aside(list, map(reading.take, messages))
        # Merges come first, since an order may be queued before the login that led to it.
        outcomes, items = reading.left, [*reading.merges, *reading.values]
        failure = None
        for start in range(0, len(items), _PIECE):
            piece = items[start : start + _PIECE]
            for result in await self._group.submit(piece, _ROWS_PER_ITEM * len(piece)):
                if isinstance(result, UnavailableError):
                    raise result.with_traceback(None)
                if isinstance(result, GmcpError):
                    failure = result
                else:
                    outcomes[result] += 1
        if failure:
            raise failure
        self.seen.add(audience.experiment_ids, reading.names)
        return EventReceipt(outcomes=outcomes)

    async def close(self) -> None:
        await self._group.close()
        self.seen.save()

    def _commit(self, items: Sequence[Item]) -> list[Outcome]:
        counts, outcomes = Counts(), dict[int, Outcome]()
        with self._context.database.write() as connection:
            locked, now = experiments.lock(connection, {item[0] for item in items}), self._context.now()
            alive = [(k, item) for k, item in enumerate(items) if item.experiment_id in locked]
            if merges := {k: item for k, item in alive if isinstance(item, Merge)}:
                merger = Merger(connection, locked, list(merges.values()), counts)
                outcomes |= {k: merger.take(merge) for k, merge in merges.items()}
                merger.write(now)
            values = {k: item for k, item in alive if isinstance(item, Tracked)}
            delivery = Delivery(connection, locked, list(values.values()), counts, now)
            outcomes |= {k: delivery.take(value) for k, value in values.items()}
            delivery.write()
            for k, item in alive:
                if isinstance(item, Missed):
                    outcomes[k] = item.reason
                    counts.add(item.experiment_id, tally_name(item.metric, item.reason))
            with last_writes(connection):
                counts.write(connection, now)
                grown = delivery.intake.write(contents.Writer())
            self._group.written()
        self._grew(grown)
        return [outcomes.get(k, "no_decision") for k in range(len(items))]


class SeenNames:
    """Each process adds its own to the store once a second, so that an event nobody names costs no write."""

    def __init__(self, context: Context) -> None:
        self._context, self._adding, self._saving = context, threading.Lock(), threading.Lock()
        self._unsaved = defaultdict[int, Counter[str]](Counter)

    def add(self, experiment_ids: Iterable[int], counts: Counter[str]) -> None:
        storable = Counter[str]()
        for name, count in counts.most_common(names.MOST_NAMES):
            storable[name[:MAX_NAME_LENGTH].replace("\0", "?").encode(errors="replace").decode()] += count
        with self._adding:
            for id in experiment_ids if storable else ():
                (own := self._unsaved[id]).update(storable)
                if len(own) > 2 * names.MOST_NAMES:
                    self._unsaved[id] = Counter(dict(own.most_common(names.MOST_NAMES)))

    def save(self) -> None:
        """They only help to find a mistake, so those that the store cannot take are dropped."""
        with self._saving:
            with self._adding:
                taken, self._unsaved = self._unsaved, defaultdict(Counter)
            if taken:
                with suppress(UnavailableError), self._context.database.write() as connection:
                    for id in experiments.lock(connection, taken):
                        names.add(connection, id, taken[id], self._context.now())
