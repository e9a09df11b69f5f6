"""Where the randomisation can speak: the rows in which every arm had a chance, and the balanced arms."""

import math

import numpy as np

from gmcp_bandit.analysis.evidence.conditions import Conditions
from gmcp_bandit.analysis.evidence.study import Setup, Study
from gmcp_bandit.evaluation.means import Cells, Mask, critical, effective
from gmcp_bandit.kernel import Floats

# A stretch of the log is of no use if its rows have over so many times the variance of an even trial's.
_MOST_VARIANCE = 50.0
# Usable stretches are left out only where that gains more than this factor in variance.
_WORTH_TRIMMING = 4.0
_STRETCHES, _SHORTEST_STRETCH = 200, 30
# The risk of a false alarm.
_RISK = 0.002
# Units in effect, in an arm or a cell. Uneven weights need more.
_FEWEST, _FEWEST_IF_ADAPTIVE = 8, 25
_FEWEST_CLUSTERS = 3


def is_enough(study: Study, weights: Floats) -> bool:
    """For an arm's own estimate. A few clusters of many rows will do, as Student's t allows for them."""
    if not study.setup.is_table or study.is_adaptive or not weights.any():
        return study.effective(weights) >= fewest(study)
    return study.effective(weights) >= _FEWEST_CLUSTERS and effective(weights) >= _FEWEST


def are_enough(study: Study, *cells: Floats) -> bool:
    """For a comparison of means with these weights."""
    return min(map(study.effective, cells)) >= fewest(study)


def interaction(study: Study, ours: Floats, theirs: Floats, rows: Mask) -> Cells | None:
    """A difference on these rows, less that on the others; if each of its four means has enough."""
    cells = [(1, ours * rows), (-1, theirs * rows), (-1, ours * ~rows), (1, theirs * ~rows)]
    return cells if are_enough(study, *(weights for _, weights in cells)) else None


def fewest(study: Study) -> int:
    return _FEWEST_IF_ADAPTIVE if study.is_adaptive else _FEWEST


def explored(study: Study) -> Mask:
    """Whole stretches are taken or left, as a single row's probability depends on the arm that it got.

    Only that arm's chance p is logged, but the others had 1 − p between them, which bounds the variance.
    The best stretches are kept as in Crump, Hotz, Imbens and Mitnik (2009).
    """
    rows = np.flatnonzero(~np.isnan(study.probabilities))
    kept, p, choices = np.zeros(len(study), bool), study.probabilities[rows], study.choices[rows]
    if not study.is_adaptive:
        kept[rows] = p < 1
        return kept
    variances = ((choices - 1) ** 2 / np.maximum(1 - p, 1e-6) + np.minimum(1 / p, choices)) / choices**2
    size, logged = max(_SHORTEST_STRETCH, len(rows) // _STRETCHES), study.logged[rows]
    stretches = np.unique(2 * (np.arange(len(rows)) // size) + logged, return_inverse=True)[1]
    counts = np.bincount(stretches)
    means = np.bincount(stretches, variances) / counts
    order = np.argsort(means)[: np.count_nonzero(means <= _MOST_VARIANCE)]
    if len(order):
        costs = np.cumsum((means * counts)[order]) / np.cumsum(counts[order]) ** 2.0
        last = costs.argmin() if costs[-1] > _WORTH_TRIMMING * costs.min() else -1
        kept[rows] = (means <= min(1.5 * means[order[last]], _MOST_VARIANCE))[stretches]
    return kept


def lacks_weight(study: Study, arm: int) -> bool:
    """An arm's weights average 1, unless some users had next to no chance of it."""
    excess, rows = study.weights(arm) - study.everyone(arm), study.offered[:, arm].sum()
    return bool(abs(excess.sum()) > max(0.02 * rows, 3.5 * np.linalg.norm(study.by_unit(excess))))


def imbalance(study: Study, conditions: Conditions, arm: int) -> set[str]:
    """The covariates in which the arm's weighted rows differ from all who could have got it."""
    weights, everyone = study.weights(arm), study.everyone(arm)
    weights, everyone, size = weights / weights.sum(), everyone / everyone.sum(), study.effective(weights)
    shares, gap = conditions.sums(everyone), weights - everyone
    squares, variance = conditions.sums(gap**2), shares * (1 - shares)
    tested = conditions.is_condition & (size * variance >= 5)
    if not tested.any():
        return set()
    observed = squares * (1 - shares) ** 2 + (gap @ gap - squares) * shares**2
    design_effect = max(study.design_effect(gap), 1)
    errors = np.sqrt(np.maximum(observed, variance * (gap @ gap))[tested] * design_effect)
    differences = np.abs(conditions.sums(gap)[tested])
    off = differences > 1e-9 + errors * critical(_RISK / len(study.arms) / conditions.tests.max())
    return {conditions.terms[j].covariate for j in np.flatnonzero(tested)[off]}


def cure(setup: Setup, rows: int, arms: int) -> str:
    """A setting with which a log of this length would have told something, and its cost."""
    if setup.is_table:
        return setup.about_probability if setup.probability else "give more rows"
    rate = min(max(math.ceil(20 * 150 * arms / max(rows, 1)) / 20, 0.05), 0.5)
    if rate <= setup.min_exploration:
        return f"let more decisions be made with min_exploration at {setup.min_exploration:g}, as it is now"
    change = (
        f"raise min_exploration from {setup.min_exploration:g}"
        if setup.min_exploration
        else "set min_exploration"
    )
    return f"{change} to {rate:g}, which gives up {rate:.0%} of the bandit's gain over random play"
