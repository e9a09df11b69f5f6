"""Finds the time before which effects were different, by comparing the evidence for one set and for two.

A change of level alone is no change point: `levels` follows that, and forgets nothing else.
"""

import math
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.families import Family, curvatures
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.training.shared.effects import JointFit
from gmcp_bandit.training.shared.selection import FEATURE, PRODUCT

_PERIODS, _MOST_FEATURES, _MOST_ARMS, _FEWEST_SAMPLES = 32, 32, 32, 100


class ChangePoints(NamedTuple):
    # By arm, numbered as in the fit; and for all arms.
    of_arms: dict[int, float]
    of_all: float | None = None


class _Sums(NamedTuple):
    """Running sums over the periods of [1, x, z]ᵀ·h·[1, x, z], x in units of its prior spread."""

    grams: Floats
    # The variance of a change that does not count.
    negligible: float

    @classmethod
    def of(cls, x: Floats, z: Floats, h: Floats, periods: Ints, negligible: float) -> "_Sums":
        order = np.argsort(periods, kind="stable")
        rows = (np.column_stack([np.ones(len(z)), x, z]) * np.sqrt(h)[:, None])[order]
        parts = np.split(rows, np.searchsorted(periods[order], np.arange(_PERIODS)))
        return cls(np.cumsum([part.T @ part for part in parts], axis=0), negligible)

    def evidence(self, first: int) -> Floats:
        """For a change before each period after `first`, going by the periods from `first` on."""
        middle, whole = self.grams[first + 1 : -1], self.grams[-1]
        # Differences of running sums carry the round-off of the whole.
        slack = np.diag(1e-9 * whole.diagonal() + 1e-300)
        before, after = _centred(middle - self.grams[first] + slack), _centred(whole - middle + slack)
        apart: Floats = _log_evidence(before) + _log_evidence(after) - _log_evidence(before + after)
        first_part, rest = (middle - self.grams[first])[:, 0, 0], (whole - middle)[:, 0, 0]
        information: Floats = first_part * rest / (first_part + rest + 1e-300)
        return apart - self.negligible * information / 2


def find_changes(fit: JointFit, data: Data, family: Family) -> ChangePoints:
    recipe, floor = fit.recipe.change_points, fit.recipe.curvature_floor
    if recipe is None or len(data) < 2 * _FEWEST_SAMPLES:
        return ChangePoints({})
    edges = np.sort(data.times, kind="stable")[np.arange(1, _PERIODS) * len(data) // _PERIODS]
    periods = np.searchsorted(edges, data.times, "right")
    mean = family.mean(fit.predictor())
    residual, curvature = data.rewards - mean, curvatures(family, mean)
    # A few surprises among sure things are no change.
    if family.name == "linear":
        residual = residual.clip(*recipe.farthest * math.sqrt(fit.dispersion) * np.array([-1, 1]))
    else:
        curvature = np.maximum(
            (1 - floor) * curvature + floor * curvature.mean(), residual**2 / fit.dispersion / 8
        )
    residual, weights, terms = residual / curvature, curvature / fit.dispersion, fit.terms
    sizes = fit.beta**2 * terms.mean_squares

    of_all = None
    if len(shared := np.flatnonzero((terms.kinds == FEATURE) | (terms.kinds == PRODUCT))):
        shared = np.sort(shared[np.argsort(-sizes[shared], kind="stable")[:_MOST_FEATURES]])
        x = terms.products.sparse(terms.columns[shared]).dense()
        spreads = np.sqrt(fit.priors.variances[shared])
        sums = _Sums.of(x * spreads, x @ fit.beta[shared] + residual, weights, periods, 0.0)
        period, _ = _latest([sums], recipe.convincing)
        of_all = float(edges[period - 1]) if period else None

    counts = np.bincount(fit.arms)
    tested = [
        k for k in np.argsort(-counts, kind="stable")[:_MOST_ARMS].tolist() if counts[k] >= _FEWEST_SAMPLES
    ]
    worth = np.bincount(terms.of_user, sizes, len(terms.users.names)) + 1e-9 * fit.unit * terms.users.shares
    features = np.sort(1 + np.argsort(-worth[1:], kind="stable")[:_MOST_FEATURES])
    if not tested or not len(features):
        return ChangePoints({}, of_all)
    x = terms.users.matrix.select(features).dense()
    own = fit.own_effects()
    spread = math.sqrt(max(fit.typical_own_effect(), 0.01 * fit.noise_unit()))
    negligible = fit.recipe.misspecification.negligible * fit.misspecification_variance()
    members = (np.flatnonzero(fit.arms == k) for k in tested)
    period, changed = _latest(
        [
            _Sums.of(x[rows] * spread, (own + residual)[rows], weights[rows], periods[rows], negligible)
            for rows in members
        ],
        recipe.convincing,
    )
    if not period:
        return ChangePoints({}, of_all)
    when = max(float(edges[period - 1]), -math.inf if of_all is None else of_all)
    # An arm that is hardly played cannot show its change. If most others changed, it is taken to have.
    if len(changed) > max(1, len(tested) / 2):
        return ChangePoints({}, when)
    return ChangePoints({tested[k]: when for k in changed}, of_all)


def _latest(groups: list[_Sums], convincing: float) -> tuple[int, list[int]]:
    """The first period after the last change, or 0; and which groups took part in that change."""
    first, changed = 0, []
    while first < _PERIODS - 1:
        evidence = np.array([group.evidence(first) for group in groups])
        # Each group takes part in a change with a chance of a half.
        totals = (np.logaddexp(0, evidence) - math.log(2)).sum(0)
        if totals.max() < convincing:
            break
        first, changed = (
            first + 1 + int(totals.argmax()),
            np.flatnonzero(evidence[:, totals.argmax()] > 1).tolist(),
        )
    return first, changed


def _centred(grams: Floats) -> Floats:
    """Without the constant, so that each stretch has a level of its own."""
    sums = grams[:, 1:, :1]
    centred: Floats = grams[:, 1:, 1:] - sums * sums.transpose(0, 2, 1) / grams[:, :1, :1]
    return centred


def _log_evidence(grams: Floats) -> Floats:
    """Of regressing z, the last column, on the others, which have standard normal effects.

    With G = XᵀHX and b = XᵀHz, it is (bᵀ(G + I)⁻¹b − log det(G + I))/2, up to what no split changes.
    """
    size = grams.shape[1]
    factor = np.linalg.cholesky(grams + np.eye(size))
    evidence: Floats = np.square(factor[:, -1, :-1]).sum(1) / 2 - np.log(
        np.diagonal(factor, axis1=1, axis2=2)[:, :-1]
    ).sum(1)
    return evidence
