"""The policies that a simulation compares, behind one interface. All of them know the arms' values."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from app.lab.simulation.matrix import row_of, standardised
from app.lab.simulation.ridge import Ridges
from app.lab.simulation.scenarios import Stream
from gmcp_bandit.bandit import Bandit, Decision
from gmcp_bandit.glm.design import Design
from gmcp_bandit.glm.families import FAMILIES, FamilyName
from gmcp_bandit.glm.merging import Targets
from gmcp_bandit.glm.solver import Penalty, Solution, Solver
from gmcp_bandit.kernel import Floats
from gmcp_bandit.training.schedule import REFIT_GROWTH

Rng = np.random.Generator
# Of named features, a dense d×d method takes this many.
_COMMONEST = 1_000


class Player(Protocol):
    def choose(self, t: int) -> int:
        """The arm for user t."""

    def learn(self, t: int, arm: int, reward: float) -> None:
        """Hear what user t did, perhaps after later users were served."""


class Gmcp:
    def __init__(
        self,
        stream: Stream,
        rng: Rng,
        family: FamilyName | None = None,
        tuning: str | Mapping[str, float] = "auto",
        make: type[Bandit] = Bandit,
    ) -> None:
        self._stream = stream
        options: dict[str, Any] = stream.options() | {"family": family or stream.family, "tuning": tuning}
        self._bandit = make(**options, seed=rng, refit_growth=REFIT_GROWTH)
        self._open: dict[int, Decision] = {}

    def choose(self, t: int) -> int:
        arms = self._stream.candidates(t)
        decision = self._open[t] = self._bandit.decide(self._stream.covariates[t], arms=arms)
        return ([arm["name"] for arm in arms] if arms else self._stream.arms).index(decision.arm)

    def learn(self, t: int, arm: int, reward: float) -> None:
        self._bandit.feedback(self._open.pop(t), reward)


class Scripted:
    """Choices made in advance: at random, by the oracle, or always the same."""

    def __init__(self, choices: np.typing.NDArray[np.int64]) -> None:
        self._choices = choices

    def choose(self, t: int) -> int:
        return int(self._choices[t])

    def learn(self, t: int, arm: int, reward: float) -> None:
        """It learns nothing."""


class LinUcb:
    """Per arm, ridge regression plus `alpha` times the width of its confidence ellipsoid at x."""

    def __init__(self, stream: Stream, rng: Rng, alpha: float) -> None:
        self._values, self._rng, self._alpha = stream.values, rng, alpha
        self._ridges = Ridges(standardised(stream, _COMMONEST), len(stream.arms), 1.0)

    def choose(self, t: int) -> int:
        return _best(
            self._values * (self._ridges.means(t) + self._radius() * self._ridges.widths(t)), self._rng
        )

    def learn(self, t: int, arm: int, reward: float) -> None:
        self._ridges.add(t, arm, reward)

    def _radius(self) -> float | Floats:
        return self._alpha


class Oful(LinUcb):
    """LinUCB with the radius of Abbasi-Yadkori, Pál and Szepesvári (δ = 0.05, S = 1), times `alpha`."""

    def _radius(self) -> Floats:
        radius: Floats = self._alpha * (np.sqrt(self._ridges.log_determinants - 2 * math.log(0.05)) + 1)
        return radius


class _Estimator(Protocol):
    def means(self, t: int) -> Floats: ...

    def add(self, t: int, arm: int, reward: float) -> None: ...


class ForcedSampling:
    """OLS-Bandit and Lasso-Bandit, which differ only in their estimators.

    Each arm is forced `q` times in rounds 1, 2, 4, 8 and so on. Otherwise the forced-sample
    estimator keeps the arms within h/2 of its best, and the all-sample estimator chooses.
    """

    def __init__(
        self, stream: Stream, rng: Rng, q: int, h: float, forced: _Estimator, whole: _Estimator
    ) -> None:
        self._values = stream.values
        self._rng = rng
        self._q = q
        self._h = h
        self._forced = forced
        self._whole = whole

    def choose(self, t: int) -> int:
        if (arm := self._forced_arm(t)) is not None:
            return arm
        screen = self._values * self._forced.means(t)
        return _best(
            np.where(screen >= screen.max() - self._h / 2, self._values * self._whole.means(t), -np.inf),
            self._rng,
        )

    def learn(self, t: int, arm: int, reward: float) -> None:
        self._whole.add(t, arm, reward)
        if self._forced_arm(t) is not None:
            self._forced.add(t, arm, reward)

    def _forced_arm(self, t: int) -> int | None:
        round, place = divmod(t, len(self._values) * self._q)
        return place // self._q if round & (round + 1) == 0 else None


def ols_bandit(stream: Stream, rng: Rng, q: int, h: float) -> Player:
    # The slight ridge gives the least-norm solution while there are fewer samples than features.
    design = standardised(stream, _COMMONEST)
    return ForcedSampling(stream, rng, q, h, *(Ridges(design, len(stream.arms), 0.01) for _ in range(2)))


def lasso_bandit(stream: Stream, rng: Rng, q: int, h: float, lambda1: float, lambda2: float) -> Player:
    design, arms = standardised(stream), len(stream.arms)
    log_d = math.log(max(design.shape[1], 1))
    forced = _Lassos(design, arms, lambda t: lambda1)
    whole = _Lassos(design, arms, lambda t: lambda2 * math.sqrt((math.log(t + 1) + log_d) / (t + 1)))
    return ForcedSampling(stream, rng, q, h, forced, whole)


class _Lassos:
    """A Lasso per arm, refitted at the same growth as our own models."""

    def __init__(self, design: Design, arms: int, schedule: Callable[[int], float]) -> None:
        self._design, self._schedule = design, schedule
        self._samples: list[list[tuple[int, float]]] = [[] for _ in range(arms)]
        self._fitted = [0] * arms
        self._solutions: list[Solution | None] = [None] * arms
        self._coefficients, self._intercepts = np.zeros((arms, design.shape[1])), np.zeros(arms)

    def means(self, t: int) -> Floats:
        at, x = row_of(self._design, t)
        means: Floats = self._coefficients[:, at] @ x + self._intercepts
        return means

    def add(self, t: int, arm: int, reward: float) -> None:
        samples = self._samples[arm]
        samples.append((t, reward))
        if len(samples) > self._fitted[arm] * (1 + REFIT_GROWTH):
            rows, rewards = map(np.array, zip(*samples, strict=True))
            solver = Solver(
                self._design.take(rows), Targets(rewards.astype(float)), FAMILIES["linear"], True, 1e-4
            )
            solution = self._solutions[arm] = solver.solve(
                Penalty(self._schedule(t), math.inf), self._solutions[arm]
            )
            self._coefficients[arm] = solution.dense(self._design.shape[1])
            self._intercepts[arm] = solution.intercept
            self._fitted[arm] = len(samples)


def _best(scores: Floats, rng: Rng) -> int:
    tied = np.flatnonzero(scores == scores.max())
    return int(tied[0] if len(tied) == 1 else rng.choice(tied))
