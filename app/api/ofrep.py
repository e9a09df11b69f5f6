"""The OpenFeature Remote Evaluation Protocol, in which an experiment is a flag."""

import asyncio
import hashlib
from typing import Any, Literal, NotRequired

from fastapi import Request, Response
from pydantic import BaseModel, Field
from typing_extensions import TypedDict

from app.api import refusals
from app.api.bodies import is_heavy, read_json
from app.api.responses import Json, encode, status_of
from app.api.routing import caller_of, charge, described, new_router, service_of
from app.service.admission import SharedCovariates
from app.service.experiments import management
from app.service.experiments.catalog import Catalog
from app.service.replies import Decision
from app.service.requests import DecideRequest
from gmcp_bandit.errors import GmcpError, InvalidInputError
from gmcp_bandit.parsing import parse

router = new_router("OpenFeature")
# Each flag's decision logs the context.
_MOST_LOGGED_BYTES = 64 << 20
_BOOLEANS = {"true": True, "false": False}


class Evaluation(BaseModel):
    context: dict[str, Any] = Field(
        {}, description="Its targetingKey is the unit, and the rest the covariates."
    )


class Flag(TypedDict):
    key: str
    reason: Literal["SPLIT"]
    variant: str
    value: Any
    metadata: dict[str, str | float]


class FlagError(TypedDict):
    key: NotRequired[str]
    errorCode: Literal["PARSE_ERROR", "TARGETING_KEY_MISSING", "INVALID_CONTEXT", "FLAG_NOT_FOUND", "GENERAL"]
    errorDetails: str


class Flags(TypedDict):
    flags: list[Flag | FlagError]


def _described(answer: type, **others: dict[str, Any]) -> dict[str, Any]:
    example = {"One visitor": {"context": {"targetingKey": "visitor-17", "device": "phone"}}}
    arguments = described("decide", answer, Evaluation, example)
    arguments["responses"] |= {
        "400": {"model": FlagError, "description": "Refused; nothing was stored."},
        **others,
    }
    return arguments


@router.post("/ofrep/v1/evaluate/flags", **_described(Flags, **{"304": {"description": "As for that ETag."}}))
async def evaluate_flags(request: Request) -> Response:
    """Every experiment with `sticky_seconds` that the key may use. So polling makes no new decision."""
    service, caller = service_of(request), caller_of(request)
    try:
        context = await _context(request)
        if context["unit"] is None:
            return Json(_failure(_missing_unit()), 400)
        parse(DecideRequest, context)
        experiments = await asyncio.to_thread(management.every, service.context)
        sticky = [each for each in experiments if caller.sees(each.name) and each.spec.sticky_seconds]
        if len(sticky) * request.scope["gmcp.ticket"].size > _MOST_LOGGED_BYTES:
            raise InvalidInputError(
                "invalid_request",
                f"context: is over {_MOST_LOGGED_BYTES >> 20} MiB for all {len(sticky):,} flags; "
                "send less, or use a key that holds for fewer",
            )
    except GmcpError as error:
        return Json(_failure(error), 400)
    charge(request, len(sticky), copies=len(sticky))
    shared = context["covariates"] = SharedCovariates(context["covariates"])
    sticky.sort(key=lambda each: sorted(shared.applying(each.spec.covariate_types).items()))
    names = [each.name for each in sticky]
    requests = [parse(DecideRequest, context | {"experiment": name}) for name in names]
    results = list[Decision | GmcpError]()
    while len(results) < len(requests):
        results += await service.decider.decide(
            requests[len(results) :], len(names) > 1 or is_heavy(request), caller
        )
    refusals.count(request.scope, zip(names, results, strict=True))
    flags = [
        {"key": name, **_failure(r)} if isinstance(r, GmcpError) else _flag(r, service.catalog)
        for name, r in zip(names, results, strict=True)
    ]
    tag = f'"{hashlib.blake2b(encode(flags), digest_size=16).hexdigest()}"'
    # A proxy that compresses makes it a weak one.
    known = (each.strip().removeprefix("W/") for each in request.headers.get("if-none-match", "").split(","))
    return (
        Response(status_code=304, headers={"ETag": tag})
        if tag in known
        else Json({"flags": flags}, 200, {"ETag": tag})
    )


@router.post(
    "/ofrep/v1/evaluate/flags/{experiment}",
    **_described(Flag, **{"404": {"model": FlagError, "description": "There is no such experiment."}}),
)
async def evaluate_flag(request: Request, experiment: str) -> Response:
    """A decision. Its `variant` is the arm's name, and its `value` the arm's payload, or else that name."""
    result: Decision | GmcpError
    try:
        asked = parse(DecideRequest, await _context(request) | {"experiment": experiment})
        charge(request, 1)
        [result] = await service_of(request).decider.decide([asked], is_heavy(request), caller_of(request))
    except GmcpError as error:
        result = error
    if not isinstance(result, GmcpError):
        refusals.count(request.scope, [(experiment, result)])
        return Json(_flag(result, service_of(request).catalog))
    # What this raises is counted with the other routes' refusals.
    failure = _failure(result)
    refusals.count(request.scope, [(experiment, result)])
    return Json({"key": experiment, **failure}, 404 if failure["errorCode"] == "FLAG_NOT_FOUND" else 400)


async def _context(request: Request) -> dict[str, Any]:
    """As the fields of a request to decide."""
    body = await read_json(request)
    context = body.get("context") or {} if isinstance(body, dict) else None
    if not isinstance(context, dict):
        raise InvalidInputError("invalid_request", 'context: must be an object, as in {"context": {}}')
    # Some SDKs send an empty one for none.
    unit = context.pop("targetingKey", None)
    return {"unit": None if unit == "" else unit, "covariates": context}


def _missing_unit() -> GmcpError:
    return InvalidInputError("invalid_request", "unit: is required; send it as the context's targetingKey")


def _value(decision: Decision, catalog: Catalog) -> Any:
    """The protocol does not say which type the caller reads, so the arms' names must."""
    arm = decision["arm"]
    if "payload" not in decision and arm in _BOOLEANS and (served := catalog.get(decision["experiment"])):
        return _BOOLEANS[arm] if all(each.name in _BOOLEANS for each in served.policy.spec.arms) else arm
    return decision.get("payload", arm)


def _flag(decision: Decision, catalog: Catalog) -> Flag:
    metadata: dict[str, str | float] = {
        "decision_id": decision["decision_id"],
        "probability": decision["probability"],
        "mode": decision["mode"],
    }
    metadata |= {f"link.{name}": path for name, path in decision.get("links", {}).items()}
    return Flag(
        key=decision["experiment"],
        reason="SPLIT",
        variant=decision["arm"],
        value=_value(decision, catalog),
        metadata=metadata,
    )


def _failure(error: GmcpError) -> FlagError:
    """What is no fault of the evaluation itself, such as an outage, is raised as for any route."""
    if error.code in ("unknown_experiment", "forbidden") or error.message.startswith("experiment: string"):
        return {"errorCode": "FLAG_NOT_FOUND", "errorDetails": "there is no such experiment for this key"}
    if status_of(error) not in (400, 409, 422):
        raise error.with_traceback(None)
    if error.message.startswith("unit: is required"):
        return {"errorCode": "TARGETING_KEY_MISSING", "errorDetails": _missing_unit().message}
    if status_of(error) == 400:
        return {"errorCode": "PARSE_ERROR", "errorDetails": error.message}
    return {
        "errorCode": "GENERAL" if error.code == "no_eligible_arm" else "INVALID_CONTEXT",
        "errorDetails": error.message,
    }
