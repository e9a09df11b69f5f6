"""The routes that manage keys."""

import asyncio

from fastapi import Request, Response

from app.api.bodies import read_as
from app.api.responses import Json
from app.api.routing import caller_of, described, new_router, service_of
from app.service.access import keys
from gmcp_bandit.errors import ConflictError

router = new_router("Keys")

_EXAMPLES = {"For a web page": {"name": "shop-page", "role": "decide", "experiments": ["shop-*"]}}


@router.post("/keys", status_code=201, **described("admin", keys.NewKey, keys.KeyRequest, _EXAMPLES))
async def create_key(request: Request) -> Response:
    """Make a key. It is shown only this once."""
    service, wanted = service_of(request), await read_as(keys.KeyRequest, request)
    if not request.app.state.access.has_keys and (wanted.role != "admin" or wanted.experiments):
        raise ConflictError(
            "admin_key_first",
            "role: with its first key the server needs one for everything; "
            "first make an admin key for all experiments",
        )
    made = await asyncio.to_thread(keys.create, service.context, wanted, caller_of(request))
    await service.keyring.refresh()
    return Json(made, 201, {"Cache-Control": "no-store"})


@router.get("/keys", **described("admin", keys.KeyList))
def list_keys(request: Request) -> Response:
    """The stored keys, oldest first. Those of GMCP_API_KEYS are not among them."""
    return Json(keys.every(service_of(request).context, caller_of(request)))


@router.delete("/keys/{name}", status_code=204, **described("admin"))
async def revoke_key(request: Request, name: str) -> Response:
    """Revoke a key: here at once, and in every other process within seconds."""
    service = service_of(request)
    await asyncio.to_thread(keys.revoke, service.context, name, caller_of(request))
    await service.keyring.refresh()
    return Response(status_code=204)
