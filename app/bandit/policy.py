"""The choice of an arm: an ε draw, else the β-random screen, then the best under β-whole."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from app.bandit.families import FAMILIES, MAX_LOG_MEAN
from app.bandit.features import Features
from app.bandit.kernel import Floats, Ints, brief_kernel
from app.bandit.model import ArmModel
from app.bandit.scoring import Scorer
from app.bandit.spec import Constants, Spec
from app.errors import InvalidInputError, quoted

Mode: TypeAlias = Literal["random", "screened", "whole"]

NO_MODEL = ArmModel()
_MODES: tuple[Mode, ...] = ("random", "screened", "whole")
_LINKS = {"linear": 0, "logistic": 1, "poisson": 2}
# The rows of the table of arms that the kernels read.
_VALUE, _FORCED, _MARGIN, _BASE, _REACH = range(5)

# The constants of `auto`. Optimism does most of the exploring, so few random draws are needed.
_T0_PER_ARM = 0.5
# The bonus on the linear predictor is the root of two variances, each times a weight. That of the
# arm's level has log(1 + t/n), as in KL-UCB+, so an arm with its share of the samples gets little.
# That of the rest has log t, divided among the features: doubting each in full would never end.
_LEVEL_OPTIMISM, _FEATURE_OPTIMISM = 2.0, 2.9
# The least divisor. Much more would lock an arm out of the users with whom it began unluckily.
_FEWEST_FEATURES = 16
# h/2, in errors of β-random.
_SCREEN_WIDTH = 4
# An arm's noise starts from the variance of all rewards, which is worth this many samples.
_NOISE_PRIOR = 3


class Choice(NamedTuple):
    arm: str
    probability: float
    mode: Mode
    # In a random draw, the arm's chance under a uniform draw over its chance in this one.
    weight: float
    value: float


class Policy:
    """An immutable policy for one set of models, after `clock` samples in all."""

    def __init__(
        self,
        spec: Spec,
        models: Mapping[str, ArmModel],
        clock: int,
        joined: Mapping[str, int] | None = None,
        previous: "Policy | None" = None,
    ) -> None:
        """`joined` is the clock at which an arm was added; `previous` spares reading models again."""
        self.spec = spec
        self.names = [arm.name for arm in spec.arms]
        self.models = [models.get(name, NO_MODEL) for name in self.names]
        self.scorer: Scorer = Scorer(self.models, previous.scorer if previous else None)
        self._running = {arm.name: k for k, arm in enumerate(spec.arms) if not arm.paused}
        self._all_running = np.array(list(self._running.values()), np.int64)
        self._link = _LINKS[spec.family]
        self._table = table = np.zeros((5, len(self.names)))
        table[_VALUE] = [arm.value for arm in spec.arms]
        t = 1.0 + np.array([max(0, clock - (joined or {}).get(name, 0)) for name in self.names])
        if isinstance(spec.tuning, Constants):
            self.t0 = spec.tuning.t0
            table[_MARGIN] = [spec.tuning.h / 2 if model.screened else math.inf for model in self.models]
        else:
            self.t0 = _T0_PER_ARM * len(self._running)
            # An arm's clock waits for its first sample.
            t[[model.chosen is None for model in self.models]] = 1
            self._fill_auto(clock)
        table[_FORCED] = np.clip(self.t0 / t, spec.min_exploration, 1)

    @property
    def exploration_rate(self) -> float:
        """The chance of a random draw when every running arm is eligible."""
        return float(self._table[_FORCED, self._all_running].mean())

    @property
    def h(self) -> float | None:
        """The width of the screen, or None while some running arm cannot be screened."""
        margin = float(self._table[_MARGIN, self._all_running].max())
        return 2 * margin if math.isfinite(margin) else None

    def eligible(self, names: Sequence[str] | None) -> Ints:
        """The positions of the running arms among `names`. A paused arm is passed over."""
        if names is None:
            return self._all_running
        for name in names:
            if name not in self._running and name not in self.names:
                raise unknown_arm("eligible_arms", name, self.names)
        positions = sorted({self._running[name] for name in names if name in self._running})
        if not positions:
            cause = (
                "holds only paused arms; resume one or list another"
                if names
                else "is empty; list an arm or leave it out"
            )
            raise InvalidInputError("no_eligible_arm", f"eligible_arms: {cause}")
        return np.array(positions, np.int64)

    def choose(self, features: Features, eligible: Ints, draw: float) -> Choice:
        """Choose with `draw`, a uniform number in [0, 1)."""
        arm, probability, mode, weight = _choose(
            self.scorer.score(features), self._table, self._link, eligible, draw
        )
        return Choice(self.names[arm], probability, _MODES[mode], weight, self.spec.arms[arm].value)

    def probabilities(self, features: Features, eligible: Ints) -> dict[str, float]:
        forced, greedy, _ = _chances(self.scorer.score(features), self._table, self._link, eligible)
        return dict(zip((self.names[k] for k in eligible), (forced + greedy).tolist(), strict=True))

    def expected_rewards(self, features: Features) -> Floats:
        """Three rows, by arm: under β-random, under β-whole, and under β-whole with its optimism."""
        eta = self.scorer.score(features)
        eta[2] = eta[1] + np.sqrt(self._table[_BASE] + self._table[_REACH] * eta[2])
        rewards: Floats = FAMILIES[self.spec.family].mean(eta) * self._table[_VALUE]
        return rewards

    def _fill_auto(self, clock: int) -> None:
        table = self._table
        # NaN marks an arm without samples, which only the random draw picks while any other has some.
        table[_MARGIN], table[_BASE] = math.inf, math.nan
        fitted = {
            k: (
                m.whole.samples,
                c.reward_mean,
                c.reward_variance,
                c.noise**2,
                m.uncertainty.base,
                max(len(m.uncertainty.names), _FEWEST_FEATURES),
                c.random_error,
            )
            for k, m in enumerate(self.models)
            if (c := m.chosen) and m.uncertainty
        }
        if not fitted:
            return
        k, (n, mean, variance, noise, base, features, error) = (
            list(fitted),
            np.array(list(fitted.values()), float).T,
        )
        level = _LEVEL_OPTIMISM * np.log1p(clock / n)
        if self.spec.family == "linear":
            # Student's tails in place of the normal's, since a few rewards can agree by chance.
            level = (n + _NOISE_PRIOR) * np.expm1(level / (n + _NOISE_PRIOR))
            total = float(n @ (variance + (mean - n @ mean / n.sum()) ** 2) / n.sum()) or 1.0
            own = (n * noise + _NOISE_PRIOR * total) / (n + _NOISE_PRIOR)
            # An unlucky arm has seen few rewards and so little noise; it must not look certain.
            dispersion = np.maximum(own, (n @ noise + _NOISE_PRIOR * total) / (n.sum() + _NOISE_PRIOR))
        elif self.spec.family == "poisson":
            dispersion = np.maximum(1, noise / np.maximum(mean, 1e-12))
        else:
            dispersion = np.ones(len(k))
        table[_BASE, k] = level * dispersion * base
        table[_REACH, k] = _FEATURE_OPTIMISM * math.log(clock + 1) * dispersion / features
        table[_MARGIN, k] = np.where(np.isnan(error), math.inf, _SCREEN_WIDTH * table[_VALUE, k] * error)


def unknown_arm(field: str, name: object, arms: Sequence[str]) -> InvalidInputError:
    shown = ", ".join(map(quoted, arms[:10])) + (", ..." if len(arms) > 10 else "")
    return InvalidInputError("unknown_arm", f"{field}: {quoted(name)} is not an arm; use one of {shown}")


@brief_kernel
def _mean(link: int, eta: float) -> float:
    if link == 0:
        return eta
    return 1 / (1 + math.exp(-eta)) if link == 1 else math.exp(min(eta, MAX_LOG_MEAN))


@brief_kernel
def _chances(scores: Floats, table: Floats, link: int, eligible: Ints) -> tuple[Floats, Floats, int]:
    """Each eligible arm's chance by the random draw and otherwise, and how many passed the screen."""
    size = len(eligible)
    forced, greedy, screen = np.empty(size), np.zeros(size), np.empty(size)
    top, margin, rest = -np.inf, 0.0, 0.0
    for i, k in enumerate(eligible):
        forced[i] = table[_FORCED, k] / size
        rest += (1 - table[_FORCED, k]) / size
        screen[i] = table[_VALUE, k] * _mean(link, scores[0, k])
        top, margin = max(top, screen[i]), max(margin, table[_MARGIN, k])
    passed, tied, first = 0, 0, 0
    best, best_eta, best_value = -np.inf, -np.inf, np.nan
    for i, k in enumerate(eligible):
        if screen[i] < top - margin:
            continue
        passed += 1
        value = table[_VALUE, k]
        eta = scores[1, k] + math.sqrt(table[_BASE, k] + table[_REACH, k] * scores[2, k])
        reward = -np.inf if np.isnan(eta) else value * _mean(link, eta)
        # A saturated mean rounds unequal predictors to one number; the predictors then decide.
        saturated = reward == best and value > 0 and (value == best_value or (reward == 0 and link > 0))
        if reward > best or (saturated and eta > best_eta):
            best, best_eta, best_value, tied, first = reward, eta, value, 0, i
        elif reward < best or (saturated and eta < best_eta):
            continue
        greedy[i] = 1
        tied += 1
    for i in range(size):
        greedy[i] *= rest / tied if i >= first else 0.0
    return forced, greedy, passed


@brief_kernel
def _choose(
    scores: Floats, table: Floats, link: int, eligible: Ints, draw: float
) -> tuple[int, float, int, float]:
    forced, greedy, passed = _chances(scores, table, link, eligible)
    chosen, mode = 0, 0
    for step in range(2 * len(eligible)):
        i = step % len(eligible)
        chance = forced[i] if step == i else greedy[i]
        if chance > 0:
            chosen, mode = i, 0 if step == i else min(passed, 2)
            draw -= chance
            if draw < 0:
                break
    weight = forced.sum() / len(eligible) / forced[chosen] if mode == 0 else 0.0
    return eligible[chosen], min(forced[chosen] + greedy[chosen], 1.0), mode, weight
