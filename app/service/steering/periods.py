"""Joins a guardrail's periods as they age, so that twice the decisions have only one or two more."""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping

from gmcp_bandit.evaluation.sums import ONE, Sums
from gmcp_bandit.evaluation.watch import BANDIT

_BY_PERIOD = re.compile(r"(?P<guardrail>.+):(?P<what>\w+:\w+)@(?P<period>\d+)")
# Neighbours are joined if together they have no more decisions than this, or than came after them.
_SMALL = 500 * ONE
# Some process may still be deciding in so many of the newest.
_OPEN = 2


def merged(totals: Mapping[str, int]) -> Sums:
    """A value that comes for a period which is no more goes to the one that has taken it in."""
    made = defaultdict[str, dict[int, int]](dict)
    for name, amount in totals.items():
        if (own := _BY_PERIOD.fullmatch(name)) and own["what"] == f"{BANDIT}:made":
            made[own["guardrail"]][int(own["period"])] = amount
    starts, found = {guardrail: _starts(periods) for guardrail, periods in made.items()}, Sums()
    for name, amount in totals.items():
        if (own := _BY_PERIOD.fullmatch(name)) and (kept := starts.get(own["guardrail"])):
            start = kept[max(bisect_right(kept, int(own["period"])) - 1, 0)]
            name = f"{own['guardrail']}:{own['what']}@{start}"
        found[name] += amount
    return found


def _starts(made: Mapping[int, int]) -> list[int]:
    starts, later, size = list[int](), 0, 0
    for period in sorted(made, reverse=True):
        if len(starts) > _OPEN and size + made[period] <= max(_SMALL, later):
            starts[-1], size = period, size + made[period]
        else:
            starts.append(period)
            later, size = later + size, made[period]
    return starts[::-1]
