"""Online least squares for every arm at once, for OFUL, LinUCB and OLS-Bandit."""

import numpy as np

from app.lab.simulation.matrix import row_of
from gmcp_bandit.glm.design import Design
from gmcp_bandit.kernel import Floats

_BATCH = 32
_WIDEST_INVERSE = 1_200


class Ridges:
    """Per arm, A = penalty·I + XᵀX, with a last column of ones, and θ = A⁻¹Xᵀy.

    A⁻¹ is kept as M − UᵀU. New rows join U, which is folded into M in batches; where M would be
    too large, it stays I/penalty and U keeps growing.
    """

    def __init__(self, design: Design, arms: int, penalty: float) -> None:
        self._design, self._penalty = design, penalty
        width = design.shape[1] + 1
        self._inverse = np.tile(np.eye(width) / penalty, (arms, 1, 1)) if width <= _WIDEST_INVERSE else None
        self._recent = np.zeros((arms, _BATCH, width))
        self._used = np.zeros(arms, int)
        self._theta = np.zeros((arms, width))
        self.log_determinants = np.zeros(arms)  # Of A/penalty.

    def means(self, t: int) -> Floats:
        at, x = self._row(t)
        means: Floats = self._theta[:, at] @ x
        return means

    def widths(self, t: int) -> Floats:
        """√(xᵀA⁻¹x)."""
        at, x = self._row(t)
        if self._inverse is None:
            whole = x @ x / self._penalty
        else:
            whole = (self._inverse if isinstance(at, slice) else self._inverse[:, at[:, None], at]) @ x @ x
        widths: Floats = np.sqrt(
            np.maximum(whole - ((self._recent[:, : self._used.max(), at] @ x) ** 2).sum(1), 0)
        )
        return widths

    def add(self, t: int, arm: int, reward: float) -> None:
        at, x = self._row(t)
        recent = self._recent[arm, : self._used[arm]]
        gain = -(recent[:, at] @ x) @ recent
        if self._inverse is None:
            gain[at] += x / self._penalty
        else:
            gain += x @ self._inverse[arm][at]
        growth = 1 + max(float(gain[at] @ x), 0.0)
        self._theta[arm] += gain * (reward - self._theta[arm, at] @ x) / growth
        self.log_determinants[arm] += np.log(growth)
        self._recent[arm, self._used[arm]] = gain / np.sqrt(growth)
        self._used[arm] += 1
        if self._used[arm] == self._recent.shape[1]:
            if self._inverse is None:
                self._recent = np.concatenate([self._recent, np.zeros_like(self._recent)], axis=1)
            else:
                self._inverse[arm] -= self._recent[arm].T @ self._recent[arm]
                self._recent[arm], self._used[arm] = 0, 0

    def _row(self, t: int) -> tuple[slice | np.typing.NDArray[np.int64], Floats]:
        at, x = row_of(self._design, t)
        return slice(None) if isinstance(at, slice) else np.append(at, self._design.shape[1]), np.append(
            x, 1.0
        )
