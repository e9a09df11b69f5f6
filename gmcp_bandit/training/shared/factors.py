"""The features that enter the shared model, centred and scaled, after a constant."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.moments import COUNT, HIGH, MEAN, SQUARES
from gmcp_bandit.data.rows import Frame
from gmcp_bandit.data.rule_columns import with_rules
from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.design import Compressed, Dense, Sparse
from gmcp_bandit.glm.products import Products
from gmcp_bandit.kernel import Floats, Indices, Ints, kernel
from gmcp_bandit.model import Effects, Path
from gmcp_bandit.rules import rules_among
from gmcp_bandit.terms import Factor, Role


class Factors(NamedTuple):
    # Their keys, and what those stand for.
    names: list[str]
    factors: list[Factor]
    centres: Floats
    scales: Floats
    # The share of the rows in which each is not zero.
    shares: Floats
    matrix: Sparse
    steps: Floats

    @classmethod
    def of(cls, frame: Frame, columns: Ints) -> "Factors":
        moments = frame.moments
        table, shares = moments.table[columns], moments.table[columns, COUNT] / moments.rows
        names = ["", *frame.names.take(columns)]
        factors = [Factor.of(name) for name in names]
        is_key = np.array([factor.role is not Role.FEATURE for factor in factors[1:]], bool)
        # Indicators stay sparse. A number that is mostly there can lie far from zero.
        centred = (shares > 0.5) & (table[:, SQUARES] > 0)
        centres = np.r_[0, centred * shares * table[:, MEAN]]
        scales = np.r_[1, np.where(is_key, 1, moments.scale(True)[columns])]
        binary = (table[:, HIGH] == 1) & np.isclose(
            table[:, SQUARES], table[:, COUNT] * table[:, MEAN] * (1 - table[:, MEAN])
        )
        steps = np.r_[1, np.where(binary, 1, scales[1:])]
        matrix = _matrix(frame, columns, centres, scales)
        return cls(names, factors, centres, scales, np.r_[1, shares], matrix, steps)


def predict(effects: Effects, data: Data, own: bool) -> Floats:
    """The effects on each sample, with or without those that are one arm's `own`."""
    of_user, of_shown = np.array(effects.of_user), np.array(effects.of_shown)
    values = np.array(effects.coefficients)
    if not own:
        values[np.array([Factor.of(key).role is Role.ARM for key in effects.shown])[of_shown]] = 0
    used = np.flatnonzero(values)
    left, of_user = _used(data.users, effects.users, effects.user_centres, of_user[used])
    right, of_shown = _used(data.shown, effects.shown, effects.shown_centres, of_shown[used])
    return Products(left, right).predict(of_user * right.width + of_shown, values[used])


def level_at(path: Path, times: Floats) -> Floats | float:
    if not path.edges:
        return path.levels[0]
    return np.array(path.levels)[np.searchsorted(path.edges, times, "right")]


def _used(frame: Frame, names: Sequence[str], centres: Sequence[float], factors: Ints) -> tuple[Sparse, Ints]:
    """The matrix of just these factors, and their places in it."""
    used = np.union1d([0], factors)
    keys = [names[j] for j in used[1:].tolist()]
    frame = with_rules(frame, rules_among(keys))
    columns = frame.positions(keys)
    return _matrix(frame, columns, np.array(centres)[used], np.ones(len(used))), np.searchsorted(
        used, factors
    )


def _matrix(frame: Frame, columns: Ints, centres: Floats, scales: Floats) -> Sparse:
    """`columns` are the frame's for the factors after the constant, with −1 for one that it lacks."""
    design, factors = frame.design, np.flatnonzero(columns >= 0)
    if isinstance(design, Dense):
        design, columns = Dense(design.array[:, columns[factors]]), np.arange(len(factors))
    else:
        columns = columns[factors]
    place = np.zeros(design.shape[1], np.uint32)
    place[columns] = factors + 1
    return Sparse(Compressed(*_standardise(*design.rows(), place, centres, scales)), len(centres))


@kernel
def _standardise(
    starts: Ints, positions: Indices, values: Floats, place: Indices, centres: Floats, scales: Floats
) -> tuple[Ints, Indices, Floats]:
    centred = np.flatnonzero(centres)
    at = np.zeros(len(centres), np.int64)
    for k in range(len(centred)):
        at[centred[k]] = k + 1
    rows = len(starts) - 1
    room = rows * (1 + len(centred))
    for k in range(starts[0], starts[-1]):
        room += place[positions[k]] > 0 and at[place[positions[k]]] == 0
    new_starts, new_positions, new_values = (
        np.zeros(rows + 1, np.int64),
        np.empty(room, np.uint32),
        np.empty(room),
    )
    for i in range(rows):
        first = new_starts[i]
        new_positions[first], new_values[first] = 0, 1.0
        count = first + 1
        for j in centred:
            new_positions[count], new_values[count] = j, -centres[j] / scales[j]
            count += 1
        for k in range(starts[i], starts[i + 1]):
            j = place[positions[k]]
            if at[j]:
                new_values[first + at[j]] = (values[k] - centres[j]) / scales[j]
            elif j:
                new_positions[count], new_values[count] = j, values[k] / scales[j]
                count += 1
        new_starts[i + 1] = count
    return new_starts, new_positions, new_values
