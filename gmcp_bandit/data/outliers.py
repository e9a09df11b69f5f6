"""Pulls a few wild values in, so that one mistyped number cannot wreck a model.

Up to three values at either end of a column, or of the rewards, are wild if the gap that cuts
them off is over ten times the range of all the rest. They are learned as the nearest tame value.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.data.moments import COUNT, HIGH, LOW, MEAN, SQUARES, Moments
from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.design import Dense, Design, Sparse
from gmcp_bandit.kernel import Floats, Indices, Ints, kernel

_MOST_WILD = 3


def tamed(data: Data, rewards_too: bool) -> Data:
    """`data` itself if nothing in it is wild; otherwise a copy."""
    if len(data) < 5:
        return data
    if (design := _tamed(data.design, data.moments)) is not data.design:
        data = replace(data, design=design, known_moments=None, only_grows=False)
    if rewards_too:
        column = Dense(data.rewards[:, None])
        if (rewards := _tamed(column, Moments.of(column))) is not column:
            data = replace(data, rewards=rewards.rows().values, known_moments=data.moments)
    return data


def _tamed(design: Design, moments: Moments) -> Design:
    suspects = _suspects(moments.table, moments.rows).nonzero()[0]
    if not len(suspects):
        return design
    fences = _fences(*design.select(suspects).columns(), moments.rows)
    if np.isinf(fences).all():
        return design
    low, high = np.full(design.shape[1], -np.inf), np.full(design.shape[1], np.inf)
    low[suspects], high[suspects] = fences.T
    if isinstance(design, Dense):
        return Dense(np.clip(design.array, low, high))
    _, positions, values = design.data
    return Sparse(design.data._replace(values=np.clip(values, low[positions], high[positions])), design.width)


@kernel
def _suspects(table: Floats, rows: int) -> NDArray[np.bool_]:
    """Whether, per column, one value accounts for much of the variance."""
    suspect = np.zeros(len(table), np.bool_)
    for j in range(len(table)):
        if table[j, SQUARES] > 0:
            share = table[j, COUNT] / rows
            mean = share * table[j, MEAN]
            squares = table[j, SQUARES] + table[j, COUNT] * (1 - share) * table[j, MEAN] ** 2
            reach = max(table[j, HIGH] - mean, mean - table[j, LOW])
            suspect[j] = reach**2 > (0.2 if rows >= 30 else 0.7) * squares
    return suspect


@kernel
def _fences(starts: Ints, _rows: Indices, values: Floats, rows: int) -> Floats:
    fences = np.empty((len(starts) - 1, 2))
    most = _MOST_WILD if rows >= 30 else 1
    for j in range(len(fences)):
        column = values[starts[j] : starts[j + 1]]
        # Few values say little about their range, so the gap must then be far wider.
        ratio = 10 * (1 + (20 / np.count_nonzero(column)) ** 2)
        ends = np.full((2, most + 1), -np.inf)  # The largest of −x and of x, in falling order.
        for k in range(len(column) + min(rows - len(column), most + 1)):
            for side in range(2):
                value = (column[k] if k < len(column) else 0.0) * (2 * side - 1)
                for place in range(most + 1):
                    if value > ends[side, place]:
                        value, ends[side, place] = ends[side, place], value
        for side in range(2):
            fence = np.inf
            for wild in range(1, most + 1):
                tame_range = ends[side, wild] + ends[1 - side, most]
                if tame_range > 0 and ends[side, wild - 1] - ends[side, wild] > ratio * tame_range:
                    fence = ends[side, wild]
            fences[j, side] = fence * (2 * side - 1)
    return fences
