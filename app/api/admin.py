"""The routes that manage experiments and their logs."""

import asyncio
from dataclasses import asdict
from typing import Annotated, TypeVar

from fastapi import Path, Query, Request, Response

from app.api.bodies import read_as, read_json, spooled
from app.api.responses import Json
from app.api.routing import caller_of, described, new_router, service_of
from app.service import reports
from app.service.admission import aside
from app.service.experiments import erasure, management
from app.service.experiments.catalog import Served
from app.service.importing import loading
from app.service.importing.stream import read_header
from app.service.reporting import decisions as logged
from app.service.requests import ArmChanges, ConcludeRequest, OptionChanges, PinRequest
from app.store.setup.experiments import Experiment
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.options import Arm, ArmOptions, Spec
from gmcp_bandit.parsing import Reason, Strict, parse

router = new_router("Managing")
_Model = TypeVar("_Model", bound=Strict)

ExperimentName = Annotated[str, Path(examples=["default"])]
Offset = Annotated[int, Query(ge=0, lt=2**62)]
Why = Annotated[
    Reason | None,
    Query(description="It is listed among the changes, so name nobody in it. `audit` needs one."),
]
_OPTIONS = {
    "Ads with prices": {"arms": ["small", {"name": "banner", "value": 5}], "family": "logistic"},
    "The paper's constants": {
        "arms": ["a", "b"],
        "tuning": {"t0": 20, "h": 5, "lambda1": 0.1, "lambda2": 1, "a": 2},
    },
}
_PUT = described("admin", reports.ExperimentReport, Spec, _OPTIONS)
_PUT["responses"]["201"] = {"model": reports.ExperimentReport, "description": "Created."}


@router.put("/experiments/{name}", **_PUT)
async def put_experiment(request: Request, name: ExperimentName, dry_run: bool = False) -> Response:
    """Create an experiment, or replace its options. Any left out, but `family`, is reset.

    The path names it. So what GET gave for another experiment can be sent as it is.
    A `dry_run` answers in the same way, and stores nothing.
    """
    spec, author = await _options(Spec, request, None), caller_of(request).author
    experiment, created = await asyncio.to_thread(
        management.put, service_of(request).context, name, spec, author, _expected(request), dry_run
    )
    return Json(management.shown(experiment), 201 if created else 200, {} if dry_run else tagged(experiment))


@router.patch(
    "/experiments/{name}",
    **described(
        "admin", reports.ExperimentReport, OptionChanges, {"Explore more": {"min_exploration": 0.05}}
    ),
)
async def patch_experiment(request: Request, name: ExperimentName) -> Response:
    """Change the given options and keep the rest."""
    changes = await _options(OptionChanges, request, name)
    experiment = await asyncio.to_thread(
        management.patch,
        service_of(request).context,
        name,
        changes,
        caller_of(request).author,
        _expected(request),
    )
    return Json(management.shown(experiment), 200, tagged(experiment))


@router.delete("/experiments/{name}", status_code=204, **described("admin"))
def delete_experiment(request: Request, name: ExperimentName) -> Response:
    """Erase an experiment with its log and its models."""
    erasure.delete_experiment(service_of(request).context, name, _expected(request))
    return Response(status_code=204)


_SHIPS = {"The winner": {"ship": "b"}, "The bandit itself": {"ship": None}}


@router.post(
    "/experiments/{name}/conclude", **described("admin", reports.ExperimentReport, ConcludeRequest, _SHIPS)
)
async def conclude(request: Request, name: ExperimentName) -> Response:
    """Keep the scorecard among the results, end the holdout, and give everyone what is shipped."""
    body, author = await read_as(ConcludeRequest, request), caller_of(request).author
    experiment = await asyncio.to_thread(
        management.conclude, service_of(request).context, name, body, author, _expected(request)
    )
    return Json(management.shown(experiment), 200, tagged(experiment))


@router.post("/experiments/{name}/reopen", **described("admin", reports.ExperimentReport))
def reopen(request: Request, name: ExperimentName) -> Response:
    """Undo a conclusion. A new comparison begins, with the holdout as it was. The result stays."""
    author = caller_of(request).author
    experiment = management.reopen(service_of(request).context, name, author, _expected(request))
    return Json(management.shown(experiment), 200, tagged(experiment))


_ARM = "/experiments/{name}/arms/{arm:text}"
_PUT_ARM = described("admin", Arm, ArmOptions, {"A story": {"features": {"topic": "sport"}, "value": 2}})
_PUT_ARM["responses"]["201"] = {"model": Arm, "description": "Added."}


@router.put(_ARM, **_PUT_ARM)
async def put_arm(request: Request, name: ExperimentName, arm: str) -> Response:
    """Add or replace one arm."""
    changed = await _change_arm(request, name, arm, await _options(ArmOptions, request, arm))
    return Json(changed.arm, 201 if changed.is_new else 200, tagged(changed.experiment))


@router.patch(_ARM, **described("admin", Arm, ArmChanges, {"Pause": {"paused": True}}))
async def patch_arm(request: Request, name: ExperimentName, arm: str) -> Response:
    """Change what the body names, and nothing else."""
    changed = await _change_arm(request, name, arm, await _options(ArmChanges, request, arm))
    return Json(changed.arm, 200, tagged(changed.experiment))


@router.delete(_ARM, status_code=204, **described("admin"))
async def delete_arm(request: Request, name: ExperimentName, arm: str) -> Response:
    """Leave an arm out. Its samples stay."""
    changed = await _change_arm(request, name, arm, None)
    return Response(status_code=204, headers=tagged(changed.experiment))


@router.post("/experiments/{name}/refit", **described("admin", reports.VersionInUse))
async def refit(request: Request, name: ExperimentName) -> Response:
    """Return once this server decides with models fitted on every sample acknowledged so far."""
    return _in_use(await service_of(request).refitter.refit(name))


@router.put(
    "/experiments/{name}/pin",
    **described("admin", reports.VersionInUse, PinRequest, {"Roll back": {"version": 1}}),
)
async def pin(request: Request, name: ExperimentName) -> Response:
    """Decide with a kept version until it is unpinned. Learning goes on behind it."""
    return await asyncio.to_thread(_pin, request, name, (await read_as(PinRequest, request)).version)


@router.delete("/experiments/{name}/pin", **described("admin", reports.VersionInUse))
def unpin(request: Request, name: ExperimentName) -> Response:
    """Decide with the newest version again."""
    return _pin(request, name, None)


@router.post("/experiments/{name}/import", **described("admin"))
async def import_log(request: Request, name: ExperimentName, dry_run: bool = False) -> Response:
    """Load a log, all of it or none. This is how `gmcp import` writes to an embedded server."""
    async with spooled(request) as file:
        header = await aside(read_header, file)
        return Json(
            asdict(
                await asyncio.to_thread(
                    loading.load,
                    service_of(request).context,
                    name,
                    header,
                    file,
                    dry_run,
                    by=caller_of(request).name,
                )
            )
        )


@router.delete("/decisions/{id:text}", status_code=204, **described("admin"))
def erase_decision(request: Request, id: str, reason: Why = None) -> Response:
    """Erase a decision and its reward. The next model no longer reflects it."""
    service = service_of(request)
    service.jobs.request(erasure.erase_decision(service.context, id, caller_of(request), reason))
    return Response(status_code=204)


_UNIT = "/experiments/{name}/units/{unit:text}"


@router.get(_UNIT, **described("admin", reports.UnitLog))
def get_unit(request: Request, name: ExperimentName, unit: str, offset: Offset = 0) -> Response:
    """A unit's decisions with their covariates and rewards, oldest first, up to 10,000 at a time."""
    found = logged.of_unit(service_of(request).context, name, unit, offset)
    return Json({"decisions": list(map(logged.plain, found.decisions)), "next_offset": found.next_offset})


@router.delete(_UNIT, status_code=204, **described("admin"))
def erase_unit(request: Request, name: ExperimentName, unit: str, reason: Why = None) -> Response:
    """Erase all of a unit's decisions and rewards. The next model no longer reflects them."""
    service = service_of(request)
    service.jobs.request(erasure.erase_unit(service.context, name, unit, caller_of(request), reason))
    return Response(status_code=204)


def tagged(experiment: Experiment) -> dict[str, str]:
    return {"ETag": f'"{management.tag_of(experiment)}"'}


def _expected(request: Request) -> management.Expected:
    """A proxy that compresses makes the tag a weak one, though it stands for the same options."""
    if (tags := request.headers.get("if-match")) is None:
        return None
    return [tag.strip().removeprefix("W/").strip('"') for tag in tags.split(",")]


async def _options(model: type[_Model], request: Request, name: str | None) -> _Model:
    """The body, which may hold a name, as what GET gave does. If a `name` is given, it must be that."""
    body = await read_json(request)
    if isinstance(body, dict) and body.pop("name", name) != name and name is not None:
        raise InvalidInputError("invalid_request", "name: differs from the path; nothing can be renamed")
    return await aside(parse, model, body)


async def _change_arm(
    request: Request, name: str, arm: str, options: ArmOptions | ArmChanges | None
) -> management.ChangedArm:
    return await asyncio.to_thread(
        management.change_arm,
        service_of(request).context,
        name,
        arm,
        options,
        caller_of(request).author,
        _expected(request),
    )


def _pin(request: Request, name: str, version: int | None) -> Response:
    service = service_of(request)
    management.pin(service.context, name, version, caller_of(request).author, _expected(request))
    return _in_use(service.catalog.load(name))


def _in_use(served: Served) -> Response:
    return Json(
        reports.VersionInUse(
            version=served.experiment.version_in_use, pinned_version=served.experiment.pinned_version
        ),
        headers=tagged(served.experiment),
    )
