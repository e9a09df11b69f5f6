"""Takes the logs that clients upload: their decisions, and the feedback that they heard for those."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace
from sqlalchemy import Connection

from app.service.access.callers import Caller
from app.service.admission import StaleError, aside
from app.service.context import Context
from app.service.counts import Counts
from app.service.covariate_checks import Reviewer
from app.service.decisions.answers import Filled
from app.service.decisions.writing import write_slots
from app.service.events.sources import sources_of
from app.service.experiments.catalog import Catalog, Served
from app.service.groups import GroupCommit
from app.service.local.logged import check_time, read_logged
from app.service.local.reunion import Reunion
from app.service.local.rows import Made, RowMaker
from app.service.local.sightings import FLAGGED_UPLOADS, REFUSED_UPLOADS
from app.service.local.snapshots import Basis
from app.service.outcomes.overtaking import ById, dated
from app.service.replies import RefusedUpload, UploadReceipt
from app.service.requests import FeedbackRequest, Upload
from app.store.engine.codec import unpack
from app.store.log import contents, decision_log, tombstones
from app.store.log.contents import Candidate
from app.store.log.rows import DecisionRow
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from app.store.tracking import people
from gmcp_bandit import units
from gmcp_bandit.data.features import are_plain
from gmcp_bandit.errors import ConflictError, GmcpError, InvalidInputError, quoted
from gmcp_bandit.parsing import parse

_ATTEMPTS = 8
# Of plain covariates, one in so many is looked over, and the others only if those show a mistake.
_REVIEWED = 10


class _Piece(NamedTuple):
    served: Served
    basis: Basis
    made: list[Made]
    feedback: list[ById]
    refused: list[RefusedUpload]
    # Its covariates are flat, and all have the same names.
    is_plain: bool


class Uploader:
    """An upload is one transaction under its experiment's lock, which overtaking feedback also takes."""

    def __init__(
        self,
        context: Context,
        catalog: Catalog,
        grew: Callable[[Iterable[int]], None],
        deciding: Callable[[], bool],
    ) -> None:
        """`grew` hears, after each commit, which arms need a refit. While `deciding`, a user is waiting."""
        self._context, self._catalog, self._grew = context, catalog, grew
        self._group: GroupCommit[_Piece, UploadReceipt] = GroupCommit(
            "uploads", self._commit, context.database.file is not None, deciding
        )
        self._contents, self._reviewer = contents.Writer(), Reviewer()

    async def upload(self, name: str, upload: Upload, caller: Caller) -> UploadReceipt:
        result: UploadReceipt | GmcpError = StaleError()
        for attempt in range(_ATTEMPTS):
            piece = await aside(self._prepare, name, upload, caller, attempt > 0)
            rows = sum(len(made.slots) for made in piece.made) + len(piece.feedback)
            [result] = await self._group.submit([piece], rows)
            if not isinstance(result, StaleError):
                break
        if isinstance(result, GmcpError):
            raise result.with_traceback(None)
        return result

    async def close(self) -> None:
        await self._group.close()

    def _prepare(self, name: str, upload: Upload, caller: Caller, reload: bool) -> _Piece:
        served, basis, now = self._catalog.get(name), _basis_of(upload), self._context.now()
        if reload or served is None or _is_foreign(basis, served.experiment):
            served = self._catalog.load(name)
        experiment = served.experiment
        if _is_foreign(basis, experiment):
            raise ConflictError(
                "other_experiment", "basis: is of another experiment, or one that was deleted"
            )
        maker = RowMaker(served, basis, self._running(served, basis), now)
        users = [item.get("covariates") if isinstance(item, dict) else None for item in upload.decisions]
        is_plain = experiment.features <= experiment.spec.max_features and _are_plain(users, experiment)
        piece = _Piece(served, basis, [], [], [], is_plain)
        for item in upload.decisions:
            try:
                piece.made.append(maker.made(read_logged(item), is_plain))
            except GmcpError as error:
                piece.refused.append(_refusal(item, error))
        for item in upload.feedback:
            try:
                piece.feedback.append(_read_feedback(item, experiment, caller, now))
            except GmcpError as error:
                piece.refused.append(_refusal(item, error))
        return piece

    def _running(self, served: Served, basis: Basis) -> list[Candidate]:
        present = served.arms.registered.running.contents
        if basis.running == present.digest:
            return list(map(Candidate._make, unpack(present.bodies[present.digest])))
        with self._context.database.read() as connection:
            if (found := contents.Reader(served.experiment.id).candidates(connection, basis.running)) is None:
                raise ConflictError("too_late", "basis: its arms were erased, as by retention_days")
        return found

    def _commit(self, pieces: Sequence[_Piece]) -> list[UploadReceipt | GmcpError]:
        """If one fails, a retry finds the earlier ones to be duplicates."""
        return [self._commit_one(piece) for piece in pieces]

    def _commit_one(self, piece: _Piece) -> UploadReceipt | GmcpError:
        served, counts, now = piece.served, Counts(), self._context.now()
        self._reviewer.begin()
        with self._context.database.write() as connection:
            experiment = experiments.lock(connection, [served.experiment.id]).get(served.experiment.id)
            if experiment is None or experiment.revision != served.experiment.revision:
                return StaleError()
            refused, outcomes = list(piece.refused), Counter[str]()
            new = self._new(
                connection, experiment, self._at_home(connection, piece, counts), outcomes, refused
            )
            self._review(connection, experiment, new, piece.is_plain, counts)
            for made in new:
                if served.pacer.names and made.slots[0].row.mode != "holdout":
                    counts.paced(served, [slot.arm for slot in made.slots])
            write_slots(connection, [(served, made.slots) for made in new], counts)
            uses = (contents.Use(experiment.id, made.bodies, len(made.slots)) for made in new if made.bodies)
            self._contents.write(connection, uses, now)
            reunion = Reunion(connection, experiment, new, piece.feedback, counts, now)
            for item, result in zip(piece.feedback, reunion.results, strict=True):
                if isinstance(result, GmcpError):
                    refused.append(_refusal({"decision_id": item.decision_id}, result))
                else:
                    outcomes["duplicate" if result == "duplicate" else "recorded"] += 1
            counts.add(experiment.id, REFUSED_UPLOADS, len(refused))
            counts.write(connection, now)
            self._group.written()
        self._contents.committed()
        self._reviewer.committed()
        self._grew(reunion.grown)
        return UploadReceipt(
            recorded=len(new) + outcomes["recorded"], duplicate=outcomes["duplicate"], refused=refused
        )

    def _review(
        self, connection: Connection, experiment: Experiment, new: list[Made], is_plain: bool, counts: Counts
    ) -> None:
        has_warned, step = False, _REVIEWED if is_plain else 1
        for start in range(step):
            for logged, *_ in new[start::step] if has_warned or not start else ():
                found = self._reviewer.review(
                    connection, experiment, logged.covariates, logged.decision_id, counts
                )
                has_warned |= bool(found)

    def _at_home(self, connection: Connection, piece: _Piece, counts: Counts) -> list[Made]:
        """A merged unit's decision is the person's. It stays out of the lift if it is on the other side."""
        experiment, share, made = piece.served.experiment, piece.basis.holdout_share, list(piece.made)
        places = [k for k, each in enumerate(made) if each.digests]
        asked = [(experiment.id, made[k].digests) for k in places]
        found = people.find(connection, asked) if sources_of(experiment.spec) else [None] * len(places)
        for k, person in zip(places, found, strict=True):
            home, is_held = (
                person.home if person else made[k].digests[0],
                made[k].slots[0].row.mode == "holdout",
            )
            is_astray = 0 < share < 1 and is_held != (units.position_of(home, experiment.name) < share)
            if person or is_astray:
                counts.add(experiment.id, FLAGGED_UPLOADS, is_astray)
                slots = [_rehomed(slot, home, is_astray) for slot in made[k].slots]
                made[k] = made[k]._replace(
                    slots=slots, digests=[*made[k].digests, *(person.ids if person else ())]
                )
        return made

    def _new(
        self,
        connection: Connection,
        experiment: Experiment,
        given: Sequence[Made],
        outcomes: Counter[str],
        refused: list[RefusedUpload],
    ) -> list[Made]:
        """Without those that are in the log already, or were erased."""
        ids, new = [slot.row.id for made in given for slot in made.slots], []
        entries = decision_log.entries(connection, ids, lean=True, hidden_too=True)
        logged = {id: entry.decision for id, entry in entries.items()}
        erased_ids = erased_units = dict[str, float]()
        if tombstones.has_any(connection, experiment.id):
            erased_ids = tombstones.find(connection, experiment.id, "decision", ids)
            erased_units = tombstones.find(
                connection, experiment.id, "unit", {d for m in given for d in m.digests}
            )
        for made in given:
            rows, error = [slot.row for slot in made.slots], None
            if any(row.id in logged for row in rows):
                if all(row.id in logged and _is_same(logged[row.id], row) for row in rows):
                    outcomes["duplicate"] += 1
                    continue
                message = f"decision_id: {quoted(rows[0].id)} was used for another decision; send a new id"
                error = ConflictError("decision_conflict", message)
            elif erased_ids or erased_units:
                times = [erased_ids.get(rows[0].id, 0.0), *(erased_units.get(d, 0.0) for d in made.digests)]
                if max(times) >= rows[0].created_at:
                    error = ConflictError("erased", "decision_id: it was erased, or its unit was")
            if error:
                refused.append(_refusal({"decision_id": rows[0].id}, error))
            else:
                new.append(made)
                logged |= {row.id: row for row in rows}
        return new


def _basis_of(upload: Upload) -> Basis:
    with suppress(msgspec.MsgspecError, UnicodeError):
        basis = msgspec.json.decode(upload.basis, type=Basis)
        if basis.comparison >= 0 and 0 <= basis.holdout_share <= 1 and basis.running.isprintable():
            return basis
    raise InvalidInputError("invalid_request", "basis: is not a snapshot's; send it as it came")


def _is_foreign(basis: Basis, experiment: Experiment) -> bool:
    return basis.uid != experiment.uid or basis.comparison > experiment.comparison


def _are_plain(users: list[Any], experiment: Experiment) -> bool:
    return bool(users) and are_plain(users, experiment.spec.covariate_types)


def _read_feedback(given: Any, experiment: Experiment, caller: Caller, now: float) -> ById:
    """A body of `/feedback` by id, with the `time` at which it was heard. Without values, it was shown."""
    fields = dict(given) if isinstance(given, dict) else {}
    if type(time := fields.pop("time", None)) not in (int, float) or "fallback" in fields:
        raise InvalidInputError(
            "invalid_request", "feedback: each needs a decision_id, and a time in seconds"
        )
    check_time(time, experiment.created_at, now)
    was_shown = fields.keys() == {"decision_id"}
    request = parse(FeedbackRequest, fields | {"reward": 0} if was_shown else fields)
    if request.decision_id is None:
        raise InvalidInputError("invalid_request", "decision_id: is required")
    item = dated(request.decision_id, None if was_shown else request, time, experiment)
    return item._replace(caller=caller)


def _rehomed(slot: Filled, home: str, is_astray: bool) -> Filled:
    details = replace(slot.details, contrast=None) if is_astray else slot.details
    return Filled(slot.row._replace(unit=home, details=details.packed()), details, slot.arm)


def _is_same(first: DecisionRow, row: DecisionRow) -> bool:
    """A caller's own id may have been decided twice, in two processes."""
    return (first.experiment_id, first.shown, first.mode == "holdout") == (
        row.experiment_id,
        row.shown,
        row.mode == "holdout",
    )


def _refusal(item: Any, error: GmcpError) -> RefusedUpload:
    id = item.get("decision_id") if isinstance(item, dict) else None
    return RefusedUpload(
        decision_id=id if isinstance(id, str) and id.isprintable() else None,
        code=error.code,
        message=error.message,
    )
