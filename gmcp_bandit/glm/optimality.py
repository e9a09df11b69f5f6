"""The optimality (KKT) check: which columns outside the working set must join it."""

import math
from typing import NamedTuple

import numpy as np

from gmcp_bandit.glm.design import Design
from gmcp_bandit.kernel import Floats, Ints, kernel


class Violations(NamedTuple):
    """`outside` is empty if no column violates; else it holds the near ones too, to save passes."""

    near: Ints
    outside: Ints
    # Each outside column's gradient over its penalty.
    excess: Floats


class Pass(NamedTuple):
    """A pass over the data as they once were: gradient = Xᵀ·residual."""

    residual: Floats
    gradient: Floats

    def bound(self, design: Design, norms: Floats, residual: Floats) -> Floats:
        """An upper bound on |Xᵀ·residual| now that rows were appended, reading only those rows.

        On the old rows, column j's gradient has moved by at most ‖xⱼ‖ times the residuals' change.
        """
        old = len(self.residual)
        change = residual[:old] - self.residual
        bound = design.span(old, len(residual)).correlate(residual[old:])
        _widen(bound, self.gradient, norms, math.sqrt(change @ change))
        return bound


def violations(
    gradient: Floats,
    lambda_: float,
    scale: Floats,
    penalty_factor: Floats,
    working: Ints,
    near: float,
    room: float = 0.0,
) -> Violations:
    """Column j's penalty is lambda_·scaleⱼ·pⱼ; an empty array stands for ones.

    It is near if its gradient is over that share of its penalty, or within room·lambda_·scaleⱼ of it.
    """
    return Violations(*_violations(gradient, lambda_, scale, penalty_factor, working, near, room))


@kernel
def _widen(recent: Floats, earlier: Floats, norms: Floats, change: float) -> None:
    for j in range(len(recent)):
        recent[j] = abs(recent[j] + earlier[j]) + norms[j] * change if j < len(earlier) else abs(recent[j])


@kernel
def _violations(
    gradient: Floats,
    lambda_: float,
    scale: Floats,
    penalty_factor: Floats,
    working: Ints,
    near: float,
    room: float,
) -> tuple[Ints, Ints, Floats]:
    columns, ratios = np.empty(len(gradient), np.int64), np.empty(len(gradient))
    count = 0
    for j in range(len(gradient)):
        unit = lambda_ * (scale[j] if len(scale) else 1.0)
        threshold = unit * (penalty_factor[j] if len(penalty_factor) else 1.0)
        if abs(gradient[j]) > min(near * threshold, threshold - room * unit):
            columns[count], ratios[count] = j, abs(gradient[j]) / threshold
            count += 1
    outside = np.empty(count, np.int64)
    found, k, violated = 0, 0, False
    for i in range(count):
        while k < len(working) and working[k] < columns[i]:
            k += 1
        if k == len(working) or working[k] != columns[i]:
            violated |= ratios[i] > 1
            outside[found], ratios[found] = columns[i], ratios[i]
            found += 1
    found *= violated
    return columns[:count].copy(), outside[:found], ratios[:found]
