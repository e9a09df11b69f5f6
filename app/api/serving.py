"""The routes that an ad server or a clinical app calls."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from typing import Any, TypeVar

from fastapi import Request, Response
from pydantic import BaseModel

from app.api import refusals, schemas
from app.api.bodies import is_heavy, read_as, read_json
from app.api.responses import Json, JsonPieces, encode, envelope, status_of
from app.api.routing import caller_of, charge, described, new_router, service_of
from app.service.access.callers import Caller
from app.service.admission import aside
from app.service.context import unknown_decision
from app.service.replies import Decision, Receipt
from app.service.requests import Batch, DecideRequest, FeedbackRequest
from gmcp_bandit.errors import GmcpError, UnavailableError
from gmcp_bandit.limits import text_problem
from gmcp_bandit.parsing import parse

router = new_router("Serving")
_Model = TypeVar("_Model", bound=BaseModel)
_Results = Sequence[Decision | Receipt | GmcpError]
_FEW_SLOTS = 10

_NAMED = {"covariates": {"query": "shoes", "age": 31}}
_DECIDE = {
    "Named covariates": _NAMED,
    "Someone who may come back": {**_NAMED, "unit": "customer-4711"},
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
    "A unit's reward": {"unit": "customer-4711", "reward": 1, "reward_id": "order-93"},
    "A person chose another arm": {**_REWARD, "arm": "b", "override": True},
    "A correction": {**_REWARD, "reward": 0, "correct": True},
    "An observation made elsewhere": {**_NAMED, "arm": "a", "reward": 1},
    "A fallback's notice": {"decision_id": "fallback-18", "fallback": {**_NAMED, "arm": "a"}},
}


@router.post("/decide", **described("decide", Decision, DecideRequest, _DECIDE))
async def decide(request: Request) -> Response:
    """Choose an arm. The answer follows the commit of the decision."""
    body = await read_as(DecideRequest, request)
    heavy = body.explain or (body.slots or 0) > _FEW_SLOTS or is_heavy(request)
    charge(request, body.slots or 1)
    [result] = await service_of(request).decider.decide([body], heavy, caller_of(request))
    if isinstance(result, GmcpError):
        raise _fresh(result)
    refusals.count(request.scope, [(body.experiment, result)])
    return _timed(request, Json(result))


@router.post("/feedback", **described("serve", Receipt, FeedbackRequest, _FEEDBACK))
async def feedback(request: Request) -> Response:
    """Record a reward. The answer follows its commit."""
    body = await read_as(FeedbackRequest, request)
    [result] = await service_of(request).recorder.record([body], is_heavy(request), caller_of(request))
    if isinstance(result, GmcpError):
        raise _fresh(result)
    return Json(result)


@router.post("/decisions/{id:text}/shown", **described("serve", Receipt))
async def shown(request: Request, id: str) -> Response:
    """Say that a deferred decision's arm was shown. From now on it counts, and its window opens."""
    [result] = (
        [unknown_decision(id)]
        if text_problem(id)
        else await service_of(request).recorder.show([id], caller_of(request))
    )
    if isinstance(result, GmcpError):
        raise _fresh(result)
    return Json(result)


@router.post("/r/{token}", **described(None, Receipt))
async def follow_link(request: Request, token: str) -> Response:
    """Record the reward that a decision's link stands for, once. It needs no key, and takes any body."""
    result = await service_of(request).recorder.follow(token)
    if isinstance(result, GmcpError):
        raise _fresh(result)
    return Json(result)


@router.post(
    "/decide/batch",
    **described(
        "decide", schemas.Decisions, schemas.DecideBatch, {"Two users": {"requests": [_NAMED, _NAMED]}}
    ),
)
async def decide_batch(request: Request) -> Response:
    """Decide for each request, in order. A bad one gets its own error and spoils no other."""
    return await _in_pieces(DecideRequest, request, service_of(request).decider.decide)


@router.post(
    "/feedback/batch",
    **described("serve", schemas.Receipts, schemas.FeedbackBatch, {"One reward": {"requests": [_REWARD]}}),
)
async def feedback_batch(request: Request) -> Response:
    """Record each reward, in order. A bad one gets its own error and spoils no other."""
    return _timed(request, await _in_pieces(FeedbackRequest, request, service_of(request).recorder.record))


def _timed(request: Request, answer: Response) -> Response:
    """Lets a caller date its rewards by our clock. `Date` is too coarse to order them among decisions."""
    answer.raw_headers.append((b"x-server-time", b"%.6f" % service_of(request).context.now()))
    return answer


async def _in_pieces(
    model: type[_Model],
    request: Request,
    work: Callable[[Sequence[_Model | GmcpError], bool, Caller], Awaitable[_Results]],
) -> Response:
    """Other callers get their turn between pieces, and each piece's results leave once committed."""
    items: list[_Model | GmcpError] = await aside(list, _items(model, body := await read_json(request)))
    names = [refusals.experiment_of(item) for item in body["requests"]]
    del body
    charge(request, sum(getattr(item, "slots", None) or 1 for item in items))
    first = await work(items, True, caller := caller_of(request))
    if outage := _outage(first):
        raise _fresh(outage)
    refusals.count(request.scope, zip(names, first, strict=False))
    if len(first) == len(items):
        return Json({"results": _shown(first)})

    async def pieces() -> AsyncIterator[bytes]:
        yield b'{"results":' + encode(_shown(first))[:-1]
        done, outage = len(first), None
        while done < len(items):
            try:
                results = [outage] * (len(items) - done) if outage else await work(items[done:], True, caller)
            except UnavailableError as error:
                results = [error]
            refusals.count(request.scope, zip(names[done:], results, strict=False))
            done, outage = done + len(results), _outage(results)
            yield b"," + encode(_shown(results))[1:-1]
        yield b"]}"

    return JsonPieces(pieces())


def _items(model: type[_Model], body: Any) -> Iterator[_Model | GmcpError]:
    for item in parse(Batch, body).requests:
        try:
            yield parse(model, item)
        except GmcpError as error:
            yield error


def _outage(results: _Results) -> UnavailableError | None:
    """The error that they all share."""
    first = results[0] if results else None
    return first if isinstance(first, UnavailableError) and all(r is first for r in results) else None


def _shown(results: _Results) -> list[object]:
    return [envelope(r) | {"status": status_of(r)} if isinstance(r, GmcpError) else r for r in results]


def _fresh(error: GmcpError) -> GmcpError:
    # A whole group can share one error, whose traceback would grow with every request that raised it.
    return error.with_traceback(None)
