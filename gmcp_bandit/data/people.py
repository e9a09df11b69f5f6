"""Which samples are one person's: those of a unit, and the slots of a request.

A value may be shown, or become a threshold, only if several people have it, however often each came.
"""

import numpy as np

from gmcp_bandit.data.rows import Frame
from gmcp_bandit.kernel import Floats, Ints


def person_of(unit: str | None, time: float = 0.0, slots: int = 1) -> float:
    """A sample's `person`, from its unit's digest or else its request. 0 is someone seen only once."""
    return 1.0 + int(unit[:12], 16) if unit else -1.0 - time if slots > 1 else 0.0


def people_of(persons: Floats) -> Ints | None:
    """For each sample, a number that only its person's have. None if nobody has two."""
    known = np.flatnonzero(persons)
    _, first, places = np.unique(persons[known], return_index=True, return_inverse=True)
    if len(first) == len(known):
        return None
    people = np.arange(len(persons))
    people[known] = known[first][places]
    return people


def ordered(x: Floats, people: Ints | None) -> tuple[Floats, Ints | None]:
    """A feature's values without the nulls, sorted, and each only once for a person; and whose they are."""
    if people is None:
        return np.sort(x[~np.isnan(x)]), None
    order = np.lexsort((people, x))
    x, people = x[order], people[order]
    is_kept = ~np.isnan(x)
    is_kept[1:] &= (x[1:] != x[:-1]) | (people[1:] != people[:-1])
    return x[is_kept], people[is_kept]


def people_with(frame: Frame, people: Ints | None) -> Floats:
    """By column, how many people have it."""
    if people is None:
        return frame.moments.counts
    starts, positions, values = frame.design.rows()
    entries, width = slice(starts[0], starts[-1]), frame.design.shape[1]
    pairs = (np.repeat(people, np.diff(starts)) * width + positions[entries])[values[entries] != 0]
    return np.bincount(np.unique(pairs) % max(width, 1), minlength=width).astype(float)
