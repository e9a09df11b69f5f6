"""Whether a unit's standing decision answers its next request."""

from collections.abc import Collection, Sequence
from itertools import takewhile
from typing import NamedTuple

from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.baseline import Contrast
from gmcp_bandit.policy.candidates import Roster
from gmcp_bandit.policy.policy import Choice, Decided, Request


class Standing(NamedTuple):
    """The unit's latest request."""

    decided_at: float
    # By slot.
    arms: Sequence[str]
    is_held_out: bool
    # The holdout had everyone then.
    is_from_a_stop: bool


def is_from_a_stop(mode: str, contrast: Contrast | None) -> bool:
    """Otherwise a unit in the holdout is compared, with a weight of one over its share."""
    return mode == "holdout" and (contrast is None or contrast.baseline_weight <= 1)


def check_unit(spec: Spec, unit: object) -> None:
    if unit is None and spec.sticky_seconds is not None:
        raise InvalidInputError(
            "invalid_request", "unit: is required, as the experiment has sticky_seconds; say who is asking"
        )


class Asked(NamedTuple):
    """The unit's next request."""

    slots: int
    # Its candidates, and the arms that would be but are used up.
    offered: Collection[str]
    # What it would get if nothing stood.
    new: Sequence[Choice] = ()

    @classmethod
    def of(cls, roster: Roster, request: Request, decided: Decided | None = None) -> "Asked":
        """Nothing was `decided` if no candidate is left."""
        kept = roster.used_up(request.eligible_arms, request.arms)
        if decided is None:
            return cls(request.slots, kept)
        return cls(request.slots, decided.candidates.names + kept, decided.choices)


def stands(spec: Spec, standing: Standing, now: float, asked: Asked) -> bool:
    """If so, the request gets as many of the standing slots as it asked for."""
    arms = standing.arms[: asked.slots]
    if spec.sticky_seconds is None or now >= standing.decided_at + spec.sticky_seconds:
        return False
    if len(arms) < len(asked.new) or not all(arm in asked.offered for arm in arms):
        return False
    share = spec.holdout.share if spec.holdout else 0
    if share == 1:
        # Where the old rule leaves nothing to chance, it must be obeyed as it is now.
        # After a slot that it draws, a later one is certain only for being the last that is left.
        ruled = takewhile(lambda new: new.probability == 1, asked.new)
        return standing.is_held_out and all(arm == new.arm for arm, new in zip(arms, ruled, strict=False))
    if asked.new and spec.shipped == asked.new[0].arm != arms[0]:
        return False
    if standing.is_from_a_stop or (standing.is_held_out and not share):
        return all(new.mode == "holdout" for new in asked.new)
    return True
