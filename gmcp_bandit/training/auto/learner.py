"""One arm's two estimators, as deviations from the shared model, under a cross-validated penalty."""

import math

from gmcp_bandit.data.eligibility import screened
from gmcp_bandit.data.names import Naming
from gmcp_bandit.data.samples import Data, SampleSet
from gmcp_bandit.glm.families import FAMILIES
from gmcp_bandit.glm.solver import Solution
from gmcp_bandit.metric import Metric
from gmcp_bandit.model import ArmModel, Checkpoint, Chosen, Fit, SharedModel
from gmcp_bandit.options import Fitting
from gmcp_bandit.recipe import Recipe
from gmcp_bandit.terms import Linear
from gmcp_bandit.training.auto.cross_validation import Basis, checkpoint, cross_validate
from gmcp_bandit.training.auto.offsets import EffectsOnSamples, prepare, present_level, since_change
from gmcp_bandit.training.auto.prior import arm_prior, belief_in_rules, visibility
from gmcp_bandit.training.auto.support import LatestSupport, PenaltyWeights
from gmcp_bandit.training.auto.uncertainty import uncertainty
from gmcp_bandit.training.estimator import Estimator
from gmcp_bandit.training.learner import Progress, Validations
from gmcp_bandit.training.penalties import Problem, sample_curvature
from gmcp_bandit.training.shared.average_user import with_average_user

_HELD_OUT_ROWS, _FEWEST_HELD_OUT = 500, 10


class AutoLearner:
    def __init__(
        self, metric: Metric, fitting: Fitting, arm: str, support: LatestSupport, recipe: Recipe
    ) -> None:
        self._fitting, self._arm, self._support, self._recipe = fitting, arm, support, recipe
        self._metric, self._family = metric, FAMILIES[metric.family]
        self.samples = SampleSet(fitting.max_samples_per_arm)
        self._estimator, self._effects = Estimator(metric, fitting, tolerance=2e-5), EffectsOnSamples()
        self._names: Naming | None = None

    @property
    def nbytes(self) -> int:
        return self.samples.nbytes + self._effects.nbytes + self._estimator.nbytes

    def forget_fits(self) -> None:
        self._estimator.forget()
        self._effects, self._names = EffectsOnSamples(), None

    def validate(self, validations: Validations, progress: Progress, effort: float, exactly: bool) -> bool:
        if not len(self.samples):
            return True
        shared = model.checkpoint if (model := self._shared(progress)) else None
        (basis, data), last = self._due(shared), validations.latest().get(self._arm)
        if last and last.basis.serves(basis, exactly):
            return True
        if data.users.design.entries > effort:
            return False
        data = prepare(data, self._arm, self._family, shared).data
        found = cross_validate(data, self._metric, self._fitting, basis, self._recipe.penalties)
        validations.put(self._arm, found)
        return True

    def fit(self, validations: Validations, progress: Progress) -> ArmModel | None:
        if not len(self.samples):
            return ArmModel()
        if self._arm not in (latest := validations.latest()):
            return None
        return self._fit(self._support.weights(self._arm, latest), self._shared(progress))

    def _shared(self, progress: Progress) -> SharedModel | None:
        """Its levels are intercepts."""
        return progress.shared if self._fitting.fit_intercept else None

    def _due(self, shared: Checkpoint | None) -> tuple[Basis, Data]:
        """The cross-validation that the arm should have by now, and the samples for it."""
        data = since_change(self.samples.data(), self._arm, shared)
        kept = len(data)
        seen = self.samples.seen if kept == len(self.samples) else kept
        size = checkpoint(seen) if seen == kept else seen - seen % max(1, checkpoint(kept) // 4)
        data = data.span(0, kept - (seen - size))
        if shared is None:
            return Basis(size), data
        return Basis(size, shared.change_point(self._arm), shared.amounts is not None, shared.size), data

    def _fit(self, weights: PenaltyWeights, shared: SharedModel | None) -> ArmModel:
        family, recipe, estimator = self._family, self._recipe, self._estimator
        checkpoint, levels = (shared.checkpoint, shared.levels) if shared else (None, None)
        data = since_change(self.samples.data(), self._arm, checkpoint)
        prepared = prepare(data, self._arm, family, checkpoint, levels, self._effects, self._names)
        self._names = prepared.data.users.names
        data, in_random = prepared.data, prepared.data.where(prepared.data.random)
        base, common = checkpoint.effects.on_users() if checkpoint else Linear()

        rules = belief_in_rules(checkpoint, self._arm, recipe)
        visible = visibility(shared, len(data), recipe.support)
        allowed, left_out = screened(data.users, data.dated)
        prior = arm_prior(
            data,
            allowed,
            weights,
            common,
            visible,
            rules,
            estimator.scale(data),
            self._fitting.standardize,
            recipe,
        )
        point, mean, variance = prior.point, float(data.rewards.mean()), float(data.rewards.var())
        noise, curvature = weights.noise or math.sqrt(variance), sample_curvature(family, data.rewards)
        least_ridge = 0.0 if family.name == "linear" or point.is_light else recipe.penalties.least_ridge
        problem = Problem(noise, curvature, prior.features, prior.scale, prior.penalty_factor, least_ridge)
        in_whole = data
        if shared and point.is_light and recipe.average_user:
            variances = prior.allowed / (point.ridge * curvature * prior.scale**2)
            in_whole = with_average_user(data, family, shared, variances, recipe.average_user)

        penalty, random_penalty = (problem.penalty(point, len(rows)) for rows in (in_whole, in_random))
        whole, eta = estimator.solve("whole", in_whole, penalty)
        random, _ = estimator.solve("random", in_random, random_penalty)
        variances = prior.variances(whole.columns, recipe.optimism)
        spread = uncertainty(
            in_whole, family, eta, prior.scale, variances, prior.counts, recipe.curvature_floor
        )
        error, anchor = self._held_out_error(data, random) if len(in_random) else None, None
        if shared:
            intercept, anchor = present_level(
                prepared,
                whole.intercept,
                eta[: len(data)],
                estimator.kept_rows("whole"),
                self._arm,
                family,
                shared,
            )
            base += shared.levels.common.levels[-1]
            whole = whole._replace(intercept=intercept + base)
            random = random._replace(intercept=random.intercept + base)
        return ArmModel(
            estimator.described(in_random, random, random_penalty.lambda_, common)
            if len(in_random)
            else Fit(),
            estimator.described(data, whole, penalty.lambda_, common),
            Chosen(point.c, point.ridge, penalty.a, noise, mean, variance, error),
            spread,
            anchor=anchor,
            capped_rewards=prepared.capped_rewards,
            capped_covariates=prepared.capped_covariates,
            left_out=left_out,
        )

    def _held_out_error(self, data: Data, beta_random: Solution) -> float | None:
        """Its root mean square, on recent samples outside R."""
        recent = data.span(max(0, len(data) - _HELD_OUT_ROWS), len(data))
        means = self._family.mean(beta_random.predict(recent.users.design, recent.offset))
        errors = (means - recent.rewards)[~recent.random]
        return math.sqrt(float(errors @ errors) / len(errors)) if len(errors) >= _FEWEST_HELD_OUT else None
