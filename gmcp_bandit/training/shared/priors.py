"""How large the shared model's terms tend to be, learned from the samples (empirical Bayes).

A term's prior variance leans on its group's, such as that of all segment × topic products, and the
group's on its kind's. A group that has no effect thus shrinks to nothing, and a lone large effect
is still believed.
"""

import numpy as np

from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.model import ARM_KEY
from gmcp_bandit.training.shared.terms import CONSTANT, SLOT, Terms

# By kind, the variance that all its terms together are first expected to add, in `unit`s.
_EXPECTED = np.array([1e4, 1.0, 0.3, 0.3, 0.5, 1.0])
# The most that they may come to add. Where the reward is a function of them, there would be no end.
_MOST = 12.0
# How many terms' worth of trust a term has in its group, a group in its kind, and a kind in the above.
_IN_GROUP, _IN_KIND, _IN_EXPECTED = 2.0, 1.0, 0.5


class Priors:
    def __init__(self, terms: Terms, unit: float, log_scale: bool) -> None:
        self._kinds, self._groups = terms.kinds, _groups(terms)
        self._mean_squares, self._most = terms.mean_squares, _MOST * unit
        self._fixed = (terms.kinds == CONSTANT) | (terms.kinds == SLOT)
        reach = np.bincount(terms.kinds, terms.mean_squares, len(_EXPECTED))
        reach[SLOT] = 1
        self._expected = unit * _EXPECTED / np.maximum(reach, 1)
        self._kind_of_group = np.zeros(self._groups.max() + 1, np.int64)
        self._kind_of_group[self._groups] = terms.kinds
        self._of_group: Floats = self._expected[self._kind_of_group]
        # On a log scale, a rare term whose samples all agree would likewise grow without end.
        shares = terms.users.shares[terms.of_user] * terms.shown.shares[terms.of_shown]
        self._ceilings = self._most * shares / (terms.mean_squares + 1e-300) if log_scale else np.inf
        selected = np.minimum(terms.selected**2, self._ceilings)
        self.variances: Floats = np.maximum(self._expected[terms.kinds], selected)

    def update(self, means: Floats, variances: Floats) -> None:
        """One of MacKay's fixed-point steps, from the terms' posterior."""
        known = np.clip(1 - variances / self.variances, 0, 1)
        groups, kind_of = self._groups, self._kind_of_group
        sizes, evidence = np.bincount(groups, means**2 / self.variances), np.bincount(groups, known)
        of_kind = (
            np.bincount(kind_of, self._of_group * sizes / (1 + evidence), len(_EXPECTED))
            + _IN_EXPECTED * self._expected
        ) / (np.bincount(kind_of, evidence / (1 + evidence), len(_EXPECTED)) + _IN_EXPECTED)
        self._of_group = (self._of_group * sizes + _IN_KIND * of_kind[kind_of]) / (evidence + _IN_KIND)
        learned = (means**2 + _IN_GROUP * self._of_group[groups]) / (known + _IN_GROUP)
        added = np.bincount(self._kinds, learned * self._mean_squares)[self._kinds]
        learned *= self._most / np.maximum(added, self._most)
        self.variances = np.where(self._fixed, self.variances, np.minimum(learned, self._ceilings))

    def typical(self, kind: int) -> float:
        mine = self._kinds == kind
        return float(self.variances[mine].mean() if mine.any() else self._expected[kind] / 30)


def _groups(terms: Terms) -> Ints:
    users, shown = (
        np.unique([_field(name) for name in side.names], return_inverse=True)[1]
        for side in (terms.users, terms.shown)
    )
    pairs = users[terms.of_user] * len(shown) + shown[terms.of_shown]
    return np.unique(pairs * len(_EXPECTED) + terms.kinds, return_inverse=True)[1]


def _field(name: str) -> str:
    """The values of one category are alike, and so are all plain numbers, and all arms."""
    if name.startswith(ARM_KEY):
        return "arm"
    return name.partition("=")[0] + "=" if "=" in name else "number" if name else ""
