"""Which columns `auto` may learn from: not round-off, ids or timestamps, which predict nothing."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmcp_bandit.data.moments import COUNT, HIGH, LOW, MEAN, SQUARES
from gmcp_bandit.data.rows import Frame
from gmcp_bandit.kernel import Floats, Ints, kernel

# As in user_id, userId, uid and created_at, but not paid, valid or format.
_LABEL = re.compile(
    r"(?i:(^|[\W_])(u?u?id|guid|(user|session|request)id|timestamp|ts|epoch)|_at)$|[a-z](Id|ID)$"
)
REASONS = {
    "id": "its name and its many values make it an id",
    "clock": "it is a time or a serial number, whose values will not recur",
    "constant": "it varies by no more than round-off",
}
_LOOKED_AT, _MOST_NAMED = 64, 20
_FEWEST_FOR_A_CLOCK = 12
# Seconds since 1970, from 2001 to 2096, and the same in thousandths, millionths and billionths.
_EPOCHS = [(1e9 * unit, 4e9 * unit) for unit in (1, 1e3, 1e6, 1e9)]


class Screened(NamedTuple):
    eligible: NDArray[np.bool_]
    # By name, the reason; for the first few. A feature that was seen only once is not among them.
    left_out: dict[str, str]


def screened(frame: Frame, dated: NDArray[np.bool_]) -> Screened:
    """`dated` are the rows whose order is that of time."""
    usable, large, constant = _eligible(frame.moments.table, frame.moments.rows)
    found = _labels(frame, large, dated) | {"constant": constant}
    for columns in found.values():
        usable[columns] = False
    return Screened(
        usable, {name: why for why, own in found.items() for name in frame.names.take(own[:_MOST_NAMED])}
    )


def eligible(frame: Frame, dated: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return screened(frame, dated).eligible


def _labels(frame: Frame, columns: Ints, dated: NDArray[np.bool_]) -> dict[str, Ints]:
    """Those of these columns of large numbers that are ids, and those that are clocks."""
    if not len(columns):
        return {}
    named = np.array([bool(_LABEL.search(name)) for name in frame.names.take(columns)])
    ids, far = columns[named], columns[frame.moments.table[columns, LOW] >= 1_000]
    ids = ids[[_seldom_repeats(frame, column) for column in ids]] if len(ids) else ids
    far = np.setdiff1d(far, ids)
    enough = len(far) and frame.moments.rows >= _FEWEST_FOR_A_CLOCK
    return {"id": ids, "clock": far[_are_clocks(frame, far, np.flatnonzero(dated))] if enough else far[:0]}


def _seldom_repeats(frame: Frame, column: int) -> bool:
    """The id of one of a few stores tells them apart, as a user's cannot."""
    values = frame.design.select(np.array([column])).columns().values
    values = _evenly_spaced(values[values != 0])
    return 2 * len(np.unique(values)) > len(values)


def _are_clocks(frame: Frame, columns: Ints, dated: Ints) -> NDArray[np.bool_]:
    """Whether each column is a time, or a serial number: one that rises from decision to decision."""
    values = frame.design.take(_evenly_spaced(np.arange(frame.moments.rows))).select(columns).dense()
    low, high, whole = values.min(0), values.max(0), (values == np.rint(values)).all(0)
    # Rewards that come out of order shuffle the times, but leave them close together.
    epoch = np.any([(first < low) & (high < last) & (high < 1.1 * low) for first, last in _EPOCHS], axis=0)
    clocks: NDArray[np.bool_] = epoch & (whole | (high - low > 100))
    if len(dated) >= _FEWEST_FOR_A_CLOCK:
        steps = np.diff(frame.design.take(_evenly_spaced(dated)).select(columns).dense(), axis=0)
        clocks |= ((steps > 0).mean(0) > 0.9) & (whole | epoch)
    return clocks


def _evenly_spaced(items: NDArray[Any]) -> NDArray[Any]:
    return items[np.linspace(0, len(items) - 1, min(len(items), _LOOKED_AT)).astype(np.int64)]


@kernel
def _eligible(table: Floats, rows: int) -> tuple[NDArray[np.bool_], Ints, Ints]:
    """Those seen twice that vary beyond round-off; of them, those that could be labels; and the rest."""
    usable, large = np.zeros(len(table), np.bool_), np.zeros(len(table), np.bool_)
    flat = np.zeros(len(table), np.bool_)
    for j in range(len(table)):
        if table[j, COUNT] >= 2:
            size, reach = max(abs(table[j, LOW]), abs(table[j, HIGH])), table[j, HIGH] - table[j, LOW]
            extremes = table[j, COUNT] * (table[j, HIGH] - table[j, MEAN]) * (table[j, MEAN] - table[j, LOW])
            # A number that went through single precision is off by far more, but in one way only.
            precision = 3e-7 if table[j, SQUARES] > 0.99 * extremes else 1e-14
            constant = table[j, COUNT] == rows and 0 < reach <= precision * size
            usable[j] = size > 1e-15 and not constant
            large[j] = usable[j] and reach > 0 and size >= 100
            flat[j] = not usable[j]
    return usable, large.nonzero()[0], flat.nonzero()[0]
