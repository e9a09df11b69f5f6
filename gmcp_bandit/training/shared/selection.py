"""Chooses the shared model's terms, among the products of a user's feature and one of what was shown."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.eligibility import eligible
from gmcp_bandit.data.rows import Frame
from gmcp_bandit.data.rule_columns import with_rules
from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.design import Columns
from gmcp_bandit.glm.families import Family
from gmcp_bandit.glm.merging import Targets
from gmcp_bandit.glm.products import Products
from gmcp_bandit.glm.solver import Solution, Solver
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.recipe import GridPoint, SharedEffects
from gmcp_bandit.rules import is_rule, rules_among
from gmcp_bandit.terms import Factor, Role
from gmcp_bandit.training.penalties import BARRED, Problem, sample_curvature
from gmcp_bandit.training.shared.factors import Factors

# These bound a fit's cost and a decision's, whatever d and the number of arms are.
_MOST_FACTORS, _MOST_OWN_ARMS, _MOST_TERMS = 512, 64, 480
# Of the factors that are there just for being common, a row holds this many at most.
_COMMON_PER_ROW = 100
# Of the terms, likewise: the Gram matrix costs its square.
_TERMS_PER_ROW = 128
# The kinds of term. Each has its own typical size.
CONSTANT, USER, FEATURE, PRODUCT, OWN, SLOT = range(6)


class Grown(NamedTuple):
    """A term with a rule: the keys of its two factors, and a first guess at its coefficient."""

    user: str
    shown: str
    size: float


class Terms(NamedTuple):
    users: Factors
    shown: Factors
    # Sorted columns of `products`; the first is the constant.
    columns: Ints
    kinds: Ints
    mean_squares: Floats
    # What 2sWL gave each, which is 0 for those that are here for being common.
    selected: Floats

    @property
    def products(self) -> Products:
        return Products(self.users.matrix, self.shown.matrix)

    @property
    def of_user(self) -> Ints:
        return self.columns // len(self.shown.names)

    @property
    def of_shown(self) -> Ints:
        return self.columns % len(self.shown.names)


def select_terms(data: Data, family: Family, recipe: SharedEffects, grown: Sequence[Grown] = ()) -> Terms:
    """Those that were `grown` or that 2sWL selects; then the commonest, where a weak effect is worth most."""
    users = _with_rules(data.users, _user_columns(data, family), rules_among(term.user for term in grown))
    of_shown = _shown_columns(data, recipe.newcomers)
    shown = _with_rules(data.shown, of_shown, rules_among(term.shown for term in grown))
    products, n = Products(users.matrix, shown.matrix), len(data)
    kinds = _kinds(users, shown).reshape(-1)
    shares = np.outer(users.shares, shown.shares).reshape(-1)
    mean_squares = products.squared().correlate(np.full(n, 1 / n))
    allowed = kinds > CONSTANT
    # The arms' levels are no terms, but without them here their products would stand in for them.
    selectable = allowed & (shares * n >= 3)
    selectable[1 : len(shown.names)] = True
    # A rule's products are those that it was grown for. Each arm then tries all the rules itself.
    built = np.logical_or.outer(list(map(is_rule, users.names)), list(map(is_rule, shown.names))).reshape(-1)
    selectable &= (mean_squares > 0) & ~built
    fit = _select(products, data.rewards, family, np.sqrt(mean_squares), selectable)
    selected = fit.dense(len(kinds)) * allowed
    chosen = np.argsort(-np.abs(fit.values) * np.sqrt(mean_squares[fit.columns]), kind="stable")
    chosen = fit.columns[chosen][allowed[fit.columns[chosen]]][: _MOST_TERMS // 2]
    left, right = ({key: j for j, key in enumerate(side.names)} for side in (users, shown))
    for user, factor, size in grown:
        if user in left and factor in right and mean_squares[at := left[user] * len(right) + right[factor]]:
            chosen, selected[at] = np.append(chosen, at), size
    main = recipe.main_effect_worth
    worth = shares * np.choose(kinds.clip(0), [0, main, main, 1, 1, 1e9]) * (selected == 0)
    rest = np.flatnonzero((worth * n >= 1) & ~built)
    rest = rest[np.argsort(-worth[rest], kind="stable")][: max(0, min(_MOST_TERMS, 64 + 2 * n) - len(chosen))]
    rest = rest[np.cumsum(shares[rest]) <= _TERMS_PER_ROW]
    columns = np.unique(np.r_[0, chosen, rest])
    return Terms(users, shown, columns, kinds[columns], mean_squares[columns], selected[columns])


def _with_rules(frame: Frame, columns: Ints, rules: list[str]) -> Factors:
    return Factors.of(with_rules(frame, rules), np.r_[np.arange(len(rules)), len(rules) + columns])


def _kinds(users: Factors, shown: Factors) -> Ints:
    """By user factor and shown factor; −1 for a product that is no term."""
    own, slot = np.array([(factor.role is Role.ARM, factor.role is Role.SLOT) for factor in shown.factors]).T
    kinds = np.tile(np.where(own, OWN, np.where(slot, -1, PRODUCT)), (len(users.names), 1))
    kinds[0] = np.where(own, -1, np.where(slot, SLOT, FEATURE))
    kinds[:, 0] = USER
    kinds[0, 0] = CONSTANT
    return kinds


def _user_columns(data: Data, family: Family) -> Ints:
    frame = data.users
    scale = frame.moments.scale(True)
    usable = eligible(frame, data.dated) & (scale > 0)
    common = _commonest(frame, np.flatnonzero(usable), _MOST_FACTORS // 2)
    if len(common) == usable.sum():
        return common
    fit = _select(frame.design, data.rewards, family, scale, usable)
    strongest = np.argsort(-np.abs(fit.values) * scale[fit.columns], kind="stable")[: _MOST_FACTORS // 2]
    return np.union1d(common, fit.columns[strongest])


def _shown_columns(data: Data, newcomers: float) -> Ints:
    """Where arms with features come and go, what own terms took from those would leave with the arm."""
    frame, arms = data.shown, np.unique(data.arms)
    usable = eligible(frame, data.dated) & (frame.moments.scale(True) > 0)
    busiest = arms[usable[arms]]
    usable[arms] = False
    rest = _commonest(frame, np.flatnonzero(usable), _MOST_FACTORS)
    if any(Factor.of(key).is_covariate for key in frame.names.take(rest)) and _newcomers(data) >= newcomers:
        return rest
    return np.union1d(_commonest(frame, busiest, _MOST_OWN_ARMS), rest)


def _newcomers(data: Data) -> int:
    """How many arms began in the newer half. Undated rows count as they came, unless sorted by arm."""
    arms, undated = data.arms[np.argsort(data.times, kind="stable")], int(np.count_nonzero(~data.dated))
    firsts = np.unique(arms, return_index=True)[1]
    is_sorted = bool(np.count_nonzero(np.diff(arms[:undated])) < np.count_nonzero(firsts < undated))
    return int(np.count_nonzero(firsts >= max(len(data) / 2, undated * is_sorted)))


def _commonest(frame: Frame, columns: Ints, most: int) -> Ints:
    counts = frame.moments.counts[columns]
    order = np.argsort(-counts, kind="stable")[:most]
    order = order[np.cumsum(counts[order]) <= _COMMON_PER_ROW * frame.moments.rows]
    # Of a wide vector, no position is commoner than the next.
    if 0 < len(order) < len(columns) and counts[order[-1]] == frame.moments.rows:
        order = order[:0]
    return np.sort(columns[order])


def _select(
    design: Columns, y: Floats, family: Family, scale: Floats, usable: np.typing.NDArray[np.bool_]
) -> Solution:
    """2sWL at the penalty that noise alone seldom passes."""
    noise = float(y.std())
    solution = Solution(np.zeros(0, np.int64), np.zeros(0), 0.0)
    if not noise or len(y) < 5 or not usable.any():
        return solution
    solver, steps = Solver(design, Targets(y), family, True, 5e-3), None
    unit, factor = np.where(usable, scale, 1), np.where(usable, 1, BARRED)
    curvature = sample_curvature(family, y)
    for _ in range(5):
        problem = Problem(noise, curvature, int(usable.sum()) + 1, unit, factor)
        steps = solver.two_steps(problem.penalty(GridPoint(c=1, ridge=1), len(y)), steps)
        # λ needs the noise, which only a fit reveals.
        residual, freedom = solver.residual(), max(1, len(y) - 3 * len(steps.final.columns))
        if (found := math.sqrt(residual @ residual / freedom)) > 0.75 * noise:
            break
        noise = found
    return solution if steps is None else steps.final
