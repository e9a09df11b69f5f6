"""What was added, changed or erased since an earlier export.

If a decision's latest row counts, and a tombstone deletes it, all the runs add up to the whole export.
That stays true whichever files of unfinished runs are among them.
"""

import base64
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import Annotated

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace
from sqlalchemy import Connection

from app.service.context import Context, find
from app.service.exporting.layout import VERSION, Line, Progress, Tombstone, to_json
from app.service.exporting.whole import exported, is_tracked
from app.service.ids import derived_id
from app.service.outcomes.settler import Settler
from app.service.records import Name, source_of
from app.store.log import decision_log, journal, loads
from app.store.setup import experiments, metrics
from app.store.setup.experiments import Experiment
from app.store.totals import usage
from gmcp_bandit.errors import ConflictError, InvalidInputError, UnavailableError
from gmcp_bandit.limits import CURSOR_DAYS

_PREFIX = "gmcp-cursor-1."
_ANEW = "export without it, and load that in place of the earlier files"


class Cursor(Struct, frozen=True, forbid_unknown_fields=True):
    """What the files so far hold. Users store it, by field name."""

    source: str
    run: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    # A digest of all that every row depends on.
    shape: str = ""
    loads: list[int] = []
    # The rows that may have been written as a first one, which says what holds for all; each with its digest.
    heads: dict[Name, str] = {}
    has_units: bool = False
    # While it has so many arms and these loads, `usage.erased` exceeds its running count by this.
    arms: int = 0
    uncounted: dict[int, int] = {}

    @property
    def text(self) -> str:
        return _PREFIX + base64.urlsafe_b64encode(msgspec.msgpack.encode(self)).decode()

    @classmethod
    def of(cls, text: str) -> "Cursor":
        with suppress(ValueError, msgspec.DecodeError):
            if text.startswith(_PREFIX):
                return msgspec.msgpack.decode(base64.urlsafe_b64decode(text[len(_PREFIX) :]), type=cls)
        raise InvalidInputError("invalid_cursor", f"cursor: is none that this release has written; {_ANEW}")


def since(context: Context, name: str, cursor: str | None) -> Generator[Line, None, None]:
    """First the cursor to keep until the rest is safely stored; and last, the one to keep from then on."""
    old = None if cursor is None else Cursor.of(cursor)
    with context.database.write() as connection:
        experiment = find(connection, name, lock=True)
        _check(connection, experiment, old)
        settler = Settler(connection, {experiment.id: experiment}, context.now())
        settler.catch_up()
        settler.write()
        new = Cursor(source_of(experiment.uid), journal.begin_run(connection, experiment, context.now()))
    with context.database.read() as connection:
        experiment = find(connection, name)
        _check(connection, experiment, old or new)
        shown = [load.id for load in loads.of(connection, experiment.id) if load.is_shown]
        arms = list(experiments.arm_names(connection, experiment.id))
        if old and (old.arms, old.loads) == (len(arms), shown):
            uncounted = old.uncounted
        else:
            counts = usage.erased(connection, experiment.id, arms)
            counts.subtract(usage.noted_erased(connection, experiment.id))
            uncounted = {key: count for key, count in counts.items() if count}
        new = replace(
            new, shape=_shape(connection, experiment), loads=shown, arms=len(arms), uncounted=uncounted
        )
        yield from _lines(connection, experiment, old or Cursor(new.source, new.run), new)


def _lines(connection: Connection, experiment: Experiment, old: Cursor, new: Cursor) -> Iterator[Line]:
    only, known = [], old.heads if old.shape == new.shape else {}
    if old.shape == new.shape:
        # A row only ever moves forward in the order, so the new first is an old one or one that has changed.
        ids, logged = set(known), decision_log.entries(connection, known, lean=True).values()
        if {row.id for row, _ in logged if row.experiment_id == experiment.id} != ids:
            found = (decision_log.earliest(connection, experiment.id, own) for own in {False, old.has_units})
            ids.update(filter(None, found))
        added = decision_log.ids_of_loads(set(new.loads).difference(old.loads))
        only = [journal.since(experiment.id, old.run), added, decision_log.ids_among(ids)]
        yield Progress(replace(old, heads=dict.fromkeys(ids, "")).text)
    else:
        yield Progress(Cursor(old.source, old.run).text)
    heads, has_units = {}, False
    entries = decision_log.in_learning_order(connection, experiment.id, only)
    gone = usage.noted_erased(connection, experiment.id)
    gone.update(new.uncounted)
    for record in exported(connection, experiment, entries, gone):
        id = record.decision_id or ""
        if record.options or record.unit_keys:
            heads[id], has_units = (
                derived_id(to_json(record).decode(), "head"),
                bool(has_units or record.unit),
            )
        if id not in heads or heads[id] != known.get(id):
            yield record
    yield from map(Tombstone, journal.erased_since(connection, experiment.id, old.run))
    yield Progress(replace(new, heads=heads, has_units=has_units).text)


def _check(connection: Connection, experiment: Experiment, cursor: Cursor | None) -> None:
    if cursor and cursor.source != source_of(experiment.uid):
        problem = "is another experiment's, or that of a deleted one with this name"
        raise ConflictError("foreign_cursor", f"cursor: {problem}; {_ANEW}")
    if cursor and not journal.has_run(connection, experiment.id, cursor.run):
        problem = f"is over {CURSOR_DAYS} days old, or newer than the backup that this store is from"
        raise ConflictError("cursor_expired", f"cursor: {problem}; {_ANEW}")
    # Its rows may not have their own ids yet.
    if any(load.state in ("tidying", "replaced") for load in loads.of(connection, experiment.id)):
        raise UnavailableError("import_running", "an import is just ending; export again shortly")


def _shape(connection: Connection, experiment: Experiment) -> str:
    views = metrics.views(connection, experiment, removed_too=True).values()
    measured = [
        (
            view.metric_name,
            view.since,
            view.spec.reward_aggregation,
            view.metric_name in experiment.spec.metrics,
        )
        for view in views
    ]
    return derived_id(repr((VERSION, measured, is_tracked(connection, experiment))), "shape")
