"""What every compiled kernel shares."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
# Unsigned, so that Numba emits no test for a negative index inside the hot loops.
Indices: TypeAlias = NDArray[np.uint32]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk and release the GIL.

    Sums may be reordered so that they vectorise; infinities keep their meaning.
    """
    options = {
        "nogil": True,
        "no_cfunc_wrapper": True,
        "fastmath": {"reassoc", "contract"},
        "error_model": "numpy",
    }
    return cast(_Function, numba.njit(cache=True, **options)(function))
