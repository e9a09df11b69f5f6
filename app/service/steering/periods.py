"""Joins a guardrail's periods as they age, so that twice the decisions have only one or two more."""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping
from itertools import groupby

from gmcp_bandit.evaluation.sums import ONE, Sums
from gmcp_bandit.evaluation.watch import BANDIT, HOLDOUT

_BY_PERIOD = re.compile(r"(?P<guardrail>.+):(?P<side>\w+):(?P<what>\w+)@(?P<period>\d+)")
# Neighbours are joined if together they have no more decisions than this, or than came after them.
_SMALL = 500 * ONE
# Fewer of the holdout's decisions in a row can come by chance.
_PAUSE = 100 * ONE
# Some process may still be deciding in so many of the newest.
_OPEN = 2


def merged(totals: Mapping[str, int]) -> Sums:
    """A value that comes for a period which is no more goes to the one that has taken it in."""
    made = defaultdict[str, dict[str, dict[int, int]]](lambda: {BANDIT: {}, HOLDOUT: {}})
    for name, amount in totals.items():
        if (own := _BY_PERIOD.fullmatch(name)) and own["what"] == "made":
            made[own["guardrail"]][own["side"]][int(own["period"])] = amount
    starts, found = {key: _starts(sides[BANDIT], sides[HOLDOUT]) for key, sides in made.items()}, Sums()
    for name, amount in totals.items():
        if (own := _BY_PERIOD.fullmatch(name)) and (kept := starts.get(own["guardrail"])):
            start = kept[max(bisect_right(kept, int(own["period"])) - 1, 0)]
            name = f"{own['guardrail']}:{own['side']}:{own['what']}@{start}"
        found[name] += amount
    return found


def _starts(ours: Mapping[int, int], held: Mapping[int, int]) -> list[int]:
    """A pause, in which the holdout had everyone, is joined with no period of the bandit's."""
    starts, later = list[int](), 0
    runs = [list(run) for _, run in groupby(sorted({*ours, *held}, reverse=True), ours.__contains__)]
    size: int | None = None
    for k, run in enumerate(runs):
        if run[0] not in ours:
            if k in (0, len(runs) - 1) or sum(held[period] for period in run) >= _PAUSE:
                starts.append(run[-1])
                later, size = later + (size or 0), None
            continue
        for period in run:
            if size is not None and len(starts) > _OPEN and size + ours[period] <= max(_SMALL, later):
                starts[-1], size = period, size + ours[period]
            else:
                starts.append(period)
                later, size = later + (size or 0), ours[period]
    return starts[::-1]
