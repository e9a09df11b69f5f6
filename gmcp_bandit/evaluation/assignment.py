"""How an experiment assigns, apart from what it measures."""

from typing import NamedTuple

from gmcp_bandit.options import Holdout, Spec


class Assignment(NamedTuple):
    """What the lift needs to know of an experiment, whichever metric it is of."""

    holdout: Holdout | None = None
    min_exploration: float = 0.0
    sticky_seconds: float | None = None
    # The greatest of the arms' values, for a metric that is taken times them.
    top_value: float = 1.0
    has_ended: bool = False

    @classmethod
    def of(cls, spec: Spec) -> "Assignment":
        top_value = max((arm.value for arm in spec.arms), default=1.0)
        return cls(spec.holdout, spec.min_exploration, spec.sticky_seconds, top_value, bool(spec.concluded))
