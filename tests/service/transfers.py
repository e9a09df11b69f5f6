"""Exports and imports on the real databases, without a process for each."""

import io
import uuid

import msgspec

from app.service.exporting import whole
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
