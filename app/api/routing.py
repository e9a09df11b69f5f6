"""How a route states its role and its body."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel
from starlette.convertors import PathConvertor, register_url_convertor

from app.api.schemas import Error
from app.service.access.callers import Caller, ForbiddenError
from app.service.outcomes.windows import settle_queue
from app.service.service import Service
from app.store.setup.keys import Role

_BYTES_PER_DECISION = 16 << 10
Handler = Callable[[Request], Coroutine[Any, Any, Response]]


class _AnyText(PathConvertor):
    # Starlette's own stops short of a final newline, and would take the id "a\n" for "a".
    regex = r"[\s\S]+"


register_url_convertor("text", _AnyText())


class GuardedRoute(APIRoute):
    """Checks the route's role, and its experiment, before anything else. One without a role is for admins.

    A route under an experiment then finds every acknowledged reward of it settled, unless it needs none.
    """

    def get_route_handler(self) -> Handler:
        return self.guard(super().get_route_handler())

    def guard(self, handler: Handler) -> Handler:
        extra = self.openapi_extra or {}
        role = None if extra.get("x-key-in-body") else extra.get("x-role", "admin")
        names_experiment = self.path_format.startswith("/experiments/{name}")

        async def guarded(request: Request) -> Response:
            request.scope["gmcp.route"] = self.path_format
            if role is not None:
                await admit(request, role)
                if names_experiment:
                    caller_of(request).check_sees(name := request.path_params["name"])
                    if extra.get("x-settles", True):
                        await asyncio.to_thread(_catch_up, service_of(request), name)
            return await handler(request)

        return guarded


async def admit(request: Request, role: Role, key: str | None = None) -> None:
    """By that `key`, or else the headers'. A route whose key may be in its body calls this itself."""
    access = request.app.state.access
    caller = request.scope["gmcp.caller"] = await access.identify(request.scope["gmcp.headers"], key)
    if not caller.has(role):
        raise ForbiddenError(f"Authorization: this key may not use this route; use one with the role {role}")
    charge(request)


def _catch_up(service: Service, name: str) -> None:
    settle_queue(service.context, name)
    service.tracker.seen.save()


def new_router(tag: str) -> APIRouter:
    return APIRouter(route_class=GuardedRoute, tags=[tag])


def service_of(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


def caller_of(request: Request) -> Caller:
    caller: Caller = request.scope["gmcp.caller"]
    return caller


def charge(request: Request, decisions: int = 1, copies: int = 1) -> None:
    """A key with a rate pays for so many decisions in all and for the body so far, or is refused.

    `copies` of the body may be logged.
    """
    if allowance := caller_of(request).allowance:
        ticket = request.scope["gmcp.ticket"]
        if (cost := decisions + copies * (ticket.size // _BYTES_PER_DECISION)) > ticket.paid:
            allowance.pay(cost, ticket.paid)
            ticket.paid = cost


def described(
    role: Role | None,
    answer: type | None = None,
    body: type[BaseModel] | None = None,
    examples: dict[str, Any] | None = None,
    settles: bool = True,
) -> dict[str, Any]:
    """A route decorator's arguments. Routes read their own bodies, so OpenAPI is told of them here."""
    extra: dict[str, Any] = {"x-role": role} if settles else {"x-role": role, "x-settles": False}
    if role is not None:
        extra["security"] = [{"key": []}]
    if body is not None:
        shown = {name: {"summary": name, "value": value} for name, value in (examples or {}).items()}
        content = {"schema": {"$ref": f"#/components/schemas/{body.__name__}"}, "examples": shown}
        extra["requestBody"] = {"required": True, "content": {"application/json": content}}
    errors = {
        "4XX": {"model": Error, "description": "Refused; nothing was stored."},
        "503": {"model": Error, "description": "Not acknowledged; retry after Retry-After seconds."},
    }
    return {"openapi_extra": extra, "responses": errors, "response_model": answer}


def answering(media_type: str, route: dict[str, Any]) -> dict[str, Any]:
    """For a `described` route whose answer is no JSON. Its errors still are."""
    answer = {"description": "Successful Response", "content": {media_type: {}}}
    return route | {"response_class": Response, "responses": route["responses"] | {"200": answer}}
