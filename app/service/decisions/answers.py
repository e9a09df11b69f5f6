"""A request's slots, and the answer that is made of them: at first, for a retry, and for a repeat."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.experiments.catalog import Served
from app.service.ids import derived_id
from app.service.replies import Decision, Slot
from app.service.requests import DecideRequest
from app.store.engine.codec import canonical, unpack
from app.store.log import contents, decision_log
from app.store.log.rows import DecisionRow, Details, details_of
from gmcp_bandit.errors import ConflictError, GmcpError, quoted


class Filled(NamedTuple):
    """One slot."""

    row: DecisionRow
    details: Details
    arm: str

    @classmethod
    def of(cls, row: DecisionRow, served: Served) -> "Filled":
        return cls(row, details_of(row.details), row.arm or served.arms.names[row.arm_id])


class Unshown(NamedTuple):
    """A standing decision that was deferred, for a request that shows it at once."""

    answer: Decision
    ids: list[str]


def ids_of(request: DecideRequest, first: str) -> list[str]:
    return (
        [first, *(derived_id(first, slot) for slot in range(1, request.slots))] if request.slots else [first]
    )


def digest_of(request: DecideRequest) -> str | None:
    """Of what a retry must repeat, besides the covariates, the eligible arms and the unit."""
    rest = (request.arms, request.slots, request.baseline_arm, request.deferred)
    if request.decision_id is None or rest == (None, None, None, False):
        return None
    return contents.digest_of(canonical(rest))


def logged_for(connection: Connection, requests: Sequence[DecideRequest]) -> dict[str, DecisionRow]:
    ids = [id for request in requests if request.decision_id for id in ids_of(request, request.decision_id)]
    return {
        id: entry.decision for id, entry in decision_log.entries(connection, ids, hidden_too=True).items()
    }


def answer_to(request: DecideRequest, served: Served, slots: Sequence[Filled]) -> Decision:
    row, _, arm = slots[0]
    assert row.mode != "observed" and row.probability is not None and row.model_version is not None
    answer: Decision = {
        "decision_id": row.id,
        "experiment": request.experiment,
        "arm": arm,
        "probability": row.probability,
        "mode": row.mode,
        "model_version": row.model_version,
    }
    _add_optional_fields(answer, slots[0], served)
    if request.slots:
        answer["slots"] = [_slot_answer(slot, served) for slot in slots]
    return answer


def _slot_answer(slot: Filled, served: Served) -> Slot:
    row, _, arm = slot
    assert row.mode != "observed" and row.probability is not None
    answer: Slot = {"decision_id": row.id, "arm": arm, "probability": row.probability, "mode": row.mode}
    _add_optional_fields(answer, slot, served)
    return answer


def _add_optional_fields(answer: Slot, slot: Filled, served: Served) -> None:
    row, details, arm = slot
    if details.shadow_arm is not None:
        answer["shadow_arm"] = details.shadow_arm
    if arm in (payloads := served.policy.roster.payloads):
        answer["payload"] = payloads[arm]
    if rewards := served.policy.spec.reward_links:
        answer["links"] = served.links.of(row, rewards)


def retried(
    connection: Connection,
    request: DecideRequest,
    served: Served,
    digests: Sequence[str],
    logged: Mapping[str, DecisionRow],
) -> Decision | GmcpError | None:
    """The first answer, if the request's id is in the log. The `digests` are its unit's."""
    if request.decision_id is None:
        return None
    if not (rows := [logged[id] for id in ids_of(request, request.decision_id) if id in logged]):
        return None
    first, details = rows[0], details_of(rows[0].details)
    eligible = None if request.eligible_arms is None else set(request.eligible_arms)
    if (
        first.experiment_id == served.experiment.id
        and first.mode != "observed"
        and None not in (first.probability, first.model_version)
        and (first.eligible and set(unpack(first.eligible))) == eligible
        and (first.unit in digests if digests else first.unit is None)
        and decision_log.has_covariates(connection, first, request.covariates)
        and details.request == digest_of(request)
        and len(rows) == (details.slots or 1)
    ):
        return answer_to(request, served, [Filled.of(row, served) for row in rows])
    return ConflictError(
        "decision_conflict",
        f"decision_id: {quoted(request.decision_id)} was used for another request; send a new id",
    )


def repeated(request: DecideRequest, served: Served, slots: Sequence[Filled]) -> Decision | Unshown:
    """The answer that gives a unit its standing `slots` again."""
    answer = answer_to(request, served, slots)
    answer["repeat"] = True
    unshown = [] if request.deferred else [slot.row.id for slot in slots if slot.row.deferred]
    return Unshown(answer, unshown) if unshown else answer
