"""Which columns `auto` may learn from: not round-off, ids or timestamps, which predict nothing."""

import re

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.data.moments import COUNT, HIGH, LOW, MEAN, SQUARES
from gmcp_bandit.data.rows import Frame
from gmcp_bandit.kernel import Floats, Ints, kernel

# As in user_id, userId, uid and created_at, but not paid, valid or format.
_LABEL = re.compile(
    r"(?i:(^|[\W_])(u?u?id|guid|(user|session|request)id|timestamp|ts|epoch)|_at)$|[a-z](Id|ID)$"
)
_LOOKED_AT = 64
_FEWEST_FOR_A_CLOCK = 12
# Seconds since 1970, from 2001 to 2096, and the same in thousandths, millionths and billionths.
_EPOCHS = [(1e9 * unit, 4e9 * unit) for unit in (1, 1e3, 1e6, 1e9)]


def eligible(frame: Frame) -> NDArray[np.bool_]:
    usable, large = _eligible(frame.moments.table, frame.moments.rows)
    if len(large):
        usable[large] = [not _LABEL.search(name) for name in frame.names.take(large)]
        table = frame.moments.table
        large = large[(table[large, LOW] >= 1_000) & usable[large]]
    if len(large) and frame.moments.rows >= _FEWEST_FOR_A_CLOCK:
        usable[large[_are_clocks(frame, large)]] = False
    return usable


def _are_clocks(frame: Frame, columns: Ints) -> NDArray[np.bool_]:
    """Whether each column is a serial number or a time: one that rises from sample to sample."""
    rows = np.unique(np.linspace(0, frame.moments.rows - 1, _LOOKED_AT).astype(np.int64))
    values = frame.design.take(rows).select(columns).dense()
    steps, low, high = np.diff(values, axis=0), values.min(0), values.max(0)
    # Rewards that come out of order shuffle the times, but leave them close together.
    epoch = np.any([(first < low) & (high < last) & (high < 1.1 * low) for first, last in _EPOCHS], axis=0)
    whole = (values == np.rint(values)).all(0)
    clocks: NDArray[np.bool_] = (epoch & (whole | (high - low > 100))) | (
        ((steps > 0).mean(0) > 0.9) & (whole | epoch)
    )
    return clocks


@kernel
def _eligible(table: Floats, rows: int) -> tuple[NDArray[np.bool_], Ints]:
    """Those seen twice that vary by more than round-off; and of them, those that could be labels."""
    usable, large = np.zeros(len(table), np.bool_), np.zeros(len(table), np.bool_)
    for j in range(len(table)):
        if table[j, COUNT] >= 2:
            size, reach = max(abs(table[j, LOW]), abs(table[j, HIGH])), table[j, HIGH] - table[j, LOW]
            extremes = table[j, COUNT] * (table[j, HIGH] - table[j, MEAN]) * (table[j, MEAN] - table[j, LOW])
            # A number that went through single precision is off by far more, but in one way only.
            precision = 3e-7 if table[j, SQUARES] > 0.99 * extremes else 1e-14
            constant = table[j, COUNT] == rows and 0 < reach <= precision * size
            usable[j] = size > 1e-15 and not constant
            large[j] = usable[j] and reach > 0 and size >= 100
    return usable, large.nonzero()[0]
