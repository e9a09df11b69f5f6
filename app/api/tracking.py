"""The Segment tracking API, which RudderStack's libraries speak too."""

from base64 import b64decode
from typing import Any

from fastapi import Request, Response
from pydantic import BaseModel, ConfigDict, Field

from app.api.bodies import read_json
from app.api.responses import HttpError, Json
from app.api.routing import admit, caller_of, described, new_router, service_of
from app.service.access.callers import Caller
from app.service.events.messages import MAX_EVENTS
from app.service.events.reports import EventReceipt
from gmcp_bandit.errors import InvalidInputError

router = new_router("Events")
_UNKNOWN_YET = Caller(None, [])
_ORDER = {"event": "Order Completed", "userId": "c-4711", "properties": {"total": 12.5}, "messageId": "m-1"}
_LOGIN = {"anonymousId": "cookie-17", "userId": "c-4711"}
_SINGLE = {
    "track": ("Give an event to every experiment that names it.", _ORDER),
    "identify": ("With both ids, make them one unit.", _LOGIN),
    "alias": ("Make two ids one unit.", {"previousId": "cookie-17", "userId": "c-4711"}),
} | dict.fromkeys(("page", "screen", "group"), ("Accepted and ignored.", _LOGIN))


class Message(BaseModel):
    """As the libraries send it. One that cannot be used is counted, and not refused."""

    model_config = ConfigDict(extra="allow")

    type: str | None = Field(None, description="In a batch: track, identify or alias.")
    event: str | None = None
    properties: dict[str, Any] | None = None
    userId: str | int | None = None
    anonymousId: str | int | None = None
    previousId: str | int | None = None
    messageId: str | None = None
    timestamp: str | None = None


class Messages(BaseModel):
    model_config = ConfigDict(extra="allow")

    batch: list[Message] = Field(max_length=MAX_EVENTS)
    sentAt: str | None = None
    writeKey: str | None = Field(None, description="In place of the header Authorization.")


def _described(body: type[BaseModel], example: object) -> dict[str, Any]:
    arguments = described("serve", EventReceipt, body, {"An example": example})
    arguments["openapi_extra"]["x-key-in-body"] = True
    return arguments


@router.post("/v1/batch", **_described(Messages, {"batch": [{"type": "track", **_ORDER}]}))
async def track_batch(request: Request) -> Response:
    """Take events and merges. A bad one spoils no other, and the answer follows their commit."""
    return await _take(request, None)


def _add_single(kind: str, description: str, example: object) -> None:
    async def take_one(request: Request) -> Response:
        return await _take(request, kind)

    router.post(f"/v1/{kind}", name=kind, description=description, **_described(Message, example))(take_one)


for _kind, _about in _SINGLE.items():
    _add_single(_kind, *_about)


async def _take(request: Request, kind: str | None) -> Response:
    service, headers = service_of(request), request.scope["gmcp.headers"]
    received_at, request.scope["gmcp.caller"] = service.context.now(), _UNKNOWN_YET
    has_body = "transfer-encoding" in headers or headers.get("content-length", "0") != "0"
    if in_header := "authorization" in headers or "x-api-key" in headers or not has_body:
        await admit(request, "serve", _user_name(headers.get("authorization", "")))
    body = await read_json(request, may_be_packed=True)
    if not in_header:
        key = body.get("writeKey") if isinstance(body, dict) else None
        await admit(request, "serve", key if isinstance(key, str) and key.isascii() else "")
    messages = None if not isinstance(body, dict) else [body | {"type": kind}] if kind else body.get("batch")
    if not isinstance(messages, list):
        form = "an object" if kind else 'an object with a list of messages, as in {"batch": []}'
        raise InvalidInputError("invalid_request", f"body: must be {form}")
    if len(messages) > MAX_EVENTS:
        raise HttpError(
            413, "body_too_large", f"batch: has over {MAX_EVENTS:,} messages; send fewer at a time"
        )
    size = request.scope["gmcp.ticket"].size
    return Json(await service.tracker.track(body, messages, caller_of(request), received_at, size))


def _user_name(authorization: str) -> str | None:
    """Of Basic authentication, whose password is empty. A key may hold a colon itself."""
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() != "basic":
        return None
    try:
        text = b64decode(credentials).decode("ascii")
    except ValueError:
        return ""
    return text.rpartition(":")[0] or text
