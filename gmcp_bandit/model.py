"""What learning produces, for one arm and for all. Sparse, named and in the caller's units."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from gmcp_bandit.rules import value_of
from gmcp_bandit.terms import ONE, Factor, Linear, Term, arm_key

# The service stores these by field name: add fields with defaults, and never rename one.

# The columns of `Levels.table`.
LEVEL, VARIANCE, INFORMATION, RECENT, SCORE = range(5)


class Fit(Struct, frozen=True):
    """One estimator, β-random or β-whole."""

    samples: int = 0
    intercept: float = 0.0
    coefficients: dict[str, float] = {}
    lambda_: float = 0.0
    converged: bool = True
    # Per selected feature, how far it typically moves the linear predictor.
    importance: list[float] = []


class Uncertainty(Struct, frozen=True):
    """The variance of β-whole's linear predictor at x, per unit of noise.

    It is `base` + zᵀAz with z = (x[names] − centre) / scale; `matrix` is A as little-endian float32.
    """

    base: float
    names: list[str] = []
    centre: list[float] = []
    scale: list[float] = []
    matrix: bytes = b""


class Chosen(Struct, frozen=True):
    """What `auto` chose for an arm, and what it measured to do so."""

    c: float
    ridge: float
    a: float
    noise: float
    reward_mean: float
    reward_variance: float
    # β-random's root mean square error on samples that it was not fitted on.
    random_error: float | None


class Anchor(Struct, frozen=True):
    """Where an arm's fit stands against the shared model, whose levels move on between the arm's refits."""

    checkpoint: int
    through: int
    # The arm's level that β-whole's intercept amounts to.
    level: float
    # What the choice adds to the intercept, since few or noisy rewards are not taken at their word.
    shrinkage: float
    # Whether any level had moved.
    moved: bool


class ArmModel(Struct, frozen=True):
    random: Fit = Fit()
    whole: Fit = Fit()
    chosen: Chosen | None = None
    uncertainty: Uncertainty | None = None
    # False once `max_samples_per_arm` has pushed all of R out: β-random then knows nothing.
    screened: bool = True
    anchor: Anchor | None = None
    # How many values were wild, and learned as the nearest tame one.
    capped_rewards: int = 0
    capped_covariates: int = 0
    # By covariate that may not be learned from, a key of `eligibility.REASONS`.
    left_out: dict[str, str] = {}


class Effects(Struct, frozen=True, dict=True):
    """A linear predictor: term i is coefficients[i]·(x[users[j]] − centre)·(z[shown[l]] − centre).

    x are the user's features, z those of what was shown, j = of_user[i] and l = of_shown[i]. Factor 0
    of each side is the constant 1, and the others are named by their keys.
    """

    users: list[str]
    user_centres: list[float]
    shown: list[str]
    shown_centres: list[float]
    of_user: list[int]
    of_shown: list[int]
    coefficients: list[float]
    # Each given all the others.
    variances: list[float]
    # The noise, over what the family would give it; the variance of the arms' levels; and that which
    # the arms' own effects add.
    dispersion: float
    level_variance: float
    own_variance: float
    # By feature, a change that is worth speaking of: its spread. An indicator has none.
    steps: dict[str, float]
    # By category among the arms' features: the prior variance that a value without a term adds.
    new_values: dict[str, float] = {}

    def strength_on_users(self) -> float:
        """The mean z² of the terms on users alone."""
        terms = zip(self.of_user, self.of_shown, self.coefficients, self.variances, strict=True)
        squares = [value**2 / variance for j, k, value, variance in terms if j and not k and value]
        return sum(squares) / len(squares) if squares else math.inf

    def terms(self) -> list[Term]:
        users, shown = (list(map(Factor.of, keys)) for keys in (self.users, self.shown))
        return [Term(users[j], shown[k]) for j, k in zip(self.of_user, self.of_shown, strict=True)]

    def expanded(self) -> dict[Term, float]:
        """The same predictor as a sum of plain products, whose factors are not centred."""
        plain = defaultdict[Term, float](float)
        for term, j, k, value in zip(
            self.terms(), self.of_user, self.of_shown, self.coefficients, strict=True
        ):
            for user, left in ((term.user, 1.0), (ONE, -self.user_centres[j])):
                for shown, right in ((term.shown, 1.0), (ONE, -self.shown_centres[k])):
                    plain[Term(user, shown)] += value * left * right
        return {term: value for term, value in plain.items() if value}

    @cached_property
    def on_arm_features(self) -> dict[Term, float]:
        """Those of the plain products that have one. Under an audit, every decision needs them."""
        return {term: value for term, value in self.expanded().items() if term.shown.is_covariate}

    @cached_property
    def alike(self) -> Linear:
        """The part of the products that is the same for every arm, which the arms' own fits leave out."""
        return self.on_users({})

    def on_arm(self, arm: str) -> Linear:
        """One arm's own terms."""
        own = np.array([key == arm_key(arm) for key in self.shown])[self.of_shown]
        return self._summed(np.array(self.coefficients) * own)

    def on_users(self, shown: Mapping[str, float] | None = None) -> Linear:
        """The terms on users alone; or all the others, where what is `shown` has these values by key."""
        factors = [
            0.0 if shown is None else value_of(n, shown) - c
            for n, c in zip(self.shown, self.shown_centres, strict=True)
        ]
        factors[0] = float(shown is None)
        return self._summed(np.array(self.coefficients) * np.array(factors)[self.of_shown])

    def _summed(self, by_term: NDArray[np.float64]) -> Linear:
        sums = np.bincount(self.of_user, by_term)
        named = {self.users[j]: float(sums[j]) for j in np.flatnonzero(sums).tolist() if j}
        return Linear(float(sums[0] - sums @ self.user_centres), named)


class Path(Struct, frozen=True):
    """A level by period. `edges` are the times at which the second and the later periods begin."""

    edges: list[float]
    levels: list[float]


class Amounts(Struct, frozen=True):
    """The logarithm of a reward that is not zero: effects, and a level by arm with its variance."""

    effects: Effects
    levels: dict[str, tuple[float, float]]
    samples: int


class AverageUser(Struct, frozen=True):
    """The means of the commonest features, and about what an arm that is chosen at random earns."""

    features: dict[str, float]
    reward: float


class Checkpoint(Struct, frozen=True):
    """What was learned from all arms' samples, when the experiment had seen `size`."""

    size: int
    samples: int
    effects: Effects
    common: Path
    amounts: Amounts | None = None
    # The time before which an arm's samples no longer hold; and that for every arm.
    changes: dict[str, float] = {}
    changed: float | None = None
    average_user: AverageUser | None = None
    # As an arm's, with the arms' features too.
    left_out: dict[str, str] = {}
    # The keys of the rules that every arm may use; and by arm, the places of those that were found for it.
    rules: list[str] = []
    own_rules: dict[str, list[int]] = {}

    def change_point(self, arm: str) -> float | None:
        return self.changes.get(arm, self.changed)


class Levels(Struct, frozen=True, dict=True):
    """The levels now, from the samples numbered `first` to `through`."""

    first: int
    through: int
    common: Path
    arms: list[str]
    # Little-endian float64, a row per arm: its level above the common one; the variance of that,
    # against the arms in use; the precision that its samples would give if nothing moved; its share
    # of the recent samples; and the sum of its residuals.
    table: bytes
    # By period, how far above its present level an arm was. Only for those that moved and have a fit.
    paths: dict[str, list[float]]
    # The variance that a level gains with each sample, for all arms together and for each alone.
    common_drift: float
    arm_drift: float
    # How many decisions are made while one waits for its reward.
    pending: float
    # The least and the greatest reward that are not wild, and how many were.
    rewards: tuple[float, float]
    capped_rewards: int = 0

    @cached_property
    def places(self) -> dict[str, int]:
        return {arm: k for k, arm in enumerate(self.arms)}

    @property
    def moved(self) -> bool:
        return bool(self.common.edges)

    @property
    def rows(self) -> NDArray[np.float64]:
        return np.frombuffer(self.table, "<f8").reshape(-1, 5)


class SharedModel(Struct, frozen=True):
    checkpoint: Checkpoint
    levels: Levels
