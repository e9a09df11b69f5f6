"""How large the shared model's terms tend to be, learned from the samples (empirical Bayes).

A term's prior variance leans on its group's, such as that of all segment × topic products, and the
group's on its kind's. A group that has no effect thus shrinks to nothing, and a lone large effect
is still believed.
"""

import numpy as np
from numpy.typing import ArrayLike

from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.recipe import SharedEffects
from gmcp_bandit.terms import Factor, Role
from gmcp_bandit.training.shared.selection import CONSTANT, SLOT, USER, Terms

_KINDS = SLOT + 1
# The prior variance of the constant, in units.
_FLAT = 1e4


class Priors:
    def __init__(self, terms: Terms, unit: float, log_scale: bool, recipe: SharedEffects) -> None:
        self._kinds, self._groups, self._recipe = terms.kinds, _groups(terms), recipe
        self._mean_squares, self._most = terms.mean_squares, recipe.most * unit
        self._fixed = (terms.kinds == CONSTANT) | (terms.kinds == SLOT)
        reach = np.bincount(terms.kinds, terms.mean_squares, _KINDS)
        reach[SLOT] = 1
        expected = np.full(_KINDS, recipe.expected_of_arms)
        expected[[CONSTANT, USER, SLOT]] = _FLAT, recipe.expected, recipe.expected
        self._expected = unit * expected / np.maximum(reach, 1)
        self._kind_of_group = np.zeros(self._groups.max() + 1, np.int64)
        self._kind_of_group[self._groups] = terms.kinds
        self._of_group: Floats = self._expected[self._kind_of_group]
        # On a log scale, a rare term whose samples all agree would likewise grow without end.
        shares = terms.users.shares[terms.of_user] * terms.shown.shares[terms.of_shown]
        self._ceilings = self._most * shares / (terms.mean_squares + 1e-300) if log_scale else np.inf
        selected = np.minimum(terms.selected**2, self._ceilings)
        self.variances: Floats = np.maximum(self._expected[terms.kinds], selected)

    def update(self, means: Floats, variances: Floats) -> None:
        """One fixed-point step of MacKay (1992), from the terms' posterior means m and variances v.

            τ² ← (m² + trust·τ² of its group) / (γ + trust)        γ = 1 − v/τ²

        γ is how far the samples determine the term. Groups lean on their kinds in the same way.
        """
        known = np.clip(1 - variances / self.variances, 0, 1)
        groups, kind_of, recipe = self._groups, self._kind_of_group, self._recipe
        sizes, evidence = np.bincount(groups, means**2 / self.variances), np.bincount(groups, known)
        of_kind = _leaning(
            np.bincount(kind_of, self._of_group * sizes / (1 + evidence), _KINDS),
            np.bincount(kind_of, evidence / (1 + evidence), _KINDS),
            self._expected,
            recipe.trust / 2,
        )
        self._of_group = _leaning(self._of_group * sizes, evidence, of_kind[kind_of], recipe.trust / 2)
        learned = _leaning(means**2, known, self._of_group[groups], recipe.trust)
        added = np.bincount(self._kinds, learned * self._mean_squares)[self._kinds]
        learned *= self._most / np.maximum(added, self._most)
        self.variances = np.where(self._fixed, self.variances, np.minimum(learned, self._ceilings))

    def of_groups(self) -> Floats:
        """By term, the variance that a new one of its group would start from."""
        return self._of_group[self._groups]

    def typical(self, kind: int) -> float:
        mine = self._kinds == kind
        return float(self.variances[mine].mean() if mine.any() else self._expected[kind] / 30)


def _leaning(squares: ArrayLike, evidence: ArrayLike, prior: Floats, trust: float) -> Floats:
    variances: Floats = np.add(squares, trust * prior) / np.add(evidence, trust)
    return variances


def _groups(terms: Terms) -> Ints:
    users, shown = (
        np.unique([_field(factor) for factor in side.factors], return_inverse=True)[1]
        for side in (terms.users, terms.shown)
    )
    pairs = users[terms.of_user] * len(shown) + shown[terms.of_shown]
    return np.unique(pairs * _KINDS + terms.kinds, return_inverse=True)[1]


def _field(factor: Factor) -> str:
    """The values of one category are alike, and so are all plain numbers, and all arms."""
    if factor.category is not None:
        return factor.category + "="
    return {Role.CONSTANT: "", Role.ARM: "arm", Role.RULE: "rule"}.get(factor.role, "number")
