"""Fits one arm's two estimators."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.moments import MEAN, Moments
from gmcp_bandit.data.outliers import tamed
from gmcp_bandit.data.samples import Data, SampleSet
from gmcp_bandit.glm.families import FAMILIES
from gmcp_bandit.glm.solver import Penalty, Solution, Solver, TwoSteps
from gmcp_bandit.kernel import Floats
from gmcp_bandit.model import ArmModel, Chosen, Fit
from gmcp_bandit.options import Constants, Spec
from gmcp_bandit.training.auto.cross_validation import checkpoint
from gmcp_bandit.training.auto.grid import eligibility, stiffness
from gmcp_bandit.training.auto.support import PenaltyWeights
from gmcp_bandit.training.auto.uncertainty import uncertainty

_PAPER_TOLERANCE, _AUTO_TOLERANCE = 1e-6, 2e-5
_ENTRIES_WORTH_BOUNDS = 1_000_000
_HELD_OUT_ROWS = 500
# A feature that surely matters to other arms is spared this share of its penalty. Where the arms
# agree on what matters, every other feature pays up to the second share more.
_RELIEF, _SURCHARGE = 0.85, 0.6
# The prior variance of a feature that nobody selected, per root of the ridge.
_UNSELECTED_VARIANCE = 0.003


class _Warm(NamedTuple):
    names: Sequence[str]
    steps: TwoSteps


class _Fitted(NamedTuple):
    fit: Fit
    solution: Solution


class Learner:
    """One arm's samples, and the last solutions, from which the next refit starts."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._family = FAMILIES[spec.family]
        self._tolerance = _PAPER_TOLERANCE if isinstance(spec.tuning, Constants) else _AUTO_TOLERANCE
        self.samples = SampleSet(spec.max_samples_per_arm)
        self._warm: dict[str, _Warm] = {}

    @property
    def nbytes(self) -> int:
        proofs = (step.proof for warm in self._warm.values() for step in (warm.steps.lasso, warm.steps.final))
        return self.samples.nbytes + sum(part.nbytes for proof in proofs for part in proof or ())

    def validation_size(self) -> int:
        """How many samples the arm had seen when its cross-validation was last due, which names it."""
        seen, kept = self.samples.seen, len(self.samples)
        if seen == kept:
            return checkpoint(seen)
        return seen - seen % max(1, checkpoint(kept) // 4)

    def validation_data(self) -> Data:
        return self.samples.data().span(0, len(self.samples) - (self.samples.seen - self.validation_size()))

    def fit_paper(self, constants: Constants, t: int, d: int) -> ArmModel:
        """Fit with the paper's schedules, after `t` samples in all with `d` features seen."""
        whole = self.samples.data()
        random = whole.take(np.flatnonzero(whole.random))
        log_t, log_d = math.log(max(t, 1) + 1), math.log(max(d, 1))
        lambda1 = constants.lambda1 * math.sqrt(1 + log_d / log_t)
        lambda2 = constants.lambda2 * math.sqrt((log_t + log_d) / (max(t, 1) + 1))
        scale = self._scale(whole)
        return ArmModel(
            self._fit("random", random, Penalty(lambda1, constants.a, scale)).fit,
            self._fit("whole", whole, Penalty(lambda2, constants.a, scale)).fit,
            screened=len(random) > 0 or self.samples.seen == len(whole),
        )

    def fit_auto(self, weights: PenaltyWeights) -> ArmModel:
        """Fit with what cross-validation chose. The result depends on the samples and `weights` alone."""
        data, point = tamed(self.samples.data(), self._spec.family != "logistic"), weights.point
        d = int(np.count_nonzero(data.moments.counts))
        columns = np.array([data.index.get(name, -1) for name in weights.names], np.int64)
        known = columns >= 0
        scale, belief = self._scale(data), np.zeros(data.design.shape[1])
        belief[columns[known]] = weights.belief(d)[known]
        if self._spec.standardize:
            scale[columns[known]] = weights.scales[known]
        share = (1 - _RELIEF * belief + _SURCHARGE * weights.agreement(d) * (1 - belief)) * eligibility(data)
        noise, stiff = weights.noise or float(data.rewards.std()), stiffness(self._family, data.rewards)

        penalty = point.penalty(data, noise, stiff, d, scale, share)
        whole = self._fit("whole", data, penalty)
        in_random = data.take(np.flatnonzero(data.random))
        random = self._fit("random", in_random, point.penalty(in_random, noise, stiff, d, scale, share))

        belief[whole.solution.columns] = 1
        prior = np.maximum(_UNSELECTED_VARIANCE * math.sqrt(point.ridge), belief / max(point.ridge, 1))
        error = self._held_out_error(data, random.solution) if len(in_random) else None
        mean, variance = float(data.rewards.mean()), float(data.rewards.var())
        chosen = Chosen(point.c, point.ridge, penalty.a, noise, mean, variance, error)
        return ArmModel(
            random.fit, whole.fit, chosen, uncertainty(data, self._family, whole.solution, scale, prior)
        )

    def _scale(self, data: Data) -> Floats:
        if not self._spec.standardize:
            return np.ones(data.design.shape[1])
        scale = data.moments.scale(self._spec.fit_intercept)
        # A column without spread is constant: any unit will do, if it follows the column's own.
        flat = np.flatnonzero(scale == 0)
        size = np.abs(data.moments.table[flat, MEAN])
        scale[flat] = np.where(size > 0, size, 1)
        return scale

    def _fit(self, which: str, data: Data, penalty: Penalty) -> _Fitted:
        y, fit_intercept = data.rewards, self._spec.fit_intercept
        if not len(y) or (fit_intercept and y.min() == y.max()):
            intercept = self._family.link(self._family.smoothed_mean(y)) if fit_intercept else 0.0
            solution = Solution(np.zeros(0, np.int64), np.zeros(0), intercept)
        else:
            # Columns are renumbered when the sample set frees old rows, and get a new list of names.
            warm = self._warm.pop(which, None)
            start = warm.steps if warm and warm.names is data.names else None
            norms = (
                data.moments.spread(False) * math.sqrt(len(y))
                if data.only_grows and data.design.entries > _ENTRIES_WORTH_BOUNDS
                else None
            )
            steps = Solver(data.design, y, self._family, fit_intercept, self._tolerance, norms).two_steps(
                penalty, start
            )
            solution = steps.final
            if not (np.isfinite(solution.values).all() and math.isfinite(solution.intercept)):
                raise FloatingPointError("the solver reached a value that is not finite")
            self._warm[which] = _Warm(data.names, steps)
        spread = Moments(len(y), data.moments.table[solution.columns]).spread(fit_intercept)
        importance = np.abs(solution.values) * spread
        order = np.argsort(-importance, kind="stable")
        names = [data.names[j] for j in solution.columns[order].tolist()]
        coefficients = dict(zip(names, solution.values[order].tolist(), strict=True))
        fit = Fit(
            len(y),
            solution.intercept,
            coefficients,
            penalty.level,
            solution.converged,
            importance[order].tolist(),
        )
        return _Fitted(fit, solution)

    def _held_out_error(self, data: Data, solution: Solution) -> float | None:
        recent = data.span(max(0, len(data) - _HELD_OUT_ROWS), len(data))
        errors = (self._family.mean(solution.predict(recent.design)) - recent.rewards)[~recent.random]
        return math.sqrt(float(errors @ errors) / len(errors)) if len(errors) >= 10 else None
