"""The routes that an ad server or a clinical app calls."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from fastapi import Request, Response
from pydantic import BaseModel

from app.api import schemas
from app.api.bodies import read_json
from app.api.responses import Json, envelope, status_of
from app.api.routing import described, new_router, service_of
from app.service.context import unknown_decision
from app.service.reports import Decision, Receipt
from app.service.requests import Batch, DecideRequest, FeedbackRequest
from gmcp_bandit.errors import GmcpError, UnavailableError
from gmcp_bandit.limits import text_problem
from gmcp_bandit.parsing import parse

router = new_router("Serving")
_Model = TypeVar("_Model", bound=BaseModel)

_NAMED = {"covariates": {"query": "shoes", "age": 31}}
_DECIDE = {
    "Named covariates": _NAMED,
    "Safe to retry, and explained": {**_NAMED, "decision_id": "req-17", "explain": True},
    "Two slots among the request's own candidates": {
        **_NAMED,
        "arms": ["story-9", {"name": "story-17", "features": {"topic": "sport"}, "value": 2}],
        "slots": 2,
    },
}
_REWARD = {"decision_id": "req-17", "reward": 1}
_FEEDBACK = {
    "A decision's reward": _REWARD,
    "A person chose another arm": {**_REWARD, "arm": "b", "override": True},
    "A correction": {**_REWARD, "reward": 0, "correct": True},
    "An observation made elsewhere": {**_NAMED, "arm": "a", "reward": 1},
}


@router.post("/decide", **described("serve", Decision, DecideRequest, _DECIDE))
async def decide(request: Request) -> Response:
    """Choose an arm. The answer follows the commit of the decision."""
    [result] = await service_of(request).decider.decide([parse(DecideRequest, await read_json(request))])
    if isinstance(result, GmcpError):
        raise _fresh(result)
    return Json(result)


@router.post("/feedback", **described("serve", Receipt, FeedbackRequest, _FEEDBACK))
async def feedback(request: Request) -> Response:
    """Record a reward. The answer follows its commit."""
    [result] = await service_of(request).recorder.record([parse(FeedbackRequest, await read_json(request))])
    if isinstance(result, GmcpError):
        raise _fresh(result)
    return Json(result)


@router.post("/decisions/{id:text}/shown", **described("serve", Receipt))
async def shown(request: Request, id: str) -> Response:
    """Say that a deferred decision's arm was shown. From now on it counts, and its window opens."""
    result = unknown_decision(id) if text_problem(id) else await service_of(request).recorder.show(id)
    if isinstance(result, GmcpError):
        raise _fresh(result)
    return Json(result)


@router.post(
    "/decide/batch",
    **described(
        "serve", schemas.Decisions, schemas.DecideBatch, {"Two users": {"requests": [_NAMED, _NAMED]}}
    ),
)
async def decide_batch(request: Request) -> Response:
    """Decide for each request, in order. A bad one gets its own error and spoils no other."""
    requests = list(_items(DecideRequest, await read_json(request)))
    return _results(await service_of(request).decider.decide(requests))


@router.post(
    "/feedback/batch",
    **described("serve", schemas.Receipts, schemas.FeedbackBatch, {"One reward": {"requests": [_REWARD]}}),
)
async def feedback_batch(request: Request) -> Response:
    """Record each reward, in order. A bad one gets its own error and spoils no other."""
    results = await service_of(request).recorder.record(
        list(_items(FeedbackRequest, await read_json(request)))
    )
    return _results(results)


def _items(model: type[_Model], body: Any) -> Iterator[_Model | GmcpError]:
    for item in parse(Batch, body).requests:
        try:
            yield parse(model, item)
        except GmcpError as error:
            yield error


def _results(results: Sequence[Decision | Receipt | GmcpError]) -> Response:
    if (
        results
        and isinstance(first := results[0], UnavailableError)
        and all(result is first for result in results)
    ):
        raise _fresh(first)
    shown = [envelope(r) | {"status": status_of(r)} if isinstance(r, GmcpError) else r for r in results]
    return Json({"results": shown})


def _fresh(error: GmcpError) -> GmcpError:
    # A whole group can share one error, whose traceback would grow with every request that raised it.
    return error.with_traceback(None)
