"""A decision as a client uploads it, and whether any snapshot can have made it."""

import math
from typing import Annotated, Any, NamedTuple

import msgspec
from msgspec import Meta, Struct

from app.service.local.snapshots import Basis
from app.service.records import Name
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.limits import MAX_ARMS, MAX_GUARDRAILS, MAX_METRICS, MAX_NAME_LENGTH, MAX_SLOTS, UPLOAD_DAYS
from gmcp_bandit.policy.baseline import Against, Contrast
from gmcp_bandit.policy.draw import Mode
from gmcp_bandit.policy.goal import Foreseen

# A client's clock follows the service's to within a round trip.
_CLOCK_SECONDS = 5.0
_LEAST_PROBABILITY, _ROUNDING = 1e-12, 1e-6

# With room for a slot's number.
_Id = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH - 3, pattern="^[^\0\ud800-\udfff]*$")]
_Name = Annotated[str, Meta(max_length=MAX_NAME_LENGTH)]
_Weight = Annotated[float, Meta(ge=0, le=1e30)]
_Amount = Annotated[float, Meta(ge=-1e60, le=1e60)]


class _Contrast(NamedTuple):
    against: Against
    slots: Annotated[int, Meta(ge=1, le=MAX_SLOTS)]
    bandit_weight: _Weight
    baseline_weight: _Weight
    bandit_model: _Amount
    baseline_model: _Amount
    expected: _Amount | None
    spread: _Weight


class _Foreseen(NamedTuple):
    guardrails: Annotated[list[_Name], Meta(max_length=MAX_GUARDRAILS)]
    metrics: Annotated[dict[_Name, tuple[_Amount, _Amount, _Amount]], Meta(max_length=MAX_METRICS + 1)]


class LoggedChoice(Struct, forbid_unknown_fields=True):
    arm: str
    probability: float
    mode: Mode
    shadow_arm: _Name | None = None
    contrast: _Contrast | None = None
    foreseen: _Foreseen | None = None

    def stored(self) -> tuple[Contrast | None, Foreseen | None]:
        own = self.contrast
        expected = math.nan if own is None or own.expected is None else own.expected
        return own and Contrast(*own[:6], expected, own.spread), self.foreseen and Foreseen(*self.foreseen)


class Logged(Struct, forbid_unknown_fields=True):
    decision_id: _Id
    time: float
    model_version: Annotated[int, Meta(ge=0, le=2**62)]
    covariates: Any
    choices: Annotated[list[LoggedChoice], Meta(min_length=1, max_length=MAX_SLOTS)]
    unit: Any = None
    eligible_arms: Annotated[list[str], Meta(max_length=MAX_ARMS)] | None = None
    arms: list[Any] | None = None
    slots: int | None = None
    baseline_arm: Name | Annotated[list[Name], Meta(max_length=MAX_SLOTS)] | None = None
    deferred: bool = False


def read_logged(item: Any) -> Logged:
    try:
        return msgspec.convert(item, Logged)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InvalidInputError("invalid_request", f"decisions: {ascii(str(error))[1:-1][:300]}") from None


def check_time(time: float, began_at: float, now: float) -> None:
    """`began_at` is the experiment's."""
    if not began_at - _CLOCK_SECONDS <= time <= now + _CLOCK_SECONDS:
        raise InvalidInputError(
            "wrong_clock", "time: lies in the future, or before the experiment; set the clock"
        )
    if time < now - UPLOAD_DAYS * 86_400:
        message = f"time: is over {UPLOAD_DAYS} days ago, and the rewards that overtook it are gone"
        raise InvalidInputError("too_late", message)


def check_chances(logged: Logged, basis: Basis, candidates: int) -> None:
    """The lift rests on the weights, so they must be those of the probabilities and the holdout's share."""
    share, first = basis.holdout_share, logged.choices[0]
    is_held, is_split = first.mode == "holdout", 0 < share < 1
    holds = (is_split or is_held == bool(share)) and len(logged.choices) == min(logged.slots or 1, candidates)
    for slot, (choice, left) in enumerate(zip(logged.choices, range(candidates, 0, -1), strict=False)):
        holds &= _LEAST_PROBABILITY <= choice.probability <= 1 and (choice.mode == "holdout") == is_held
        if not (holds and (own := choice.contrast)):
            continue
        holds &= (own.against == "holdout") == bool(share)
        holds &= _is((1 - share) * own.bandit_weight + share * own.baseline_weight, 1)
        if is_split and logged.unit is not None:
            holds &= not (own.bandit_weight if is_held else own.baseline_weight)
        elif not slot:
            theirs = own.baseline_weight * choice.probability
            holds &= _is(theirs, 1 / left) or (bool(share) and (_is(theirs, 1) or not (theirs or is_held)))
    if not holds:
        message = "choices: no snapshot gives these probabilities and weights; use a released client"
        raise InvalidInputError("impossible_probability", message)


def _is(value: float, expected: float) -> bool:
    return abs(value - expected) <= _ROUNDING * expected
