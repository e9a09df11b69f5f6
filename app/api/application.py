"""Puts the routes together."""

import json
from collections.abc import Collection
from importlib.metadata import version
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from pydantic.json_schema import models_json_schema
from starlette.exceptions import HTTPException
from starlette.routing import Match
from starlette.types import ASGIApp

from app.api import admin, dashboard, docs, exports, keys, local, ofrep, reading, schemas, serving, tracking
from app.api.access import Access
from app.api.gate import Gate
from app.api.origins import with_cors
from app.api.responses import HttpError, refusal
from app.api.routing import GuardedRoute
from app.service.access.keys import KeyRequest
from app.service.requests import (
    ArmChanges,
    ConcludeRequest,
    ExportRequest,
    OptionChanges,
    PinRequest,
    PreviewRequest,
    Upload,
)
from app.service.service import Service
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.options import ArmOptions, Spec

_BODIES = (
    Spec,
    ArmOptions,
    ArmChanges,
    ConcludeRequest,
    ExportRequest,
    PinRequest,
    PreviewRequest,
    OptionChanges,
    schemas.DecideBatch,
    schemas.FeedbackBatch,
    KeyRequest,
    ofrep.Evaluation,
    tracking.Messages,
    Upload,
)


def create_app(service: Service, access: Access, origins: Collection[str]) -> ASGIApp:
    app = FastAPIOffline(
        title="gmcp-bandit",
        version=version("gmcp-bandit"),
        summary="Post covariates to /decide and get an arm; post the reward to /feedback.",
        lifespan=lambda _: service.running(),
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        exception_handlers={
            Exception: _left_to_the_gate,
            HTTPException: _no_such_route,
            RequestValidationError: _bad_parameter,
        },
    )
    app.state.service, app.state.access = service, access
    for module in (serving, tracking, local, ofrep, reading, admin, exports, keys, dashboard, docs):
        app.router.routes += module.router.routes
    _describe_bodies(app.openapi())
    busy = {
        (method, route.path): route.guard(route.endpoint)
        for route in (*serving.router.routes, *tracking.router.routes, *local.router.routes)
        if isinstance(route, GuardedRoute)
        and (not route.param_convertors or route.endpoint is local.snapshot)
        for method in route.methods or ()
    }
    return with_cors(Gate(app, access, service.traffic, busy, origins), origins)


def _describe_bodies(document: dict[str, Any]) -> None:
    _, bodies = models_json_schema(
        [(body, "validation") for body in _BODIES], ref_template="#/components/schemas/{model}"
    )
    # Generators of clients take a field with a default for one that must be sent.
    for field in (
        field for body in bodies["$defs"].values() for field in body.get("properties", {}).values()
    ):
        if (default := field.pop("default", None)) not in (None, {}):
            field["description"] = f"{field.get('description', '')} Default: {json.dumps(default)}.".strip()
    document["components"]["schemas"] |= bodies["$defs"]
    document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}


async def _left_to_the_gate(request: Request, error: Exception) -> Response:
    """Starlette would otherwise answer in its own words before the gate can."""
    raise error


async def _no_such_route(request: Request, error: HTTPException) -> Response:
    path = request.scope["path"]
    if error.status_code != 405:
        message = "path: there is no such route; /docs lists them"
        return refusal(HttpError(error.status_code, "not_found", message), path=path)
    near = [route for route in request.app.routes if route.matches(request.scope)[0] is Match.PARTIAL]
    allowed = ", ".join(sorted({method for route in near for method in route.methods})) or "GET"
    return refusal(
        HttpError(405, "method_not_allowed", f"method: this route takes {allowed}"), {"Allow": allowed}, path
    )


async def _bad_parameter(request: Request, error: RequestValidationError) -> Response:
    first = error.errors()[0]
    return refusal(InvalidInputError("invalid_request", f"{first['loc'][-1]}: {first['msg'].lower()}"))
