"""Fits one arm's two estimators. `Bandit` and the worker both learn through this."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.bandit.families import FAMILIES
from app.bandit.kernel import Floats, Ints
from app.bandit.knobs import P
from app.bandit.model import ArmModel, Chosen, Fit
from app.bandit.outliers import tamed
from app.bandit.pool import Advice
from app.bandit.samples import Data, SampleSet
from app.bandit.solver import Penalty, Solution, Solver, TwoSteps
from app.bandit.spec import Constants, Spec
from app.bandit.survey import LADDER, checkpoint, predict, prior_curvature, rarity
from app.bandit.uncertainty import uncertainty

_HELD_OUT_ROWS = 500


class _Warm(NamedTuple):
    names: Sequence[str]
    steps: TwoSteps


class Learner:
    """One arm's samples, and the last solutions, from which the next refit starts."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._family = FAMILIES[spec.family]
        self.samples = SampleSet(spec.max_samples_per_arm)
        self._warm: dict[str, _Warm] = {}
        self._random: tuple[object, Fit, Solution] | None = None

    def survey_size(self) -> int:
        """How many samples the arm had seen when its survey was last due; it names that survey."""
        seen, kept = self.samples.seen, len(self.samples)
        if seen == kept:
            return checkpoint(seen)
        return seen - seen % max(1, checkpoint(kept) // 4)

    def survey_data(self) -> Data:
        return self.samples.data().span(0, len(self.samples) - (self.samples.seen - self.survey_size()))

    def fit_paper(self, constants: Constants, t: int, d: int) -> ArmModel:
        """Fit with the paper's schedules, after `t` samples in all with `d` features seen."""
        whole = self.samples.data()
        random = whole.take(np.flatnonzero(whole.random))
        log_t, log_d = math.log(max(t, 1) + 1), math.log(max(d, 1))
        lambda1 = constants.lambda1 * math.sqrt(1 + log_d / log_t)
        lambda2 = constants.lambda2 * math.sqrt((log_t + log_d) / (max(t, 1) + 1))
        scale = self._scale(whole)
        return ArmModel(
            self._fit("random", random, Penalty(lambda1, constants.a, scale), 1e-8)[0],
            self._fit("whole", whole, Penalty(lambda2, constants.a, scale), 1e-8)[0],
            screened=len(random) > 0 or self.samples.seen == len(whole),
        )

    def fit_auto(self, advice: Advice) -> ArmModel:
        """Fit with what the surveys chose. The result depends on the samples and `advice` alone."""
        data = tamed(self.samples.data(), self._spec.family != "logistic")
        n, d = len(data), int(np.count_nonzero(data.moments.counts))
        columns = np.array([data.index.get(name, -1) for name in advice.names], np.int64)
        known = (columns >= 0) & (columns < data.design.shape[1])
        columns = columns[known]
        scale = self._scale(data, columns, advice.scales[known])
        belief = np.zeros(len(scale))
        belief[columns] = 1 / (
            1 + np.exp(-np.clip(advice.evidence[known] + math.log(P["s"] / max(d, 10)), -30, 30))
        )
        strong = np.maximum(advice.own_z[known] ** 2 - 2 * math.log(max(d, 2)) * P["zc"], 0)
        agreement = float(strong @ belief[columns]) / (float(strong.sum()) + P["z0"])
        share = (1 - P["relief"] * belief + P["kap"] * agreement * (1 - belief)) * rarity(data)
        setting = LADDER[advice.rung]
        noise = advice.noise or float(data.rewards.std())
        curvature = prior_curvature(self._family, data.rewards)
        penalty = setting.penalty(noise, curvature, n, d, scale, share)
        whole, solution = self._fit("whole", data, penalty, P["tol"])
        in_random = np.flatnonzero(data.random)
        key = (advice, len(in_random), self.samples.seen - n)
        if self._random is None or self._random[0][0] is not advice or self._random[0][1:] != key[1:]:
            random_penalty = setting.penalty(noise, curvature, max(len(in_random), 1), d, scale, share)
            self._random = (key, *self._fit("random", data.take(in_random), random_penalty, P["tol"]))
        _, random, random_solution = self._random
        prior = np.full(len(scale), P["unsel"] * setting.ridge ** P["upow"] / (d if P["byd"] else 1))
        belief[solution.columns] = np.maximum(belief[solution.columns], P["selb"])
        prior = np.maximum(prior, belief / max(setting.ridge * P["selr"], 1))
        chosen = Chosen(
            setting.c,
            setting.ridge,
            penalty.a,
            noise,
            float(data.rewards.mean()),
            float(data.rewards.var()),
            self._held_out_error(data, random_solution) if random.samples else None,
        )
        return ArmModel(random, whole, chosen, uncertainty(data, self._family, solution, scale, prior))

    def _scale(self, data: Data, pooled: Ints | None = None, pooled_scales: Floats | None = None) -> Floats:
        if not self._spec.standardize:
            return np.ones(data.design.shape[1])
        scale = data.moments.scale(self._spec.fit_intercept)
        if pooled is not None:
            scale[pooled] = np.maximum(pooled_scales, scale[pooled] * P["own"])
        # A column without spread is constant: any unit will do, if it follows the column's own.
        flat = np.flatnonzero(scale == 0)
        scale[flat] = np.abs(data.moments.table[flat, 1])
        scale[scale == 0] = 1.0
        return scale

    def _fit(self, which: str, data: Data, penalty: Penalty, tol: float) -> tuple[Fit, Solution]:
        y, fit_intercept = data.rewards, self._spec.fit_intercept
        if not len(y) or (fit_intercept and y.min() == y.max()):
            intercept = self._family.link(self._family.smoothed_mean(y)) if fit_intercept else 0.0
            solution = Solution(np.zeros(0, np.int64), np.zeros(0), intercept)
        else:
            # Columns are renumbered when the sample set frees old rows, and get a new list of names.
            warm = self._warm.pop(which, None)
            start = warm.steps if warm and warm.names is data.names else None
            steps = Solver(data.design, y, self._family, fit_intercept, tol).two_steps(penalty, start)
            solution = steps.final
            if not (np.isfinite(solution.values).all() and math.isfinite(solution.intercept)):
                raise FloatingPointError("the solver reached a value that is not finite")
            self._warm[which] = _Warm(data.names, steps)
        assert penalty.scale is not None
        importance = np.abs(solution.values) * penalty.scale[solution.columns]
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
        return fit, solution

    def _held_out_error(self, data: Data, solution: Solution) -> float | None:
        recent = data.span(max(0, len(data) - _HELD_OUT_ROWS), len(data))
        errors = (self._family.mean(predict(recent, solution)) - recent.rewards)[~recent.random]
        return math.sqrt(float(errors @ errors) / len(errors)) if len(errors) >= 10 else None
