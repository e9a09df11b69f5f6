"""Whether a unit's standing decision answers its next request."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.policy import Choice


class Standing(NamedTuple):
    """The unit's latest request."""

    decided_at: float
    # By slot.
    arms: Sequence[str]
    is_held_out: bool


def check_unit(spec: Spec, unit: object) -> None:
    if unit is None and spec.sticky_seconds is not None:
        raise InvalidInputError(
            "invalid_request", "unit: is required, as the experiment has sticky_seconds; say who is asking"
        )


def stands(
    spec: Spec, standing: Standing, now: float, offered: Collection[str], new: Sequence[Choice]
) -> bool:
    """`new` is what the request would get otherwise. If true, it gets as many of the standing slots."""
    arms = standing.arms[: len(new)]
    if spec.sticky_seconds is None or now >= standing.decided_at + spec.sticky_seconds:
        return False
    if len(arms) < len(new) or not all(arm in offered for arm in arms):
        return False
    if spec.holdout and spec.holdout.share == 1:
        # Where the old rule leaves nothing to chance, it must be obeyed as it is now.
        ruled = (arm == choice.arm for arm, choice in zip(arms, new, strict=True) if choice.probability == 1)
        return standing.is_held_out and all(ruled)
    return True
