"""What every request passes through: its id, the origin check, the load limit, errors and counts."""

import logging
import re
import time
from collections.abc import Awaitable, Collection, Mapping

from fastapi import FastAPI, Request
from starlette.types import Message, Receive, Scope, Send

from app.api import refusals
from app.api.access import Access
from app.api.load import MAX_IN_FLIGHT, Load, Ticket
from app.api.origins import is_welcome
from app.api.protocol import answer_at_once
from app.api.responses import Json, refusal
from app.api.routing import Handler
from app.service.access.traffic import Traffic
from app.service.groups import overloaded
from app.service.ids import new_id
from gmcp_bandit.errors import GmcpError

_log = logging.getLogger("app.api")

_PLAIN_ID = re.compile(r"[\w.:=-]{1,128}", re.ASCII)
_PROBES = ("/healthz", "/readyz")
_SNAPSHOT = re.compile("/experiments/([^/]+)/snapshot")
_ALWAYS = [(b"x-content-type-options", b"nosniff")]


class Gate:
    def __init__(
        self,
        app: FastAPI,
        access: Access,
        traffic: Traffic,
        busy: Mapping[tuple[str, str], Handler],
        origins: Collection[str],
    ) -> None:
        """The `busy` routes, by method and path, skip FastAPI's layers, which cost more than a decision."""
        self._app, self._access, self._traffic, self._busy = app, access, traffic, busy
        self._load, self._origins = Load(), origins

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status, code = time.perf_counter(), 0, None
        headers = scope["gmcp.headers"] = {
            name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]
        }
        request_id = headers.get("x-request-id")
        if request_id is None or not _PLAIN_ID.fullmatch(request_id):
            request_id = new_id()

        def stamped(message: Message) -> "Awaitable[None]":
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], *_ALWAYS, (b"x-request-id", request_id.encode())]
            return send(message)

        scope["app"] = self._app
        ticket = scope["gmcp.ticket"] = Ticket(self._load)
        try:
            if scope["path"] not in _PROBES:
                self._access.check_origin(headers, is_welcome(scope, headers.get("origin"), self._origins))
                if self._load.requests > MAX_IN_FLIGHT:
                    raise overloaded()
            if handler := self._busy.get((scope["method"], scope["path"])) or self._poll(scope):
                answer = await handler(Request(scope, receive))
                stamp = (*_ALWAYS, (b"x-request-id", request_id.encode()))
                if (
                    isinstance(answer, Json)
                    and answer.status_code == 200
                    and answer_at_once(send, (*answer.raw_headers, *stamp), bytes(answer.body))
                ):
                    status = 200
                else:
                    await answer(scope, receive, stamped)
            else:
                await self._app(scope, receive, stamped)
        except Exception as error:
            if not isinstance(error, GmcpError):
                _log.exception("a request failed", extra={"fields": {"request_id": request_id}})
                error = GmcpError(
                    "internal_error", "the server failed; its log has the details under this X-Request-ID"
                )
            code = error.code
            if not status:
                await refusals.count_whole(scope, receive, error)
                await refusal(error, path=scope["path"])(scope, receive, stamped)
        finally:
            ticket.close()
            # The route's pattern, never the path: labels stay few, and ids stay out of the log.
            route, seconds = scope.get("gmcp.route", "other"), time.perf_counter() - started
            self._traffic.count(route, status or 499, seconds)
            routine = status < 400 and (
                scope["method"] == "GET"
                or route.startswith(
                    ("/decide", "/feedback", "/ofrep", "/r/", "/v1/", "/experiments/{name}/decisions")
                )
            )
            if _log.isEnabledFor(level := logging.DEBUG if routine else logging.INFO):
                fields = {
                    "request_id": request_id,
                    "method": scope["method"],
                    "route": route,
                    "status": status,
                    "code": code,
                }
                _log.log(level, "request", extra={"fields": {**fields, "ms": round(seconds * 1000, 1)}})

    def _poll(self, scope: Scope) -> Handler | None:
        if scope["method"] != "GET" or not (found := _SNAPSHOT.fullmatch(scope["path"])):
            return None
        scope["path_params"] = {"name": found[1]}
        return self._busy["GET", "/experiments/{name}/snapshot"]
