"""The first release's names for what is in `gmcp_bandit`."""

from typing import TYPE_CHECKING, Any

import gmcp_bandit

if TYPE_CHECKING:
    from gmcp_bandit import Bandit, Decision, TwoStepWeightedLasso

__all__ = ["Bandit", "Decision", "TwoStepWeightedLasso"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(gmcp_bandit, name)
