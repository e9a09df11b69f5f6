"""One arm's two estimators, with the paper's schedules."""

import math

from gmcp_bandit.data.samples import SampleSet
from gmcp_bandit.glm.solver import Penalty
from gmcp_bandit.metric import Metric
from gmcp_bandit.model import ArmModel
from gmcp_bandit.options import Constants, Fitting
from gmcp_bandit.training.estimator import Estimator
from gmcp_bandit.training.learner import Progress, Validations


class PaperLearner:
    def __init__(self, metric: Metric, fitting: Fitting, constants: Constants) -> None:
        self.samples = SampleSet(fitting.max_samples_per_arm)
        self._constants, self._estimator = constants, Estimator(metric, fitting, tolerance=1e-6)

    @property
    def nbytes(self) -> int:
        return self.samples.nbytes + self._estimator.nbytes

    def forget_fits(self) -> None:
        self._estimator.forget()

    def validate(self, validations: Validations, progress: Progress, effort: float, exactly: bool) -> bool:
        return True

    def fit(self, validations: Validations, progress: Progress) -> ArmModel:
        """λ₁ = λ₁,₀·√(1 + log d / log(t + 1)) on R, and λ₂ = λ₂,₀·√((log(t + 1) + log d) / (t + 1)) on W."""
        constants, estimator, whole = self._constants, self._estimator, self.samples.data()
        random, scale, t = whole.where(whole.random), estimator.scale(whole), max(progress.clock, 1)
        log_t, log_d = math.log(t + 1), math.log(max(progress.features, 1))
        lambda1 = constants.lambda1 * math.sqrt(1 + log_d / log_t)
        lambda2 = constants.lambda2 * math.sqrt((log_t + log_d) / (t + 1))
        beta_random, _ = estimator.solve("random", random, Penalty(lambda1, constants.a, scale))
        beta_whole, _ = estimator.solve("whole", whole, Penalty(lambda2, constants.a, scale))
        return ArmModel(
            estimator.described(random, beta_random, lambda1),
            estimator.described(whole, beta_whole, lambda2),
            screened=len(random) > 0 or self.samples.seen == len(whole),
        )
