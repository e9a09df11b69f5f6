"""An arm that reaches into its unit's later decisions, like a reminder that only pulls orders forward."""

from collections.abc import Iterator

import numpy as np

from gmcp_bandit.analysis.checks.columns import Column
from gmcp_bandit.analysis.checks.signs import RISK, Doubt
from gmcp_bandit.analysis.evidence import overlap
from gmcp_bandit.analysis.evidence.evidence import Evidence
from gmcp_bandit.analysis.evidence.study import Study, means_by
from gmcp_bandit.errors import quoted
from gmcp_bandit.evaluation.means import Estimate, critical
from gmcp_bandit.kernel import Floats, Ints

_KEPT = 0.95
_REACHES, _MOST_ARMS = (1, 8), 10
# In errors of an arm's mean. Less leaves the intervals as good as they were.
_MATERIAL = 0.3


def keep_their_arm(whole: Study) -> bool:
    """Whether units come back, and next to always get the arm that they had; on the rows that count."""
    rows = np.flatnonzero(overlap.explored(whole))
    rows = rows[np.lexsort((whole.times[rows], whole.units[rows]))]
    again, same = (np.diff(own[rows]) == 0 for own in (whole.units, whole.chosen))
    return bool(again.any() and np.average(same, weights=again / whole.probabilities[rows[1:]]) > _KEPT)


def is_steady(study: Study, column: Column) -> bool:
    """Whether next to all rows have the value that their unit had at first."""
    order, first = np.argsort(-study.times), np.zeros(study.unit_count, np.int32)
    first[study.units[order]] = column.codes[order]
    return bool(np.mean(column.codes == first[study.units]) > _KEPT)


def changed(evidence: Evidence) -> set[str]:
    """The covariates in which the arms have come to differ."""
    study, conditions = evidence.study, evidence.conditions
    return set[str]().union(*(overlap.imbalance(study, conditions, arm) for arm in evidence.most_played))


def carry_over(whole: Study, declared: Evidence, usable: Evidence) -> Iterator[Doubt]:
    """Where units change arms, each draw is also a trial of what it does to the unit's next rows.

    It is seen in what their covariates promise, and in what they earn. But if one draw tells the next, their
    own arm would pass for it, so that only what was known before that arm can be looked at.
    """
    study = usable.study
    units = whole.units[study.places]
    order = np.lexsort((study.times, units))
    ahead = np.searchsorted(units[order], units[order], "right") - np.arange(len(order)) - 1
    arms = study.most_played(_MOST_ARMS)
    if len(arms) < 2 or not ahead.any():
        return
    arms, everyone = arms[:1] if len(arms) == 2 else arms, np.ones(len(study), bool)
    rewards = study.rewards - means_by(study.chosen + 1, usable.residuals, everyone)
    for arm in arms:
        is_tied = _later(study, arm, 1.0 * (study.chosen == arm), None, order, ahead, 1).z > 2.5
        targets = [declared.expected] if is_tied else [usable.expected, rewards]
        for y, reach in ((y, reach) for y in targets for reach in _REACHES):
            found = _later(study, arm, y, declared.expected, order, ahead, reach)
            error = np.std(declared.residuals) / np.sqrt(np.sum(study.chosen == arm))
            if found.z > critical(RISK / len(arms) / 4) and abs(found.value) * reach > _MATERIAL * error:
                yield Doubt(
                    f"there is carry-over: after {quoted(study.arms[arm])}, a unit's later decisions earn "
                    f"{'more' if found.value > 0 else 'less'}, so a difference between single decisions is "
                    "not what an arm would gain if it were given throughout; keep each unit on one arm"
                    + " (sticky_seconds), or compare units with a holdout"
                    * (not study.setup.is_table)
                )
                return


def _later(
    study: Study, arm: int, y: Floats, now: Floats | None, order: Ints, ahead: Ints, reach: int
) -> Estimate:
    """The arm's effect on the mean of y over the unit's next rows. What is known `now` takes out noise."""
    places = np.arange(len(y))
    sums = np.r_[0, np.cumsum(y[order] - y.mean())]
    steps = np.minimum(ahead, reach)
    later, rows = np.zeros(len(y)), np.zeros(len(y), bool)
    later[order] = (sums[places + steps + 1] - sums[places + 1]) / np.maximum(steps, 1)
    rows[order] = ahead > 0
    rows &= study.offered[:, arm]
    ours = study.weights(arm) * rows
    theirs = (
        (study.chosen != arm) * rows * study.shares / study.probabilities / np.maximum(study.choices - 1, 1)
    )
    if not overlap.are_enough(study, ours, theirs):
        return Estimate(0.0, 0.0, 1.0)
    if now is not None and (x := rows * (now - now[rows].mean())) @ x > 1e-12 * (later @ later):
        later -= x * (x @ later) / (x @ x)
    return study.contrast(later, [(1, ours), (-1, theirs)], float(later[rows].var()))
