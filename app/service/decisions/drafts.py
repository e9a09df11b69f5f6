"""A request's choice, as rows for the log. It needs only what is in memory."""

from collections.abc import Callable, Sequence

from msgspec import Struct

from app.service.admission import StaleError, admit
from app.service.decisions.answers import Filled, digest_of, ids_of
from app.service.decisions.standing import Return
from app.service.experiments.candidates import Listed
from app.service.experiments.catalog import Served
from app.service.groups import BYTES_PER_ROW
from app.service.ids import new_id
from app.service.requests import DecideRequest
from app.service.steering.watching import period_of
from app.store.engine.codec import pack
from app.store.log import contents, decision_log
from app.store.log.rows import DecisionRow, Details
from app.store.tracking.people import Person
from gmcp_bandit import sticky, units
from gmcp_bandit.explaining.choices import Explanation, explain
from gmcp_bandit.policy.pacing import Ticket
from gmcp_bandit.policy.policy import Choice, Request, decide
from gmcp_bandit.policy.snapshot import Snapshot

# It sways the prices until its commit shows it to be a repeat, so few of them may go before one.
_ROWS_PER_PACED_RETURN = 19


class Draft(Struct, frozen=True):
    request: DecideRequest
    served: Served
    new_length: int | None
    contents: contents.Use
    slots: list[Filled]
    explanation: Explanation | None
    returning: Return | None
    ticket: Ticket | None
    is_public: bool
    # All that its unit may be logged under.
    digests: Sequence[str]


def draft(
    request: DecideRequest,
    served: Served,
    now: float,
    uniform: Callable[[], float],
    is_public: bool,
    person: Person | None = None,
) -> tuple[Draft, int]:
    """With the rows that its commit is worth. If its unit was merged, it is the `person`'s."""
    policy, experiment, registered = served.policy, served.experiment, served.arms.registered
    if now >= policy.snapshot.until:
        raise StaleError()
    features, new_length = admit(served, request.covariates)
    sticky.check_unit(policy.spec, request.unit)
    own = experiment.digests(request.unit) if request.unit else ()
    digests, every = ([person.home], [*own, *person.ids]) if person else (own, own)
    asked = Request(
        features,
        request.eligible_arms,
        request.arms,
        request.slots or 1,
        request.baseline_arm,
        position=units.position_of(digests[0], experiment.name) if digests else None,
        ticket=served.pacer.ticket(),
    )
    decided = decide(policy.snapshot, asked, uniform)
    listed = (
        registered.running if request.arms is None else registered.offered(request.arms, decided.candidates)
    )
    bodies = registered.others(listed)
    explanation = explain(policy, asked, decided.choices[0]) if request.explain or policy.spec.audit else None
    kept = pack(explanation.model_dump()) if explanation and policy.spec.audit else None
    own_unit = digests[0] if digests else None
    slots = _slots(request, served, decided.choices, listed, bodies, own_unit, now, kept)
    row = slots[0].row
    size = len(slots) * (len(row.covariates) + len(row.eligible or b"")) + sum(map(len, bodies.values()))
    rows, returning = len(slots) + len(bodies) + (size + len(kept or b"")) // BYTES_PER_ROW, None
    if policy.spec.sticky_seconds:
        rows += _ROWS_PER_PACED_RETURN * bool(asked.ticket)
        returning = Return(served, digests, sticky.Asked.of(policy.roster, asked, decided))
    use = contents.Use(experiment.id, bodies, len(slots), registered.running.contents)
    explanation = explanation if request.explain else None
    return Draft(
        request, served, new_length, use, slots, explanation, returning, asked.ticket, is_public, every
    ), rows


def first_baseline(given: object, snapshot: Snapshot) -> str | None:
    """Of a request's `baseline_arm`, what its first slot goes by."""
    if given is None or not snapshot.holdout_share:
        return None
    names = given if isinstance(given, list) else [given]
    return next((str(name) for name in names if name not in snapshot.roster.paused), None)


def _slots(
    request: DecideRequest,
    served: Served,
    choices: list[Choice],
    listed: Listed,
    bodies: dict[str, bytes],
    unit: str | None,
    now: float,
    explanation: bytes | None,
) -> list[Filled]:
    """Large covariates that several of them share are added to the `bodies`."""
    experiment, covariates, shared = served.experiment, pack(request.covariates), None
    if len(choices) > 1 and len(covariates) > decision_log.SMALL_BYTES:
        shared = contents.digest_of(covariates)
        bodies[shared], covariates = covariates, pack(None)
    window = None if request.deferred else served.policy.snapshot.reward.settling_seconds
    eligible = None if request.eligible_arms is None else pack(request.eligible_arms)
    digest = digest_of(request)
    slots: list[Filled] = []
    for id, choice in zip(ids_of(request, request.decision_id or new_id()), choices, strict=False):
        details = Details(
            above=[slot.arm for slot in slots] if slots else [],
            slots=len(choices) if request.slots else 0,
            shadow_arm=choice.shadow_arm,
            request=digest,
            contrast=choice.contrast,
            comparison=experiment.comparison if choice.contrast or choice.shadow_arm else None,
            covariates=shared,
            foreseen=choice.foreseen,
            period=period_of(experiment) if choice.foreseen else 0,
            baseline=None if slots else first_baseline(request.baseline_arm, served.policy.snapshot),
        )
        shown = served.shown(choice.arm, listed.features[choice.arm])
        row = DecisionRow(
            id=id,
            experiment_id=experiment.id,
            arm_id=shown.arm_id,
            mode=choice.mode,
            probability=choice.probability,
            value=choice.value,
            model_version=experiment.version_in_use,
            imported=False,
            created_at=now,
            closes_at=None if window is None else now + window,
            eligible=eligible,
            covariates=covariates,
            arm=shown.arm,
            features=shown.features,
            candidates=listed.contents.digest,
            deferred=request.deferred or None,
            details=details.packed(),
            unit=unit,
            explanation=None if slots else explanation,
        )
        slots.append(Filled(row, details, choice.arm))
    return slots
