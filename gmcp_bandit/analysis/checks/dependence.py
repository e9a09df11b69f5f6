"""Rows that belong together: totals, repeats, clusters, and the visits of one unit."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import bdtrc

from gmcp_bandit.analysis.checks.columns import Column
from gmcp_bandit.analysis.checks.signs import RISK, Doubt, flag
from gmcp_bandit.analysis.evidence import overlap
from gmcp_bandit.analysis.evidence.evidence import Evidence
from gmcp_bandit.analysis.evidence.study import Study, numbered
from gmcp_bandit.errors import quoted
from gmcp_bandit.evaluation.means import Mask, critical
from gmcp_bandit.kernel import Ints

NO_VARIANCE = "totals of amounts hold no variance of the single rewards; give a row for each decision or unit"
_EARLIER = re.compile(
    r"base[ _-]?line|base|pre([ _-].*|test|op|intervention|treatment)?|before.*|"
    r"screening|run[ _-]?in|[tv]0|bl"
)
_COINCIDENCE = 1e-6
_FEWEST_DISTINCT, _MOST_COPIES, _MOST_VISITS = 20, 20, 60
# By how much clusters must be able to raise the variance, before they matter.
_DESIGN_EFFECT = 1.1


def with_totals(study: Study, columns: Sequence[Column]) -> tuple[Study, list[Doubt]]:
    """The decisions that one line totals are one unit's, unless the lines are the cells of a table."""
    lines = numbered(study.times)
    firsts = np.unique(lines, return_index=True)[1]
    arms, patterns = study.chosen[firsts] + 1, _patterns(len(study), columns)[firsts]
    is_table = numbered(arms, patterns).max() + 1 == len(firsts) > 1.5 * len(set(patterns.tolist()))
    has_enough = np.median(np.unique(arms, return_counts=True)[1]) >= overlap.fewest(study)
    if has_enough and (study.setup.has_amounts or not is_table):
        return replace(study, units=lines), []
    return study, [Doubt(NO_VARIANCE)] * study.setup.has_amounts


def with_repeats(study: Study, columns: Sequence[Column]) -> tuple[Study, list[Doubt]]:
    """Rows that are equal more often than chance allows, as after a join, are one unit."""
    known = ~np.isnan(study.rewards)
    outcomes = numbered(np.where(known, study.rewards, np.inf))
    # The rows may have been given ids afterwards.
    plain = [c for c in columns if c.size < len(study) or not (c.labels or c.is_serial)]
    patterns = _patterns(len(study), plain)
    units = numbered(patterns, outcomes, study.chosen + 1)
    counts = np.bincount(units)
    copies = int(np.gcd.reduce(counts)) if len(plain) == len(columns) else 1
    if len(counts) >= _FEWEST_DISTINCT and 1 < copies <= _MOST_COPIES:
        # Rows that are equal by chance stay apart.
        units = np.argsort(np.argsort(units, kind="stable")) // copies
    elif np.bincount(units, known).max() > max(_MOST_COPIES, len(study) / 20) or not all(
        _share_arms(study, numbered(*keys)) for keys in ((patterns, outcomes), (outcomes, patterns))
    ):
        return study, []
    text = (
        f"{len(study) - units.max() - 1:,} of the {len(study):,} rows repeat another, as after a join, "
        "and the intervals count such repeats once; if they are different users, give --unit"
    )
    return replace(study, units=units), [Doubt(text, False)]


def _share_arms(study: Study, alike: Ints) -> bool:
    """Whether rows that are otherwise equal have one arm more often than their neighbours in this order."""
    order = np.lexsort((np.random.default_rng(0).random(len(study)), alike))
    order = order[~np.isnan(study.rewards[order])]
    is_tied, agrees = np.diff(alike[order]) == 0, np.diff(study.chosen[order]) == 0
    # One pair of each group, since its pairs are not independent.
    pairs = agrees[is_tied & ~np.r_[False, is_tied][:-1]]
    if len(pairs) < _FEWEST_DISTINCT / 2 or is_tied.all():
        return False
    shares = np.bincount(study.chosen + 1) / len(study)
    chance = max(float(agrees[~is_tied].mean()), float(shares @ shares))
    is_more = pairs.mean() - chance > (1 - chance) / 4
    return bool(is_more and bdtrc(pairs.sum() - 1, len(pairs), chance) < RISK / 10)


def _patterns(rows: int, columns: Sequence[Column]) -> Ints:
    return numbered(np.zeros(rows, np.int64), *(column.codes for column in columns))


def nested(study: Study, columns: Sequence[Column]) -> tuple[list[str], list[Doubt]]:
    """The columns whose every value has one arm only: clusters, or something that follows from the arm."""
    rows = study.one_each(study.chosen >= 0)
    arms, found, clusters, echoes = study.chosen[rows], [], [], []
    for column in columns if len(set(arms.tolist())) > 1 and not study.is_adaptive else ():
        codes = numbered(column.codes[rows])
        sizes = np.bincount(codes)
        cells, counts = np.unique(codes * len(study.arms) + arms, return_counts=True)
        commonest = np.zeros(len(sizes), np.int64)
        np.maximum.at(commonest, cells // len(study.arms), counts)
        repeats, chance = len(codes) - len(sizes), np.bincount(arms).max() / len(arms)
        strays = len(codes) - commonest.sum()
        if strays > repeats * (1 - chance) / 20 or repeats * math.log(chance) > math.log(_COINCIDENCE):
            continue
        found.append(column.name)
        if not column.is_time and np.unique(cells % len(study.arms), return_counts=True)[1].min() == 1:
            echoes.append(column)
        elif sizes @ sizes > _DESIGN_EFFECT * len(codes):
            clusters.append(column)
    doubts = [
        Doubt(
            f"each value of {quoted(column.name)} has one arm only, so its rows are not independent; if the "
            f"arms were drawn for each of its values, give {flag('--unit', column.name)}; "
            f"if it follows from the arm, {flag('--ignore', column.name)}"
        )
        # A measurement of the clusters has as many values as their names at most.
        for column in sorted(clusters, key=lambda own: (-own.size, own.labels is None))[:1]
    ]
    said = "tells the arm, and is not used; if it was there before the draw, the arms' difference may be its"
    return found, doubts + [Doubt(f"the column {quoted(each.name)} {said} effect", False) for each in echoes]


def earlier_rows(evidence: Evidence, columns: Sequence[Column]) -> Iterator[Doubt]:
    """Where units keep their arm, their first visit may have come before it was drawn."""
    study = evidence.study
    for column in (column for column in columns if column.size <= _MOST_VISITS):
        codes = column.codes[study.places]
        visits = int(numbered(study.units, codes).max()) + 1
        named = [k + 1 for k, label in enumerate(column.labels or ()) if _EARLIER.fullmatch(label.lower())]
        named = [k for k in named if k in codes]
        first = codes == (named[0] if named else codes[0] if column.labels else codes.min())
        if visits > 1.5 * study.unit_count and (
            named or (visits > 0.95 * len(study) and _starts(evidence, first))
        ):
            yield Doubt(
                f"the rows where {quoted(column.name)} is {quoted(column.label(codes[first][0]))} seem to "
                "have been measured before the draw, and water the difference down; keep only the later "
                "rows, with the earlier outcome as a column for --before; "
                f"or if none was, {flag('--ignore', column.name)}"
            )


def _starts(evidence: Evidence, first: Mask) -> bool:
    """Whether some arm differs from another on the later rows, and not on these."""
    study, y = evidence.study, evidence.residuals
    for arm in evidence.arms[1:]:
        if cells := overlap.interaction(study, study.weights(arm), study.weights(evidence.arms[0]), first):
            early, change = (study.contrast(y, own, 0) for own in (cells[:2], cells))
            if change.z > critical(RISK / (len(evidence.arms) - 1)) and early.z < critical(RISK):
                return True
    return False
