"""The routes that stream an experiment's log."""

import asyncio
import time
from collections.abc import AsyncIterator, Generator
from concurrent.futures import ThreadPoolExecutor

from fastapi import Request, Response
from starlette.types import Receive, Scope, Send

from app.api.admin import ExperimentName
from app.api.bodies import read_as
from app.api.responses import JsonPieces
from app.api.routing import answering, described, new_router, service_of
from app.service.exporting import increments, whole
from app.service.exporting.layout import Line, to_json, to_row
from app.service.groups import overloaded
from app.service.requests import ExportRequest

router = new_router("Managing")

# Each holds a connection to the database for as long as its caller reads.
_MOST_AT_ONCE = 4
_PIECE_BYTES, _PIECE_SECONDS = 1 << 18, 0.02


class _Lines(JsonPieces):
    media_type = "application/x-ndjson"
    running = 0

    def __init__(self, lines: Generator[Line, None, None]) -> None:
        super().__init__(self._pieces())
        self._lines, self._first = lines, b""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if _Lines.running >= _MOST_AT_ONCE:
            raise overloaded()
        _Lines.running += 1
        # Its own, so that the closing waits for a piece that a caller's leaving has cut short.
        self._thread = ThreadPoolExecutor(1, "export")
        try:
            # A refusal comes before the status is sent.
            self._first = await self._next()
            await super().__call__(scope, receive, send)
        finally:
            _Lines.running -= 1
            self._thread.submit(self._lines.close)
            self._thread.shutdown(wait=False)

    async def _pieces(self) -> AsyncIterator[bytes]:
        piece = self._first
        while piece:
            yield piece
            piece = await self._next()

    async def _next(self) -> bytes:
        return await asyncio.wrap_future(self._thread.submit(self._piece))

    def _piece(self) -> bytes:
        piece, until = bytearray(), time.monotonic() + _PIECE_SECONDS
        for line in self._lines:
            piece += to_json(to_row(line)) + b"\n"
            if len(piece) > _PIECE_BYTES or time.monotonic() > until:
                break
        return bytes(piece)


_PATH = "/experiments/{name}/export"
_WHOLE = answering(_Lines.media_type, described("admin"))
_CHANGED = answering(_Lines.media_type, described("admin", None, ExportRequest, {"The first run": {}}))


@router.get(_PATH, **_WHOLE)
async def export_whole(request: Request, name: ExperimentName) -> Response:
    """The whole log as of one moment, in the export format."""
    return _Lines(whole.records(service_of(request).context, name))


@router.post(_PATH, **_CHANGED)
async def export_changes(request: Request, name: ExperimentName) -> Response:
    """What was added or changed since the `cursor`, and then a tombstone for each decision that was erased.

    The first and the last line have only a `cursor`. Keep the first at once, and the last after the rest.
    """
    body = await read_as(ExportRequest, request)
    return _Lines(increments.since(service_of(request).context, name, body.cursor))
