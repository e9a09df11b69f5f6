"""The search for groups of users in which one arm's advantage over others is not what it is elsewhere.

All rows serve both the search and the estimate. The test is corrected for every rule that could have been
found, and the interval for the winner's luck.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr

from gmcp_bandit.analysis.evidence import overlap
from gmcp_bandit.analysis.evidence.conditions import Term
from gmcp_bandit.analysis.evidence.evidence import Evidence
from gmcp_bandit.evaluation.means import Z95, Estimate, Mask, critical
from gmcp_bandit.kernel import Floats
from gmcp_bandit.rules import Condition
from gmcp_bandit.terms import covariate_of

# The risk of finding any subgroup where there is none; and the part of it that goes to rules of two
# conditions.
_RISK, _FOR_PAIRS = 0.025, 0.1
# In z².
_AS_GOOD = 4.0
_MOST_FOUND, _MOST_FOR_ONE_ARM, _CHECKED_COVARIATES = 12, 3, 4


class Comparison(NamedTuple):
    """An arm, against the average of some others."""

    arm: int
    against: Sequence[int]


class Found(NamedTuple):
    comparison: Comparison
    conditions: tuple[Condition, ...]
    share: float
    inside: Estimate
    elsewhere: Estimate
    gap: Estimate
    # The z of its 95% intervals.
    z: float


class _Candidate(NamedTuple):
    conditions: tuple[Condition, ...]
    rows: Mask
    gap: Estimate
    # The z that it must pass, and by how much it led the next rule.
    bar: float
    lead: float

    @property
    def margin(self) -> float:
        return self.gap.z - self.bar


def search(evidence: Evidence, comparisons: Sequence[Comparison]) -> list[Found]:
    """The clearest first. Each is taken out of the rewards before the next is looked for."""
    searches = [_Search(evidence, each, _RISK / len(comparisons)) for each in comparisons]
    residuals, found = evidence.residuals, list[Found]()
    best = {own: own.best(residuals) for own in searches}
    while len(found) < _MOST_FOUND and (passed := {own: c for own, c in best.items() if c and c.margin > 0}):
        own, winner = max(passed.items(), key=lambda each: each[1].margin)
        if subgroup := own.measured(winner):
            found.append(subgroup)
        own.used.append({covariate_of(condition.feature) for condition in winner.conditions})
        arm = own.comparison.arm
        residuals = residuals - winner.gap.value * (evidence.study.chosen == arm) * (
            winner.rows - winner.rows.mean()
        )
        best |= {
            other: other.best(residuals)
            for other in searches
            if other is own or arm in other.comparison.against
        }
    return found


def after_selection(lead: float, most: float) -> float:
    """The z for a 95% interval of a winner that led, by so many errors, both its rivals and the critical z.

    A narrow winner was probably lucky. This is the lesser of two bounds: that of a normal law cut off at the
    runner-up, and the `most` that holds for all candidates at once (Andrews, Kitagawa and McCloskey, 2024).
    Either can fail, so each has half of the 2.5%.
    """

    def excess(z: float) -> float:
        return float(log_ndtr(-z) - log_ndtr(lead - z)) - math.log(0.0125)

    return most if lead <= 0 or excess(most) >= 0 else float(brentq(excess, Z95, most))


class _Search:
    def __init__(self, evidence: Evidence, comparison: Comparison, risk: float) -> None:
        study, (arm, against) = evidence.study, comparison
        self._evidence, self.comparison, self._risk = evidence, comparison, risk
        self.used: list[set[str]] = []
        rivals = study.offered[:, against].sum(1)
        self._everyone = study.everyone(arm) * (rivals > 0)
        others = np.isin(study.chosen, against) / np.maximum(rivals, 1)
        self._weights = [self._everyone * got / study.probabilities for got in (study.chosen == arm, others)]
        self._rows = [np.flatnonzero(weights) for weights in self._weights]
        # How much the repeats of units add to the variance, overall. A small cell cannot be trusted to show
        # it.
        y = evidence.residuals
        ours, theirs = (w * (y - w @ y / (w.sum() or 1)) for w in self._weights)
        self._design_effect = max(study.design_effect(ours - theirs), 1)

    def best(self, residuals: Floats) -> _Candidate | None:
        conditions, barred = self._evidence.conditions, self._evidence.barred.union(*self.used)
        if len(self.used) == _MOST_FOR_ONE_ARM or not conditions.terms or not all(map(len, self._rows)):
            return None
        allowed = conditions.is_condition & ~conditions.about(barred)
        singles = list(self._checked(residuals, allowed, None, (1 - _FOR_PAIRS) * self._risk))
        if not singles:
            return None
        best = max(singles, key=lambda each: each.margin)
        allowed &= ~conditions.about([covariate_of(best.conditions[0].feature)])
        risk = _FOR_PAIRS * self._risk / (4 * conditions.tests.max())
        pairs = [pair for side in _sides(best) for pair in self._checked(residuals, allowed, side, risk)]
        # A second condition must gain more than the luckiest would by chance.
        least = math.hypot(best.gap.z, critical(0.05 / conditions.tests.max())) if best.margin > 0 else 0
        return max(
            (pair for pair in pairs if pair.margin > 0 and pair.gap.z > least),
            key=lambda each: each.margin,
            default=best,
        )

    def measured(self, winner: _Candidate) -> Found | None:
        """On the rewards as they are. None if it stood out only beside the earlier ones."""
        evidence, (ours, theirs) = self._evidence, self._weights
        gap = self._gap(evidence.residuals, winner.rows)
        if gap is None or gap.z <= winner.bar:
            return None
        noise = self._noise(evidence.residuals, winner.rows)
        inside, elsewhere = (
            evidence.study.contrast(evidence.residuals, [(1, ours * rows), (-1, theirs * rows)], noise)
            for rows in (winner.rows, ~winner.rows)
        )
        z = after_selection(min(winner.lead, gap.z - winner.bar), winner.bar)
        share = float(np.average(winner.rows, weights=self._everyone))
        return Found(self.comparison, winner.conditions, share, inside, elsewhere, gap, z)

    def _checked(
        self, y: Floats, allowed: Mask, first: tuple[Condition, Mask] | None, risk: float
    ) -> Iterator[_Candidate]:
        """The rules that look best on a first pass, one for each of a few covariates, tested in full."""
        conditions = self._evidence.conditions
        scores = np.where(allowed, self._screen(y, first[1] if first else None), 0)
        for _ in range(_CHECKED_COVARIATES if first is None else 1):
            if not scores[j := int(scores.argmax())] > 0:
                return
            if best := self._candidate(y, j, first, risk, scores):
                # Of the thresholds that fit about as well, the roundest reads best.
                alike = scores**2 * best.gap.z**2 >= scores[j] ** 2 * (best.gap.z**2 - _AS_GOOD)
                own = np.flatnonzero(
                    alike & (scores > 0) & (conditions.covariates == conditions.covariates[j])
                )
                k = min(own.tolist(), key=lambda k: (_digits(conditions.terms[k]), -scores[k]))
                rounder = self._candidate(y, k, first, risk, scores) if k != j and best.margin > 0 else None
                yield rounder if rounder and rounder.margin > 0 else best
            scores[conditions.covariates == conditions.covariates[j]] = 0

    def _candidate(
        self, y: Floats, j: int, first: tuple[Condition, Mask] | None, risk: float, scores: Floats
    ) -> _Candidate | None:
        conditions = self._evidence.conditions
        condition = conditions.terms[j].condition
        rows = (conditions.column(j) > 0) & (first[1] if first else True)
        if condition is None or (gap := self._gap(y, rows)) is None:
            return None
        # The other value of a two-valued covariate is the same rule.
        rival = scores[np.abs(scores - scores[j]) > 1e-9 * scores[j]].max(initial=0)
        rule = (first[0], condition) if first else (condition,)
        return _Candidate(
            rule, rows, gap, critical(risk / conditions.tests[j]), gap.z * (1 - rival / scores[j])
        )

    def _screen(self, y: Floats, within: Mask | None) -> Floats:
        """In proportion to each rule's z, were all rows independent and equally noisy."""
        gaps, variances = np.zeros((2, len(self._evidence.conditions.terms)))
        for sign, weights, rows in zip((1, -1), self._weights, self._rows, strict=True):
            own, w = self._evidence.conditions.take(rows), weights[rows]
            whole = np.array([w, w * y[rows], w * w])
            inside = np.array([own.sums(each if within is None else each * within[rows]) for each in whole])
            for side, (total, earned, squares) in (
                (sign, inside),
                (-sign, whole.sum(1, keepdims=True) - inside),
            ):
                enough = (total > 1e-9 * w.sum()) & (
                    total**2 >= overlap.fewest(self._evidence.study) * squares
                )
                total = np.where(enough, total, 1)
                gaps += side * earned / total
                variances += np.where(enough & (squares > 0), squares / total**2, np.inf)
        return np.asarray(np.abs(gaps) / np.sqrt(variances))

    def _gap(self, y: Floats, rows: Mask) -> Estimate | None:
        (ours, theirs), study = self._weights, self._evidence.study
        if not (cells := overlap.interaction(study, ours, theirs, rows)):
            return None
        gap = study.contrast(y, cells, self._noise(y, rows))
        # Where rewards have no noise, round-off is no finding.
        return gap._replace(error=gap.error + 1e-9 * float(np.ptp(study.rewards)))

    def _noise(self, y: Floats, rows: Mask) -> Floats:
        """By row, the variance on its side of the rule, pooled over the arms."""
        noise = np.zeros(len(y))
        for side in (rows, ~rows):
            cells = [y[own[side[own]]] for own in self._rows]
            noise[side] = sum(len(cell) * cell.var() for cell in cells) / (sum(map(len, cells)) - 2)
        return noise * self._design_effect


def _sides(single: _Candidate) -> Iterator[tuple[Condition, Mask]]:
    """A threshold's other side is not simply its negation, where some values are missing or lie on it."""
    [condition] = single.conditions
    yield condition, single.rows
    if condition.is_flag:
        yield condition._replace(above=False), ~single.rows


def _digits(term: Term) -> float:
    """Of its threshold. A last 5 counts for half."""
    if not term.condition or term.condition.is_flag:
        return 0.5
    digits = f"{abs(term.condition.threshold):.14e}".partition("e")[0].replace(".", "").rstrip("0")
    return len(digits) - digits.endswith("5") / 2
