"""Reads JSON bodies, within limits."""

import asyncio
import json
import tempfile
import zlib
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import IO, Any, TypeVar

import msgspec
from pydantic import BaseModel
from starlette.requests import Request

from app.api.load import SMALL_BYTES, Ticket
from app.api.protocol import ARRIVED
from app.api.refusals import BODY
from app.api.responses import HttpError
from app.api.routing import charge
from app.service.admission import aside
from gmcp_bandit.errors import GmcpError
from gmcp_bandit.parsing import parse

MAX_BODY_BYTES = 16 << 20
MAX_IMPORT_BYTES = 64 << 30
_BODY_SECONDS, _PAUSE_SECONDS = 30, 300
_MOST_CONTAINERS = 1_500_000
_GZIP = 16 + zlib.MAX_WBITS
_Model = TypeVar("_Model", bound=BaseModel)
_decode = msgspec.json.Decoder().decode


async def read_json(request: Request, may_be_packed: bool = False) -> Any:
    is_packed = may_be_packed and _encoding(request) == "gzip"
    # RudderStack's library for Node calls what it has packed a form. No page can send that without asking.
    if not is_packed:
        _check_headers(request, "application/json", MAX_BODY_BYTES)
    elif int(request.scope["gmcp.headers"].get("content-length", 0)) > MAX_BODY_BYTES:
        raise _too_large(MAX_BODY_BYTES)
    ticket: Ticket = request.scope["gmcp.ticket"]
    ticket.hold(int(request.scope["gmcp.headers"].get("content-length", 0)))
    charge(request)
    body = request.scope[BODY] = bytearray()

    inflater = zlib.decompressobj(_GZIP) if is_packed else None

    def take(part: bytes) -> None:
        if inflater:
            part = _inflated(inflater, part, MAX_BODY_BYTES - len(body))
        ticket.hold(len(body) + len(part))
        charge(request)
        body.extend(part)

    try:
        receiving = _receive(request, MAX_BODY_BYTES, take)
        await (receiving if ARRIVED in request.scope else asyncio.wait_for(receiving, _BODY_SECONDS))
    except TimeoutError:
        raise _too_slow(f"did not arrive within {_BODY_SECONDS} s") from None
    except GmcpError:
        # The error's frames may be held for a while.
        body.clear()
        raise
    if inflater and not inflater.eof:
        raise _not_gzip()
    if ticket.is_large:
        await ticket.take_turn()
        # Parsing cannot be interrupted, and these take the longest.
        if body.count(b"[") + body.count(b"{") > _MOST_CONTAINERS:
            message = f"body: has over {_MOST_CONTAINERS:,} arrays and objects; send less at a time"
            raise HttpError(413, "body_too_large", message)
    return decode(body)


def is_heavy(request: Request) -> bool:
    """Whether the body that was read may take long to work on."""
    return bool(request.scope["gmcp.ticket"].size > SMALL_BYTES)


async def read_as(model: type[_Model], request: Request) -> _Model:
    body = await read_json(request)
    return await aside(parse, model, body) if is_heavy(request) else parse(model, body)


@asynccontextmanager
async def spooled(request: Request) -> AsyncIterator[IO[bytes]]:
    """JSON Lines, held on disk until all have come, so that a slow sender holds no lock."""
    _check_headers(request, "application/x-ndjson", MAX_IMPORT_BYTES)
    with tempfile.TemporaryFile() as file:
        try:
            async with asyncio.timeout(_PAUSE_SECONDS) as pause:

                def take(part: bytes) -> None:
                    file.write(part)
                    pause.reschedule(asyncio.get_running_loop().time() + _PAUSE_SECONDS)

                await _receive(request, MAX_IMPORT_BYTES, take)
            file.seek(0)
        except TimeoutError:
            raise _too_slow(f"stopped coming for {_PAUSE_SECONDS} s") from None
        except OSError:
            raise HttpError(
                503, "storage_full", "the server's temporary folder is full; free some space, then retry"
            ) from None
        yield file


def decode(body: bytes | bytearray) -> Any:
    try:
        try:
            return _decode(body)
        except (msgspec.DecodeError, UnicodeDecodeError):
            # The lenient parser lets NaN, giants and lone surrogates through to validation, which
            # can name the field, and in a batch refuse just the one item.
            return json.loads(body.decode("utf-8-sig"))
    except RecursionError:
        cause = "is nested too deeply; flatten it"
    except UnicodeDecodeError:
        cause = (
            "is gzip data; send it uncompressed"
            if body[:2] == b"\x1f\x8b"
            else "is not UTF-8; encode it as that"
        )
    except json.JSONDecodeError as error:
        cause = (
            f"is not JSON ({error.msg} at line {error.lineno}, column {error.colno}); send one JSON object"
        )
    except ValueError:
        cause = "holds a number with too many digits; shorten it"
    raise HttpError(400, "invalid_json", f"body: {cause}")


def _inflated(inflater: "zlib._Decompress", part: bytes, room: int) -> bytes:
    try:
        part = inflater.decompress(part, room + 1)
    except zlib.error:
        raise _not_gzip() from None
    if len(part) > room:
        raise _too_large(MAX_BODY_BYTES)
    if inflater.unused_data:
        raise _not_gzip()
    return part


def _not_gzip() -> HttpError:
    return HttpError(400, "invalid_json", "body: is not one gzip stream; pack it, or drop Content-Encoding")


def _encoding(request: Request) -> str:
    return str(request.scope["gmcp.headers"].get("content-encoding", "identity")).strip().lower()


def _check_headers(request: Request, media_type: str, limit: int) -> None:
    headers = request.scope["gmcp.headers"]
    # A page from another origin cannot send these types without asking first, and is never allowed.
    if headers.get("content-type", "").partition(";")[0].strip().lower() != media_type:
        raise HttpError(415, "unsupported_media_type", f"Content-Type: must be {media_type}; add that header")
    if _encoding(request) != "identity":
        raise HttpError(
            415,
            "unsupported_encoding",
            "Content-Encoding: bodies are not unpacked here; send it uncompressed",
        )
    if int(headers.get("content-length", 0)) > limit:
        raise _too_large(limit)


async def _receive(request: Request, limit: int, take: Callable[[bytes], object]) -> None:
    size, more = 0, True
    while more:
        message = await request.receive()
        if message["type"] != "http.request":
            raise HttpError(
                400, "incomplete_body", "body: the connection closed before it ended; send it again"
            )
        part, more = message.get("body", b""), message.get("more_body", False)
        if (size := size + len(part)) > limit:
            raise _too_large(limit)
        take(part)


def _too_slow(what: str) -> HttpError:
    return HttpError(408, "body_too_slow", f"body: {what}; send it at once")


def _too_large(limit: int) -> HttpError:
    return HttpError(413, "body_too_large", f"body: is over {limit >> 20:,} MiB; send less at a time")
