"""Exports and imports on the real databases, without a process for each."""

import io
import uuid

import msgspec

from app.service.exporting import increments, whole
from app.service.exporting.layout import Progress, to_json, to_row
from app.service.importing import loading
from app.service.importing.stream import Header, Line
from app.service.records import Record


def export(context, name):
    return list(whole.records(context, name))


def load(context, name, records, dry_run=False, progress=lambda rows: None, **flags):
    options = records[0].options or {"arms": ["a", "b"]}
    header = Header([uuid.uuid4().hex], len(records), options, [], restores=bool(records[0].options), **flags)
    lines = msgspec.json.Encoder().encode_lines([Line(*pair) for pair in enumerate(records)])
    return loading.load(context, name, header, io.BytesIO(lines), dry_run, progress)


def table(units):
    return [Record(arm="ab"[k % 2], reward=k % 3, covariates={}, unit=unit) for k, unit in enumerate(units)]


def replay(held, rows):
    """What a warehouse does with the rows of an incremental export."""
    for row in rows:
        if row.get("erased"):
            held.pop(row["decision_id"], None)
        else:
            held[row["decision_id"]] = {name: own for name, own in row.items() if name != "erased"}
    return held


def as_rows(lines):
    return [msgspec.json.decode(to_json(to_row(line))) for line in lines if not isinstance(line, Progress)]


class Warehouse:
    def __init__(self, name):
        self.name, self.cursor, self.held = name, None, {}

    def sync(self, context, killed=None):
        """A run is `killed` "before its file", or "after its file". Returns its rows."""
        first, *lines, last = increments.since(context, self.name, self.cursor)
        self.cursor = (first if killed else last).cursor
        replay(self.held, [] if killed == "before its file" else as_rows(lines))
        return as_rows(lines)

    def check(self, context):
        rows = self.sync(context)
        assert self.held == replay({}, as_rows(export(context, self.name)))
        return rows
