"""The mathematics. No I/O, no web, no SQL.

The names below are public; the modules inside this package are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from app.bandit.bandit import Bandit, Decision
    from app.bandit.estimator import TwoStepWeightedLasso

__all__ = ["Bandit", "Decision", "TwoStepWeightedLasso"]


def __getattr__(name: str) -> Any:
    # Loaded on demand: a server never needs scikit-learn, and `gmcp --help` needs nothing here.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "estimator" if name == "TwoStepWeightedLasso" else "bandit"
    return getattr(import_module(f"{__name__}.{module}"), name)
