"""Finds the experiment that a refused request was meant for, even if its body is invalid or was not read."""

import asyncio
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

from starlette.types import Receive, Scope

from app.api.responses import status_of
from app.service.access.refusals import Refusals, Route
from app.service.requests import DEFAULT_EXPERIMENT, MAX_BATCH
from gmcp_bandit.errors import GmcpError

# In a request's scope: as much of its body as was read.
BODY = "gmcp.body"
_ROUTES: dict[str, Route] = {
    path: route for route in ("decide", "feedback") for path in (f"/{route}", f"/{route}/batch")
}
_FLAG = "/ofrep/v1/evaluate/flags/"
_NAMED = re.compile(rb'"experiment"\s{0,8}:\s{0,8}("(?:[^"\\]|\\.){1,1200}")')
_MOST_SEARCHED_BYTES = 256 << 10
# Many clients send the body in a packet of its own.
_BODY_SECONDS = 0.05


def count(scope: Scope, results: Iterable[tuple[str | None, object]]) -> None:
    """Each with the name of its experiment."""
    refusals: Refusals = scope["app"].state.service.refusals
    route = _ROUTES.get(scope["path"], "decide")
    for experiment, result in results:
        error = result if isinstance(result, GmcpError) else None
        status = status_of(error) if error else 200
        # The server's own failures have their alert, and rewards that are late or second their counts.
        if experiment and status < 500 and (route, status) != ("feedback", 409):
            refusals.count(route, experiment, error.code if error else None)


def experiment_of(item: object) -> str | None:
    """Of a batch's item, which may be invalid. A decision's id stands for an experiment only in feedback."""
    if not isinstance(item, dict):
        return None
    name = item.get("experiment", None if "decision_id" in item and "reward" in item else DEFAULT_EXPERIMENT)
    return name if isinstance(name, str) else None


async def count_whole(scope: Scope, receive: Receive, error: GmcpError) -> None:
    """Before the refusal is sent, after which the body is gone."""
    if scope["method"] != "POST" or status_of(error) >= 500:
        return
    if scope["path"].startswith(_FLAG):
        count(scope, [(scope["path"].removeprefix(_FLAG), error)])
    elif route := _ROUTES.get(scope["path"]):
        body = scope.get(BODY)
        # To receive would ask such a caller to send the body.
        if body is None and "expect" not in scope["gmcp.headers"]:
            with suppress(TimeoutError):
                body = (await asyncio.wait_for(receive(), _BODY_SECONDS)).get("body")
        count(scope, ((name, error) for name in _experiments_in(body or b"", route)))


def _experiments_in(body: bytes, route: Route) -> Iterator[str]:
    named = list(islice(_NAMED.finditer(body, 0, _MOST_SEARCHED_BYTES), MAX_BATCH))
    for match in named:
        with suppress(ValueError):
            yield json.loads(match[1])
    if (
        not named
        and 0 < len(body) <= _MOST_SEARCHED_BYTES
        and (route == "decide" or b'"decision_id"' not in body)
    ):
        yield DEFAULT_EXPERIMENT
