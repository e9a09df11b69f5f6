"""G-MCP-Bandit as a library: the bandit in memory, its estimator, and the clients of the service.

The names below and those in `gmcp_bandit.errors` and `gmcp_bandit.client` are public. The rest is not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gmcp_bandit.analysis.frames import analyse
    from gmcp_bandit.bandit import Bandit, Decision
    from gmcp_bandit.client import AsyncClient, Client
    from gmcp_bandit.estimators import (
        TwoStepWeightedLasso,
        TwoStepWeightedLassoClassifier,
        TwoStepWeightedLassoCV,
    )

__all__ = [
    "AsyncClient",
    "Bandit",
    "Client",
    "Decision",
    "TwoStepWeightedLasso",
    "TwoStepWeightedLassoCV",
    "TwoStepWeightedLassoClassifier",
    "analyse",
]

_HOMES = {
    "AsyncClient": "client",
    "Bandit": "bandit",
    "Client": "client",
    "Decision": "bandit",
    "TwoStepWeightedLasso": "estimators",
    "TwoStepWeightedLassoCV": "estimators",
    "TwoStepWeightedLassoClassifier": "estimators",
    "analyse": "analysis.frames",
}


def __getattr__(name: str) -> Any:
    # Loaded on demand: a client needs no NumPy, and a server no scikit-learn.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
