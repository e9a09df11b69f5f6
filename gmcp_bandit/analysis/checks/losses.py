"""Outcomes that were not lost by chance."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gmcp_bandit.analysis.checks.columns import Column
from gmcp_bandit.analysis.checks.signs import RISK, dependence
from gmcp_bandit.analysis.evidence.study import Study, means_by, numbered
from gmcp_bandit.kernel import Floats, Ints

_MOST_PREDICTORS, _MOST_TESTED_ARMS, _ROUNDS, _ROWS_IN_A_CELL = 4, 10, 20, 10


def predictors(study: Study, columns: Sequence[Column]) -> list[Column]:
    """The columns that say who is missing, in all arms or in one, beyond what those before them say."""
    lost, drawn, found = np.isnan(study.rewards), ~np.isnan(study.probabilities), list[Column]()
    if not (lost & drawn).any() or lost[drawn].all():
        return found
    left, rows = [column for column in columns if not _records_the_loss(column, study)], study.one_each(drawn)
    parts = [rows, *(rows & (study.chosen == arm) for arm in study.ranked(_MOST_TESTED_ARMS, rows))]
    groups = study.chosen + 1
    while left and len(found) < _MOST_PREDICTORS:
        chances = means_by(groups, lost, rows)
        tests = [min(dependence(column, part, lost, chances) for part in parts) for column in left]
        if min(tests) * len(left) * len(parts) >= RISK:
            break
        found.append(left.pop(int(np.argmin(tests))))
        groups = numbered(groups, found[-1].levels())
    return found


def _records_the_loss(column: Column, study: Study) -> bool:
    """As a reason for dropping out does, or a second outcome. It says nothing of what was lost."""
    lost = np.isnan(study.rewards)
    only_if_lost = np.bincount(column.codes, ~lost)[column.codes] == 0
    recurs = np.bincount(column.codes)[column.codes] > 1
    is_declared = study.setup.is_table and column.name in study.setup.before
    return not is_declared and bool(np.mean((only_if_lost & recurs)[lost]) > 0.9)


def weighed(study: Study, columns: Sequence[Column]) -> tuple[Study, float]:
    """Each row with an outcome also stands for those like it that lost theirs, by raking (Deming and
    Stephan, 1940). With it comes the share of the rows that have none like them.
    """
    if not columns:
        return study, 0.0
    lost, weights = np.isnan(study.rewards), np.nan_to_num(study.shares / study.probabilities)
    cells = [_cells(study, column.levels()) for column in columns]
    joint = numbered(*cells)
    cells += [joint] * bool(len(cells) > 1 and joint.max() * 2 * _ROWS_IN_A_CELL < len(study))
    factors: Floats = 1.0 * ~lost
    for _ in range(_ROUNDS):
        for own in cells:
            wanted, present = np.bincount(own, weights), np.bincount(own, weights * factors)
            factors = factors * np.divide(wanted, present, np.ones(len(wanted)), where=present > 0)[own]
    unmatched = max(np.average(np.bincount(own, ~lost)[own] == 0, weights=weights) for own in cells)
    shares = study.shares * np.where(lost | (weights == 0), 1, factors)
    return replace(study, shares=shares / shares[~lost].mean()), float(unmatched)


def _cells(study: Study, levels: Ints) -> Ints:
    """Within each arm, where there are rows enough for that."""
    cells = numbered(study.chosen + 1, levels)
    return cells if cells.max() * _ROWS_IN_A_CELL < len(study) else levels
