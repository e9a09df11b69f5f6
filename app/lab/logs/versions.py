"""Tells a later version of a file that was imported from another file that happens to share rows with it."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from app.lab.logs.fingerprints import HASHES, Fingerprints
from app.store.log.loads import Source
from gmcp_bandit.kernel import Ints

_Mask: TypeAlias = NDArray[np.bool_]

# If two samples of one population hold a row twice, it is in both about half of the time. So it takes this
# many shared rows to be beyond coincidence.
_FEWEST_SHARED = 14
# Or this many, if the later file has all the earlier one's rows, and none twice.
_FEWEST_CONTAINED = 3
# Of the rows that two versions share, about this share at most have had their reward changed.
_CHANGED = 0.02
_LOG_COINCIDENCE = math.log(1e-4)


class Earlier(NamedTuple):
    load_id: int
    source: Source
    hashes: bytes | None


class Recognised(NamedTuple):
    # The first and the last line of each stretch that needs no loading.
    lines: list[tuple[int, int]]
    # The loads that brought those; and those of them whose every row the file still has.
    loads: list[int]
    continues: list[int]
    # How many of those rows have another reward now.
    changed: int
    # Of the other rows, how many are in a file that this one resembles, though too little to be its version.
    doubtful: int


def recognise(file: Fingerprints, earlier: Iterable[Earlier], has_metrics: bool = False) -> Recognised:
    """With further metrics any number of rows may have changed, as a slow one is filled in later."""
    known, changed, doubtful = np.zeros((3, len(file.hashes)), bool)
    loads, continues = list[int](), set[int]()
    for id, source, stored in sorted(earlier, key=lambda each: -each.source.rows):
        if id in continues or not source.rows:
            continue
        same, is_whole = _at_an_end(file, source), True
        if same is None and stored:
            old = np.frombuffer(stored, HASHES)
            old = old[old["whole"].astype(np.uint32) != old["key"]]
            found = _matched(file.hashes["whole"], old["whole"])
            kept = _matched(old["whole"], file.hashes["whole"])
            others = np.flatnonzero(~found)
            others = others[_matched(file.hashes["key"][others], old["key"][~kept])]
            shared = _rare_rows_shared(old["whole"], file.hashes["whole"], len(others))
            is_contained = kept.sum() + len(others) == len(old) and _are_distinct(file.hashes["whole"])
            least = _FEWEST_CONTAINED + len(others) if is_contained else _FEWEST_SHARED
            if shared >= least or (kept.all() and _keeps_order(old, file.hashes)):
                same = _matched(file.hashes["whole"], np.frombuffer(stored, HASHES)["whole"])
                is_whole = bool(kept.all())
                changed[others] = True
            elif has_metrics and _rare_rows_shared(old["key"], file.hashes["key"], 0) >= _FEWEST_SHARED:
                same, is_whole = _matched(file.hashes["whole"], np.frombuffer(stored, HASHES)["whole"]), False
                changed[others] = True
            elif shared:
                doubtful |= found
        if same is not None:
            known |= same
            loads.append(id)
            continues.update([id, *source.continues] if is_whole else ())
    edges = np.flatnonzero(np.diff(np.r_[False, known | changed, False])).reshape(-1, 2)
    lines = file.lines[edges - np.arange(2)].tolist()
    counts = (int((rows & ~known).sum()) for rows in (changed, doubtful))
    return Recognised(list(map(tuple, lines)), loads, sorted(continues), *counts)


def _at_an_end(file: Fingerprints, source: Source) -> _Mask | None:
    """The earlier file's rows, in any order, if this one starts or ends with them."""
    rows, places = file.hashes["whole"], np.arange(len(file.hashes))
    for stretch in (
        (places < source.rows, places >= len(rows) - source.rows) if source.rows <= len(rows) else ()
    ):
        if int(rows[stretch].sum(dtype=np.uint64)) == source.fingerprint:
            return stretch
    return None


def _matched(values: NDArray[Any], others: NDArray[Any]) -> _Mask:
    """Each value's first occurrences, as many as `others` has of it."""
    order = np.argsort(values, kind="stable")
    ordered, matched = values[order], np.zeros(len(values), bool)
    matched[order] = np.arange(len(values)) - np.searchsorted(ordered, ordered) < _counts(ordered, others)
    return matched


def _counts(values: NDArray[Any], among: NDArray[Any]) -> Ints:
    among = np.sort(among)
    return np.searchsorted(among, values, "right") - np.searchsorted(among, values)


def _are_distinct(values: NDArray[Any]) -> bool:
    return bool(np.diff(np.sort(values)).all())


def _rare_rows_shared(old: NDArray[Any], new: NDArray[Any], changed: int) -> int:
    """How many rows occur once in each; 0 unless that is half of them, and far more than two samples share.

    By Good and Turing, a sample as large holds each of them 2·(pairs)/(singles) times on average.
    """
    values, counts = np.unique(old, return_counts=True)
    singles, size = values[counts == 1], len(new) / max(len(old), 1)
    shared, by_chance = int((_counts(singles, new) == 1).sum()), 2 * int((counts == 2).sum()) * size
    least = max(len(singles) * min(size, 1) / 2, 2 * by_chance + 3 * math.sqrt(by_chance))
    return shared if shared >= least and changed <= 1 + _CHANGED * shared else 0


def _keeps_order(old: NDArray[Any], new: NDArray[Any]) -> bool:
    """Whether the new file is the old one with rows put in, by more than coincidence. Runs show nothing."""
    n, m, rows = len(old), len(new), old["whole"]
    telling = rows[1:][rows[1:] != rows[:-1]]
    ways = math.lgamma(m + 1) - math.lgamma(n + 1) - math.lgamma(m - n + 1)
    rest = iter(new["whole"].tolist())
    unlikely = ways + np.log(_counts(telling, new["whole"]) / m).sum() < _LOG_COINCIDENCE
    return bool(unlikely) and all(row in rest for row in rows.tolist())
