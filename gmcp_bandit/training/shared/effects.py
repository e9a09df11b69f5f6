"""One Bayesian GLM for all arms: the selected terms, and a level for each arm.

    η = Σⱼ βⱼ·uⱼ(user)·sⱼ(shown) + a[arm]        βⱼ ~ N(0, τⱼ²)        a ~ N(0, level variance)

Each arm's own effects are among the terms. Without them, an arm that is played on the users whom
it suits would pass its merits off as theirs.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.design import Compressed, Design, Sparse
from gmcp_bandit.glm.families import Family, curvatures
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.model import Effects
from gmcp_bandit.recipe import Recipe
from gmcp_bandit.training.shared.priors import Priors
from gmcp_bandit.training.shared.selection import FEATURE, OWN, USER, Grown, Terms, select_terms

_ROUNDS, _MOST_ROUNDS, _UPDATES_PER_ROUND = 4, 10, 2
# Distances between two linear predictors, as standard deviations.
_SETTLED, _SAME_CURVATURE = 0.2, 0.25
# π²/3: the noise of a logistic model, on the scale of its linear predictor.
_LOGISTIC_VARIANCE = 3.29


class JointFit:
    """A Laplace approximation, by Newton steps from which the arms' levels are eliminated."""

    def __init__(
        self, data: Data, family: Family, recipe: Recipe, log_unit: float = 1.0, grown: Sequence[Grown] = ()
    ) -> None:
        self._family, self._y, self.recipe = family, data.rewards, recipe
        self.terms: Terms = select_terms(data, family, recipe.effects, grown)
        self.arm_columns, self.arms = np.unique(data.arms, return_inverse=True)
        self._rows = self.terms.products.sparse(self.terms.columns)
        self._design: Design = self._rows.packed()
        self._variance = float(self._y.var()) or float(self._y[0] ** 2) or 1.0
        # Effects on a log scale have a natural size; linear ones have that of the rewards.
        self.unit = self._variance / 2 if family.name == "linear" else log_unit
        self.priors = Priors(self.terms, self.unit, family.name != "linear", recipe.effects)
        self.level_variance = recipe.effects.expected_of_arms * self.unit
        self._base = family.link(family.smoothed_mean(self._y))
        self.beta, self.levels = np.zeros(len(self.terms.columns)), np.zeros(len(self.arm_columns))
        self.offset: Floats = np.zeros(len(data))
        self._gram: Floats | None = None
        self._curved_at = self.offset
        self.known = np.zeros(len(self.beta))
        self.dispersion = self._measure_dispersion()
        self.improve(_ROUNDS)

    def effects_on_samples(self) -> Floats:
        return self._base + self._design.predict(self.beta)

    def own_effects(self) -> Floats:
        """By sample, those of its arm alone."""
        return self._design.predict(self.beta * (self.terms.kinds == OWN))

    def explained(self, kind: int) -> float:
        """The variance that the terms of this kind add to the linear predictor."""
        effects = self._design.predict(self.beta * (self.terms.kinds == kind))
        if kind == USER:
            return float(effects.var())
        # The samples of an arm that has found its users no longer show how far the others lie.
        return max(
            float(effects.var()), float(self.beta**2 @ (self.terms.mean_squares * (self.terms.kinds == kind)))
        )

    def share_of(self, variance: float) -> float:
        """A variance of the linear predictor, as a share of itself and the noise."""
        return variance / (
            variance + (self.dispersion if self._family.name == "linear" else _LOGISTIC_VARIANCE)
        )

    def misspecification_variance(self) -> float:
        """The variance that the terms may well miss. Only where the noise is small does that show."""
        own = self.explained(OWN)
        return self.recipe.misspecification.factor * self.share_of(own) * own

    def predictor(self) -> Floats:
        return self.effects_on_samples() + self.levels[self.arms] + self.offset

    def improve(self, rounds: int) -> None:
        """At least so many rounds, and more while the predictor still moves much."""
        for round in range(_MOST_ROUNDS):
            before = self.predictor()
            self._linearise()
            for _ in range(_UPDATES_PER_ROUND):
                beta, variances = self._solve(np.arange(len(self.beta)))
                self.priors.update(beta, variances)
            self.known = np.clip(1 - variances / self.priors.variances, 0, 1)
            self._move(beta)
            self._measure_levels()
            self.dispersion = self._measure_dispersion()
            if round + 1 >= rounds and not self._is_far(before, _SETTLED):
                return

    def _is_far(self, predictor: Floats, distance: float) -> bool:
        return self._family.name != "linear" and float((self.predictor() - predictor).std()) > distance

    def pruned(self) -> Effects:
        """Drop the terms that are too small to tell, and give the rest in the caller's units."""
        terms, recipe = self.terms, self.recipe.effects
        self._linearise()
        variances = 1 / (self._precision.diagonal() + 1 / self.priors.variances)
        kept = np.abs(self.beta) > np.sqrt(variances) * np.where(
            terms.kinds == USER, recipe.kept_for_users, recipe.kept
        )
        # Where the arms differ far more than the users do, these only stand in for missing own terms.
        if self.explained(USER) < self.recipe.misspecification.negligible * self.misspecification_variance():
            kept &= terms.kinds != USER
        kept[0] = True
        self._keep_only(kept)
        # A dropped term that tells arms apart is still a reason for optimism.
        listed = np.flatnonzero((self.beta != 0) | (terms.kinds > USER) | (terms.columns == 0))
        users, of_user = np.unique(terms.of_user[listed], return_inverse=True)
        shown, of_shown = np.unique(terms.of_shown[listed], return_inverse=True)
        scales = terms.users.scales[users][of_user] * terms.shown.scales[shown][of_shown]
        coefficients = self.beta[listed] / scales
        coefficients[0] += self._base
        return Effects(
            [terms.users.names[j] for j in users.tolist()],
            terms.users.centres[users].tolist(),
            [terms.shown.names[j] for j in shown.tolist()],
            terms.shown.centres[shown].tolist(),
            of_user.tolist(),
            of_shown.tolist(),
            coefficients.tolist(),
            (variances[listed] / scales**2).tolist(),
            float(self.dispersion),
            float(self.level_variance),
            self.explained(OWN),
            {
                side.names[j]: step
                for side, used in ((terms.users, users), (terms.shown, shown))
                for j in used.tolist()
                if (step := float(side.steps[j])) != 1
            },
            self._new_values() if self.recipe.optimism.new_values else {},
        )

    def _new_values(self) -> dict[str, float]:
        """By category, the most that one value's terms add: Σ τ²·E[(u·s)² | s ≠ 0], with their groups' τ²."""
        terms, found = self.terms, dict[str, float]()
        added = np.bincount(
            terms.of_shown, self.priors.of_groups() * terms.mean_squares, len(terms.shown.names)
        )
        for factor, variance in zip(terms.shown.factors, (added / terms.shown.shares).tolist(), strict=True):
            if factor.category is not None:
                found[factor.category] = max(variance, found.get(factor.category, 0.0))
        return found

    def _keep_only(self, kept: NDArray[np.bool_]) -> None:
        """Let these terms make up for the rest. Among sure things, one Newton step can land far off."""
        whole, beta, self.beta = self._loss(), np.zeros(len(kept)), self.beta * kept
        for round in range(_MOST_ROUNDS):
            before = self._loss()
            beta[kept] = self._solve(np.flatnonzero(kept), with_variances=False)[0]
            self._move(beta)
            if self._family.name == "linear" or self._loss() < whole + np.count_nonzero(~kept):
                return
            if round and self._loss() > before - 1:
                return
            self._gram = None
            self._linearise()

    def _linearise(self) -> None:
        """The quadratic model of the log-likelihood in the terms, with each level at its best.

        With W the curvatures, B their sums of the terms by arm and D = diag(Σ W/φ + 1/level variance), the
        precision is the Schur complement XᵀWX/φ − BᵀD⁻¹B/φ². XᵀWX is the costly part,
        and near the solution the last one serves.
        """
        mean, phi = self._family.mean(self.predictor()), self.dispersion
        if self._gram is None or self._is_far(self._curved_at, _SAME_CURVATURE):
            self._curved_at = self.predictor()
            weights = curvatures(self._family, mean)
            self._gram, self._by_arm = self._design.gram(weights), self._sums_by_arm(weights)
            self._weights = np.bincount(self.arms, weights)
        residual = self._y - mean
        self.information = self._weights / phi
        self._arm_scores = (
            np.bincount(self.arms, residual) + self._by_arm.predict(self.beta) + self._weights * self.levels
        ) / phi
        shrink = 1 / (self.information + 1 / self.level_variance)
        self._precision = (self._gram - self._by_arm.gram(shrink / phi)) / phi
        others = self._by_arm.correlate(self.levels - shrink * self._arm_scores)
        self._scores = (self._design.correlate(residual) + self._gram @ self.beta + others) / phi

    def _sums_by_arm(self, weights: Floats) -> Design:
        n, (starts, positions, values) = len(weights), self._rows.data
        rows = sparse.csr_array((values, positions.view(np.int32), starts.astype(np.int32)), self._rows.shape)
        picks = sparse.csc_array((weights, self.arms.astype(np.int32), np.arange(n + 1, dtype=np.int32)))
        sums = picks.tocsr() @ rows
        lines = Compressed(sums.indptr.astype(np.int64), sums.indices.astype(np.uint32), sums.data)
        return Sparse(lines, self._rows.width).packed()

    def _solve(self, terms: Ints, with_variances: bool = True) -> tuple[Floats, Floats]:
        """The posterior means and variances, if there were only these terms."""
        spread = np.sqrt(self.priors.variances[terms])
        whole = len(terms) == len(self.beta)
        matrix = (self._precision if whole else self._precision[np.ix_(terms, terms)]) * spread
        matrix *= spread[:, None]
        matrix.flat[:: len(terms) + 1] = matrix.diagonal() * (1 + 1e-9) + 1
        factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
        if failed:
            raise FloatingPointError("the shared model's precision is not positive")
        means = lapack.dpotrs(factor, self._scores[terms] * spread)[0] * spread
        if not with_variances:
            return means, spread
        inverse = lapack.dtrtri(factor, overwrite_c=True)[0]
        return means, np.einsum("ij,ij->i", inverse, inverse) * spread**2

    def _levels_for(self, beta: Floats) -> Floats:
        explained = self._by_arm.predict(beta) / self.dispersion
        return (self._arm_scores - explained) / (self.information + 1 / self.level_variance)

    def _move(self, beta: Floats) -> None:
        """Go towards `beta` and the levels that suit it, as far as does good."""
        levels, start, before = self._levels_for(beta), (self.beta, self.levels), self._loss()
        for step in 0.5 ** np.arange(12):
            self.beta, self.levels = (
                start[0] + step * (beta - start[0]),
                start[1] + step * (levels - start[1]),
            )
            if self._family.name == "linear" or self._loss() < before + 1e-6:
                return
        self.beta, self.levels = start

    def _loss(self) -> float:
        eta = self.predictor()
        misfit = float(self._family.evaluate(eta)[0].sum() - self._y @ eta) / self.dispersion
        sizes = (
            self.beta @ (self.beta / self.priors.variances) + self.levels @ self.levels / self.level_variance
        )
        return misfit + float(sizes) / 2

    def _measure_levels(self) -> None:
        scores = self.levels * (self.information + 1 / self.level_variance)
        # The constant and the arms' features have already taken their share of the levels' spread.
        taken = 1 + self.known[self.terms.kinds == FEATURE].sum()
        trust = self.recipe.effects.trust
        expected = trust * self.recipe.effects.expected_of_arms * self.unit
        # On a log scale, the levels of arms that never fail would move apart without end.
        most = np.inf if self._family.name == "linear" else self.recipe.effects.most * self.unit
        for _ in range(10):
            shrink = 1 / (self.information + 1 / self.level_variance)
            known = float(self.information @ shrink)
            squares = float(np.square(scores * shrink).sum())
            self.level_variance = min((squares + expected) / (max(known - taken, known / 2) + trust), most)

    def _measure_dispersion(self) -> float:
        if self._family.name == "logistic":
            return 1.0
        mean = self._family.mean(self.predictor())
        squares, typical = (
            float(np.square(self._y - mean).sum()),
            float(curvatures(self._family, mean).mean()),
        )
        known = self.known.sum() + min(len(self.levels), len(mean) / 4)
        # The rewards' whole variance counts as one sample, and a little for good, so no fit is exact.
        noise = (squares + self._variance) / (max(len(mean) - known, 0) + 1) + 1e-8 * self._variance
        return noise if self._family.name == "linear" else max(1.0, noise / typical)

    def typical_own_effect(self) -> float:
        """The typical square of an arm's own effect, per standardised feature."""
        return self.priors.typical(OWN)

    def noise_unit(self) -> float:
        """The square of a change that matters, next to the noise."""
        return self.dispersion / 4 if self._family.name == "linear" else 1.0
