"""Where a number may be cut: at round values near its quantiles."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gmcp_bandit.kernel import Floats, Ints

_MOST_KNOTS = 128
# A knot is the roundest value in a range that holds so many people, and so gives away none of them.
FEWEST_BETWEEN = 4


class Knots(NamedTuple):
    """The samples that are not `> above[k]` are those that are `< below[k]`. Both rise."""

    above: Floats
    below: Floats

    @classmethod
    def of(cls, ordered: Floats, people: Ints | None = None) -> "Knots":
        """From a feature's values, sorted. The ranges are even, but halve towards both ends.

        If some may be one person's, give both as `people.ordered` does.
        """
        if (n := len(ordered)) < 3 * FEWEST_BETWEEN:
            return cls(np.zeros(0), np.zeros(0))
        size = max(FEWEST_BETWEEN, n // _MOST_KNOTS)
        tail = size >> np.arange((size // FEWEST_BETWEEN).bit_length())[::-1]
        ranks = np.concatenate([tail, np.arange(2 * size, n - size - size // 2, size), n - 1 - tail[::-1]])
        ranks = ranks if people is None else _shared(ranks, people)
        above = np.unique(roundest(ordered[ranks[:-1]], ordered[ranks[1:]]))
        passed = ordered.searchsorted(above, "right")
        above, passed = above[passed < n], passed[passed < n]
        # Only where a sample lies on the knot does its other side need a value of its own.
        return cls(above, np.where(ordered[passed - 1] < above, above, -roundest(-ordered[passed], -above)))


def _shared(ranks: Ints, people: Ints) -> Ints:
    """A range of too few people joins the next."""
    kept, within = [ranks[0]], set[int]()
    for start, end in pairwise(ranks.tolist()):
        for person in people[start : end + 1]:
            within.add(person)
            if len(within) == FEWEST_BETWEEN:
                kept.append(end)
                within.clear()
                break
    return np.array(kept)


def roundest(low: Floats, high: Floats) -> Floats:
    """The value with the fewest digits from `low` up to, but without, `high`; `low` if the two are equal."""
    gap, found = np.where(high > low, high - low, 1), low
    exponents = np.floor(np.log10(gap) + 1e-9)
    up, down = 10.0 ** exponents.clip(0), 10.0 ** (-exponents).clip(0)
    for step in (1, 5, 10):
        tried = np.ceil(low * down / (up * step) - 1e-9) * step * up / down
        found = np.where((low <= tried) & (tried < high), tried, found)
    return found + 0.0
