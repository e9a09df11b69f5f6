"""Whether the arms had the chances that the analysis takes them to have had."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gmcp_bandit.analysis.checks.columns import Column
from gmcp_bandit.analysis.checks.signs import RISK, Doubt, dependence
from gmcp_bandit.analysis.evidence import overlap
from gmcp_bandit.analysis.evidence.study import Study, means_by, numbered
from gmcp_bandit.errors import quoted

_MOST_TESTED_ARMS, _MOST_NAMED, _FEW_CHANCES = 20, 3, 20
# What tools and people file those under who saw several arms, or none.
_UNDRAWN = re.compile(
    r"\W*_*(multi(ple)?([ _-]?(variants?|arms?|exposures?|groups?))?|unknown|un(assigned|allocated)|not[ _-]?"
    r"(set|assigned|randomi[sz]ed)|cross(ed)?[ _-]?over|contaminated|"
    r"conflict(ed|ing)?|excluded|switche[dr]s?)_*\W*"
)
# These can as well be the names of arms.
_MAYBE_UNDRAWN = re.compile(r"\W*(both|mixed|other|several|overlap)([ _-]?(variants|arms|groups))?\W*")
_LEAST_UNDRAWN = 0.01


def uneven(study: Study, columns: Sequence[Column]) -> list[Column]:
    """The columns by which the arms' shares differ, each within the strata and the columns before it."""
    found = list[Column]()
    left = [column for column in columns if not _numbers_a_sorted_file(study, column)]
    while left and len(found) < _MOST_NAMED and not study.is_adaptive:
        rows = study.one_each(~np.isnan(study.probabilities))
        arms = study.most_played(_MOST_TESTED_ARMS, rows)
        arms = arms[:1] if len(arms) == 2 else arms
        draws = [(got := study.chosen == arm, means_by(study.cells, got, rows)) for arm in arms]
        tests = [min((dependence(column, rows, *draw) for draw in draws), default=1.0) for column in left]
        if min(tests) * len(left) * max(len(arms), 1) >= RISK:
            break
        found.append(left.pop(int(np.argmin(tests))))
        study = study.stratified(found[-1].levels(), even_if_logged=True)
    return found


def _numbers_a_sorted_file(study: Study, column: Column) -> bool:
    """A serial number that was given out after the rows had been sorted by arm."""
    if not column.is_serial:
        return False
    shares, arms = np.bincount(study.chosen + 1) / len(study), study.chosen[np.argsort(column.codes)]
    return bool(np.mean(arms[1:] != arms[:-1]) < (1 - shares @ shares) / 4)


def turned(study: Study) -> tuple[Study, list[Doubt]]:
    """A propensity score is one arm's chance on every row. Then the other arm's rows had the rest."""
    p = study.probabilities
    if len(study.arms) != 2 or not (study.logged & (p < 1)).all():
        return study, []
    for other in (0, 1):
        mended = replace(study, probabilities=np.where(study.chosen == other, 1 - p, p))
        if overlap.lacks_weight(study, other) and not any(overlap.lacks_weight(mended, k) for k in (0, 1)):
            text = (
                f"the column {quoted(study.setup.probability)} holds the chance of "
                f"{quoted(study.arms[1 - other])} on every row, and not that of the row's own arm; "
                f"so the rows of {quoted(study.arms[other])} are taken to have had 1 less that"
            )
            levels = numbered(p)
            return mended.stratified(levels) if levels.max() < _FEW_CHANCES else mended, [Doubt(text, False)]
    return study, []


def undrawn_arms(study: Study) -> Iterator[Doubt]:
    """Who lands in such a group depends on what they did, so the real arms are no longer alike."""
    sizes = study.by_arm(study.one_each(study.chosen >= 0))
    names = [name.casefold() for name in study.arms]
    for k, name in enumerate(names if len(names) > 2 else ()):
        parts = {part.strip(" '\"[]{}()") for part in re.split(r"[,;|/+&]| and ", name)}
        is_list = len(parts) > 1 and parts <= set(names)
        typical = np.median(np.delete(sizes, k))
        is_odd = abs(sizes[k] - typical) > max(4 * np.sqrt(sizes[k] + typical), typical / 4)
        if _UNDRAWN.fullmatch(name) or (is_odd and (is_list or _MAYBE_UNDRAWN.fullmatch(name))):
            yield Doubt(
                f"{quoted(study.arms[k])} seems to be no drawn arm, but those who saw several arms or none, "
                "and the other arms lack them; put each under the arm that was drawn first, "
                "or if it was drawn, rename it",
                bool(sizes[k] >= _LEAST_UNDRAWN * sizes.sum()),
            )
