"""Dates and times of day, as people write them."""

import re
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache

import numpy as np

from gmcp_bandit.kernel import Floats

DAY = 86_400
_CLOCK = re.compile(
    r"(.*?)[ T,]*(?<![\d:])(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([AP]M)?"
    r" ?(?:Z|UTC|GMT|[+-]\d\d:?(?:\d\d)?)?",
    re.IGNORECASE,
)
_DATES = (
    *(f"%Y{mark}%m{mark}%d" for mark in "-/."),
    *(
        mark.join([*order, year])
        for mark in "/.- "
        for order in (("%d", "%m"), ("%m", "%d"), ("%d", "%b"), ("%d", "%B"))
        for year in ("%Y", "%y")
    ),
    *(f"{month} %d{comma} %Y" for month in ("%b", "%B") for comma in (",", "")),
    "%Y-%m",
)
_LONGEST = 50


def seconds_of(texts: Sequence[str]) -> Floats | None:
    """On the clock on which they were written; None unless all are times of one format.

    Where 01/02 reads both ways, either reading puts the same rows on one day.
    """
    dates, seconds = [], []
    for text in texts:
        if len(text) > _LONGEST or not any(map(str.isdigit, text)):
            return None
        clock = _CLOCK.fullmatch(text)
        date, hour, minute, second, half = clock.groups("") if clock else (text, "0", "0", "", "")
        hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
        dates.append(date)
        seconds.append(3_600 * hours + 60 * int(minute) + int(second or 0))
    for form in _DATES:
        try:
            return np.asarray(np.array([_day(date, form) for date in dates], float) * DAY + seconds)
        except ValueError:
            continue
    return None


def seconds_in(numbers: Floats) -> Floats | None:
    """If they are seconds since 1970, or thousandths of them or less, in this century and within years."""
    for unit in (1, 1e3, 1e6, 1e9):
        if 1e9 * unit < numbers.min() <= numbers.max() < min(4e9 * unit, 1.1 * numbers.min()):
            return numbers / unit
    return None


@lru_cache(4_096)
def _day(date: str, form: str) -> int:
    return datetime.strptime(date, form).toordinal() if date else 0
