"""JSON answers, and the one format for errors."""

import asyncio
import math
from collections.abc import Mapping
from typing import Any

import msgspec
from starlette.responses import Response, StreamingResponse
from starlette.types import Send

from app.service.access.callers import ForbiddenError, OverRateError, RateError
from app.service.experiments.management import OutdatedError
from gmcp_bandit.errors import ConflictError, GmcpError, InvalidInputError, NotFoundError, UnavailableError

_STATUSES = {
    ForbiddenError: 403,
    OutdatedError: 412,
    OverRateError: 413,
    RateError: 429,
    InvalidInputError: 422,
    NotFoundError: 404,
    ConflictError: 409,
    UnavailableError: 503,
}
_JSON = (b"content-type", b"application/json")
encode = msgspec.json.Encoder(
    enc_hook=lambda report: msgspec.Raw(report.model_dump_json(by_alias=True))
).encode


class HttpError(GmcpError):
    """A refusal that only HTTP knows of."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(code, message)
        self.status = status


class Json(Response):
    media_type = "application/json"

    def __init__(
        self, content: Any, status_code: int = 200, headers: Mapping[str, str] | None = None
    ) -> None:
        self.body, self.status_code, self.background = encode(content), status_code, None
        if headers:
            self.init_headers(headers)
        else:
            self.raw_headers = [(b"content-length", b"%d" % len(self.body)), _JSON]


class JsonPieces(StreamingResponse):
    """A caller that stops reading is cut off, or its request would hold its share of the load for ever."""

    media_type = Json.media_type
    seconds = 30.0

    async def stream_response(self, send: Send) -> None:
        try:
            await super().stream_response(lambda message: asyncio.wait_for(send(message), self.seconds))
        except TimeoutError:
            raise HttpError(408, "answer_not_read", "the caller stopped reading the answer") from None


def status_of(error: GmcpError) -> int:
    if isinstance(error, HttpError):
        return error.status
    return next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 500)


def envelope(error: GmcpError) -> dict[str, Any]:
    return {"error": {"code": error.code, "message": error.message}}


def refusal(error: GmcpError, headers: Mapping[str, str] | None = None, path: str = "") -> Json:
    """On the `path` of a tracking library, the code and the message also stand where that looks for them."""
    status = status_of(error)
    wait = {"Retry-After": str(math.ceil(error.seconds) if isinstance(error, RateError) else 1)}
    extra = {503: wait, 429: wait, 401: {"WWW-Authenticate": "Bearer"}}
    body = envelope(error)
    body |= body["error"] if path.startswith("/v1/") else {}
    return Json(body, status, {**extra.get(status, {}), **(headers or {})})
