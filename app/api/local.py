"""The routes of the clients that decide in their own process."""

import asyncio
import re

from fastapi import Request, Response

from app.api.bodies import read_as
from app.api.responses import Json
from app.api.routing import caller_of, charge, described, new_router, service_of
from app.service.access.callers import ForbiddenError
from app.service.replies import UploadReceipt
from app.service.requests import Upload
from app.store.local.clients import Sighting

router = new_router("Local decisions")

# Who is asking; the age of its oldest unsent decision, or "closing"; and how many it has dropped.
_CLIENT = re.compile(r"([\w-]{1,64}) (\d{1,9}|closing) (\d{1,15})", re.ASCII)
# The gate calls this route with the request alone, so OpenAPI is told of its parameter here.
_SNAPSHOT = described("serve", settles=False)
_SNAPSHOT["openapi_extra"]["parameters"] = [
    {"name": "name", "in": "path", "required": True, "schema": {"type": "string"}}
]
_SNAPSHOT["responses"][304] = {"description": "It is the one with that ETag."}


@router.get("/experiments/{name}/snapshot", **_SNAPSHOT)
async def snapshot(request: Request) -> Response:
    """The policy as plain data. With its `ETag` as `If-None-Match`, 304 while it stands.

    With `?delta`, it lacks the `parts` of the snapshot that has that ETag. A change may take half a second
    to show, unless you send `Cache-Control: no-cache`.
    """
    headers, name, service = request.scope["gmcp.headers"], request.path_params["name"], service_of(request)
    if "origin" in headers or "sec-fetch-site" in headers:
        raise ForbiddenError("a snapshot holds the models and the units' key, and is given to no web page")
    known = headers.get("if-none-match", "").removeprefix("W/")
    reload = not known or "no-cache" in headers.get("cache-control", "")
    published = None if reload else service.snapshots.at_hand(name)
    published = published or await asyncio.to_thread(service.snapshots.publish, name, reload)
    now = service.context.now()
    if client := _CLIENT.fullmatch(headers.get("x-gmcp-client", "")):
        seen = (0.0, 0.0) if client[2] == "closing" else (now, float(client[2]))
        service.sightings.add(Sighting(published.served.experiment.id, client[1], *seen, int(client[3])))
    answer = {"ETag": published.etag, "Cache-Control": "no-store", "X-Server-Time": f"{now:.6f}"}
    if known == published.etag:
        return Response(status_code=304, headers=answer)
    since, is_packed = (
        known if "delta" in request.query_params else None,
        "gzip" in headers.get("accept-encoding", ""),
    )
    body = await asyncio.to_thread(service.snapshots.body, published, since, is_packed)
    return Response(body, 200, answer | ({"Content-Encoding": "gzip"} if is_packed else {}), Json.media_type)


@router.post("/experiments/{name}/decisions", **described("serve", UploadReceipt, Upload, settles=False))
async def upload(request: Request, name: str) -> Response:
    """Log a client's decisions and their feedback. A bad one spoils no other, and a retry counts once."""
    body = await read_as(Upload, request)
    charge(request, len(body.decisions))
    return Json(await service_of(request).uploader.upload(name, body, caller_of(request)))
