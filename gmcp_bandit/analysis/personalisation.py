"""What choosing for each user earns over giving everyone the best single arm.

Each fold is served by a rule that was learned on the folds before it, so the folds' errors are
uncorrelated (Luedtke and van der Laan, 2016). The rule must beat every single arm.
"""

import numpy as np

from gmcp_bandit.analysis.evidence import overlap
from gmcp_bandit.analysis.evidence.evidence import Evidence
from gmcp_bandit.analysis.evidence.regression import predictions
from gmcp_bandit.analysis.presenting.results import Personalisation
from gmcp_bandit.evaluation.means import Z95, Mask, critical
from gmcp_bandit.kernel import Ints

_FOLDS, _MOST_ARMS = 5, 10
# An arm is left out if taking it in would leave less than this share of the rows with all of them on offer.
_LEAST_COMMON = 0.25


def personalisation(evidence: Evidence, lower_is_better: bool, seed: int) -> Personalisation:
    study, sign = evidence.study, -1 if lower_is_better else 1
    arms, common = _rivals(evidence)
    if len(arms) < 2:
        return Personalisation(reason="fewer than two arms can be judged on the same users")
    folds, y = study.folds(_FOLDS, seed + 1), sign * evidence.residuals
    best = max(arms, key=lambda arm: np.average(y, weights=study.weights(arm) * common))
    # A later fold's rule has seen more, and counts for more.
    weights = common * np.sqrt(folds) * study.shares / study.probabilities
    ours = weights * (study.chosen == _choices(evidence, arms, common, folds, sign))
    theirs = {arm: weights * (study.chosen == arm) for arm in arms}
    if not overlap.are_enough(study, ours, *theirs.values()):
        return Personalisation(best_arm=study.arms[best], reason="too few rows are left to try a rule on")
    gains = {
        arm: study.contrast(y, [(1, ours), (-1, own)], evidence.least_noise(own))
        for arm, own in theirs.items()
    }
    low = min(gain.interval(Z95)[0] for gain in gains.values())
    # The arm that looks best was lucky. And choosing for each user could always choose that arm.
    high = max(
        min(gain.interval(critical(0.05 / len(arms)))[1] for gain in gains.values()), gains[best].value, 0
    )
    return Personalisation(
        best_arm=study.arms[best],
        difference=sign * gains[best].value + 0.0,
        interval=(-high + 0.0, -low + 0.0) if lower_is_better else (low, high),
        verdict="better" if low > 1e-9 * np.ptp(study.rewards) else "unproven",
    )


def _rivals(evidence: Evidence) -> tuple[list[int], Mask]:
    """The arms with most rows; and the rows in which all of them were on offer."""
    study, arms, common = evidence.study, list[int](), np.ones(len(evidence.study), bool)
    for arm in sorted(evidence.arms, key=lambda arm: -study.effective(study.weights(arm))):
        together = common & study.offered[:, arm]
        enough = overlap.are_enough(study, *(study.weights(k) * together for k in [*arms, arm]))
        if together.mean() >= _LEAST_COMMON and enough:
            arms, common = [*arms, arm], together
        if len(arms) == _MOST_ARMS:
            break
    return arms, common


def _choices(evidence: Evidence, arms: list[int], common: Mask, folds: Ints, sign: int) -> Ints:
    """By row, the arm that the earlier folds favour for it."""
    study, conditions, chosen = evidence.study, evidence.conditions, np.full(len(folds), -2)
    for fold in range(1, _FOLDS):
        rows = np.flatnonzero(common & (folds == fold))
        new, expected = conditions.take(rows), np.full((len(arms), len(rows)), -np.inf)
        for k, arm in enumerate(arms):
            if len(known := np.flatnonzero(common & (folds < fold) & (study.chosen == arm))):
                units, y = len(np.unique(study.units[known])), sign * evidence.residuals[known]
                expected[k] = predictions(conditions.take(known), y, units, new, evidence.barred)
        chosen[rows] = np.array(arms)[expected.argmax(0)]
    return chosen
