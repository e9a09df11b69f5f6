"""A request's choice, as rows for the log. It needs only what is in memory."""

from collections.abc import Callable
from typing import NamedTuple

from app.service.admission import StaleError, admit
from app.service.decisions.answers import Filled, digest_of, ids_of
from app.service.decisions.standing import Return
from app.service.experiments.catalog import Served
from app.service.groups import BYTES_PER_ROW
from app.service.ids import new_id
from app.service.requests import DecideRequest
from app.store.engine.codec import pack
from app.store.log import contents, decision_log
from app.store.log.rows import DecisionRow, Details
from gmcp_bandit import sticky, units
from gmcp_bandit.explaining.choices import Explanation, explain
from gmcp_bandit.policy.pacing import Ticket
from gmcp_bandit.policy.policy import Request

# It sways the prices until its commit shows it to be a repeat, so few of them may go before one.
_ROWS_PER_PRICED_RETURN = 19


class Draft(NamedTuple):
    request: DecideRequest
    served: Served
    new_length: int | None
    contents: contents.Use
    slots: list[Filled]
    explanation: Explanation | None
    returning: Return | None
    ticket: Ticket | None
    is_public: bool = False


def draft(
    request: DecideRequest, served: Served, now: float, uniform: Callable[[], float]
) -> tuple[Draft, int]:
    """With the rows that its commit is worth."""
    policy, experiment = served.policy, served.experiment
    if now >= policy.availability.until:
        raise StaleError()
    features, new_length = admit(served, request.covariates)
    candidates = policy.roster.candidates(request.eligible_arms, request.arms)
    sticky.check_unit(policy.spec, request.unit)
    digests = experiment.digests(request.unit) if request.unit else ()
    position = units.position_of(digests[0], experiment.name) if digests else None
    ticket = served.arms.pacer.ticket()
    asked = Request(features, candidates, request.slots or 1, request.baseline_arm, position, ticket)
    choices = policy.choose(asked, uniform)
    registered = served.arms.registered
    listed = registered.running if request.arms is None else registered.offered(request.arms, candidates)
    window = None if request.deferred else policy.spec.reward.settling_seconds
    eligible = None if request.eligible_arms is None else pack(request.eligible_arms)
    covariates, digest, slots = pack(request.covariates), digest_of(request), list[Filled]()
    bodies, shared = registered.others(listed), None
    if len(choices) > 1 and len(covariates) > decision_log.SMALL_BYTES:
        shared = contents.digest_of(covariates)
        bodies[shared], covariates = covariates, pack(None)
    for id, choice in zip(ids_of(request, request.decision_id or new_id()), choices, strict=False):
        above = [slot.arm for slot in slots]
        comparison = experiment.comparison if choice.contrast or choice.shadow_arm else None
        details = Details(
            above,
            len(choices) if request.slots else 0,
            choice.shadow_arm,
            digest,
            choice.contrast,
            comparison,
            covariates=shared,
        )
        arm_id, name, shown = served.shown(choice.arm, listed.features[choice.arm])
        row = DecisionRow(
            id,
            experiment.id,
            arm_id,
            choice.mode,
            choice.probability,
            choice.value,
            experiment.version_in_use,
            False,
            now,
            None if window is None else now + window,
            eligible,
            covariates,
            name,
            shown,
            listed.contents.digest,
            request.deferred or None,
            details.packed(),
            None,
            digests[0] if digests else None,
        )
        slots.append(Filled(row, details, choice.arm))
    use = contents.Use(experiment.id, bodies, len(slots), registered.running.contents)
    explanation = explain(policy, asked) if request.explain else None
    size = len(slots) * (len(covariates) + len(eligible or b"")) + sum(map(len, bodies.values()))
    rows = len(slots) + len(bodies) + size // BYTES_PER_ROW
    returning = None
    if policy.spec.sticky_seconds:
        offered = candidates.names + policy.roster.used_up(request.eligible_arms, request.arms)
        rows += _ROWS_PER_PRICED_RETURN * bool(ticket)
        returning = Return(served, digests, sticky.Asked(asked.slots, offered, choices))
    return Draft(request, served, new_length, use, slots, explanation, returning, ticket), rows
