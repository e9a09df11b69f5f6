"""An array that grows."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray


class Buffer:
    """An array that grows at its end without disturbing views of what it already holds."""

    def __init__(self, first: NDArray[Any], order: Literal["C", "F"] = "C") -> None:
        """In the order F, each column lies together."""
        self._array, self._size, self._order = np.asarray(first, order=order), len(first), order

    @property
    def view(self) -> NDArray[Any]:
        return self._array[: self._size]

    @property
    def nbytes(self) -> int:
        return self._array.nbytes

    def adopt(self, items: NDArray[Any]) -> None:
        """As `extend`, but the first items are not copied."""
        if self._size:
            self.extend(items)
        else:
            self._array, self._size = np.asarray(items, self._array.dtype, self._order), len(items)

    def extend(self, items: NDArray[Any]) -> None:
        size = self._size + len(items)
        if size > len(self._array):
            grown = np.empty((size + size // 4, *self._array.shape[1:]), self._array.dtype, self._order)
            grown[: self._size] = self.view
            self._array = grown
        self._array[self._size : size] = items
        self._size = size
