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
    """Compile on first use, cache on disk and release the GIL."""
    return _compiled(function, nogil=True)


def brief_kernel(function: _Function) -> _Function:
    """For a request's path, where winning the GIL back would take longer than the work."""
    return _compiled(function, nogil=False)


def _compiled(function: _Function, nogil: bool) -> _Function:
    # Sums may be reordered so that they vectorise; infinities keep their meaning.
    options = {"no_cfunc_wrapper": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, nogil=nogil, **options)(function))
    except RuntimeError:
        # No folder for the cache can be written, as on a read-only root. Each start then compiles.
        return cast(_Function, numba.njit(nogil=nogil, **options)(function))
