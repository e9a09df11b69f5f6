"""Levels over time: one that all arms have in common, and each arm's own above it.

    η = known effects + c(period) + a[arm](period)

Both are random walks, at rates that are learned and may be zero, and either may jump. The posterior mode
is found by Newton's method, each step of which is a Gaussian model (Durbin and Koopman, 1997).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gmcp_bandit.glm.families import Family, curvatures
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.recipe import Recipe
from gmcp_bandit.training.shared.chains import Chains, Eliminated, Smoothed, eliminate, smooth
from gmcp_bandit.training.shared.jumps import Places, suspect

# So many equal periods, of which the last is halved again and again, down to the least size.
_PERIODS, _LEAST_PERIOD = 40, 12
_RECENT = 2_000
# The rates of drift that are tried, as shares of the fastest.
_RATES = np.r_[0, np.geomspace(1e-3, 1, 7)]
_MOST_JUMPS, _MOST_STEPS = 8, 8


class Observed(NamedTuple):
    """By sample. `arms` are numbered from 0."""

    rewards: Floats
    effects: Floats
    arms: Ints
    times: Floats


class Drift(NamedTuple):
    """The variance that a level gains with each sample."""

    common: float = 0.0
    arm: float = 0.0


class Noise(NamedTuple):
    dispersion: float
    level_variance: float
    # The square of a sizeable change in a level.
    unit: float
    # The variance that the effects may well miss.
    misspecification: float


class _Common(NamedTuple):
    evidence: float
    levels: Floats
    covariance: Floats
    # By period, for a jump just before it.
    scores: Floats
    information: Floats


def period_edges(times: Floats) -> Floats:
    """Samples of one time share a period, as nothing says in which order they were decided."""
    ordered = np.sort(times, kind="stable")
    size = max(_LEAST_PERIOD, -(-len(times) // _PERIODS))
    halves = size >> np.arange(1, max(1, (size // _LEAST_PERIOD).bit_length()))
    edges = np.unique(ordered[-np.r_[np.arange(size, len(times), size), halves].astype(np.int64)])
    return np.asarray(edges[edges > ordered[0]])


class LevelTracker:
    """A cell is one arm in one period. `start` is a guess at each arm's level."""

    def __init__(
        self, observed: Observed, family: Family, noise: Noise, start: Floats, recipe: Recipe
    ) -> None:
        self._y, self._effects, arms, times = observed
        self._family, self._noise, self._recipe = family, noise, recipe
        self.edges = period_edges(times)
        self._count = len(self.edges) + 1
        self._period_of = np.searchsorted(self.edges, times, "right")
        keys, self._cell_of = np.unique(arms * self._count + self._period_of, return_inverse=True)
        self._arm, self._periods = np.divmod(keys, self._count)
        self._starts = np.searchsorted(self._arm, np.arange(len(start) + 1))
        sizes = np.bincount(self._period_of, minlength=self._count)
        self._middles = np.cumsum(sizes) - sizes / 2
        recent = arms[-_RECENT:]
        self.shares: Floats = np.bincount(recent, minlength=len(start)) / len(recent)
        self.drift = Drift()
        self._common_jumps, self._jumps = np.zeros(self._count), np.zeros(len(keys))
        self.common: Floats = np.zeros(self._count)
        self._own = start[self._arm]
        self._linearise()

    @property
    def dispersion(self) -> float:
        return self._noise.dispersion

    @property
    def moved(self) -> bool:
        return any(self.drift) or bool(self._jumps.any() or self._common_jumps.any())

    def learn_drift(self) -> Drift:
        """One jump would pass for fast drift, so the rates are chosen again once the jumps are known."""
        self.drift = self._likeliest_drift()
        self.track(self.drift)
        if self.moved:
            self.drift = self._likeliest_drift()
            self._settle()
        return self.drift

    def track(self, drift: Drift) -> None:
        self.drift = drift
        self._settle()
        for _ in range(_MOST_JUMPS):
            if (likeliest := self._suspect_jumps()) > self._recipe.movement.suspicion:
                self._settle()
            if likeliest < 0.9:
                break

    def present(self) -> Floats:
        """By arm: level, variance, information, share of the recent samples, and sum of the residuals."""
        last = self._starts[1:] - 1
        idle = len(self._y) - self._middles[self._periods[last]]
        left = self._h * (self._z - self.common[self._periods] - self._own) * self._noise.dispersion
        variances = self._smoothed.variances + self.drift.arm * idle
        sums = (np.bincount(self._arm, by_cell) for by_cell in (self._h, left))
        return np.column_stack([self._own[last], variances, next(sums), self.shares, next(sums)])

    def path(self, arm: int) -> Floats:
        """By period, how far above its present level the arm was."""
        cells = slice(self._starts[arm], self._starts[arm + 1])
        levels: Floats = np.interp(np.arange(self._count), self._periods[cells], self._own[cells])
        return levels - float(levels[-1])

    def movement(self) -> Floats:
        """By sample, the levels less each arm's mean own level."""
        means = np.bincount(self._arm, self._h * self._own) / np.bincount(self._arm, self._h)
        by_cell: Floats = self.common[self._periods] + self._own - means[self._arm]
        return by_cell[self._cell_of]

    def _linearise(self) -> None:
        """Each cell's working response z = levels + Σ(y − μ)/Σw, and its precision h = Σw/φ."""
        levels = self.common[self._periods] + self._own
        mean = self._family.mean(self._effects + levels[self._cell_of])
        weights = np.bincount(self._cell_of, curvatures(self._family, mean))
        self._z = levels + np.bincount(self._cell_of, self._y - mean) / weights
        self._h = weights / self._noise.dispersion

    def _chains(self, rate: float) -> Chains:
        steps = rate * np.diff(self._middles[self._periods], prepend=0) + self._jumps
        steps[self._starts[:-1]] = self._noise.level_variance
        return Chains(self._starts, self._periods, self._z, self._h, steps)

    def _common(self, arms: Eliminated, rate: float) -> _Common:
        """The posterior of the common levels, solved for their steps s, which are independent a priori.

        With c = Ls the cumulative sum and s ~ N(0, D), the likelihood bᵀc − cᵀWc/2 gives

            cov s = (D⁻¹ + LᵀWL)⁻¹ = RRᵀ        mean s = RRᵀLᵀb

        Steps without variance are left out, so D⁻¹ is never formed.
        """
        steps = rate * np.diff(self._middles, prepend=0) + self._common_jumps
        steps[0] = 25 * max(self._noise.unit, self._noise.level_variance)
        # Lᵀb and LᵀWL: a step moves all later periods.
        b = arms.b[::-1].cumsum()[::-1]
        w = arms.w[::-1, ::-1].cumsum(0).cumsum(1)[::-1, ::-1]
        free = np.flatnonzero(steps)
        spread = np.sqrt(steps[free])
        matrix = w[np.ix_(free, free)] * np.outer(spread, spread)
        factor, failed = lapack.dpotrf(matrix + np.diag(1 + 1e-10 * matrix.diagonal()))
        if failed:
            raise FloatingPointError("the levels' precision is not positive")
        # R, by period and free step.
        root = np.zeros((self._count, len(free)))
        root[free] = lapack.dtrtri(factor)[0] * spread[:, None]
        means = root @ (b @ root)
        evidence = arms.at_zero + b @ means / 2 - np.log(factor.diagonal()).sum()
        information = np.maximum(w.diagonal() - np.square(w @ root).sum(1), 0)
        root = root.cumsum(0)
        return _Common(float(evidence), means.cumsum(), root @ root.T, b - w @ means, information)

    def _settle(self) -> None:
        for _ in range(_MOST_STEPS):
            chains = self._chains(self.drift.arm)
            self._fit = fit = self._common(eliminate(chains, self._count), self.drift.common)
            self._smoothed: Smoothed = smooth(chains, fit.levels, fit.covariance, self.shares)
            change = (fit.levels - self.common)[self._periods] + self._smoothed.levels - self._own
            if self._family.name == "linear" or (largest := float(np.abs(change).max())) < 0.1:
                self.common, self._own = fit.levels, self._smoothed.levels
                return
            # From a low rate, Newton's method overshoots.
            step = min(1, 1.5 / largest)
            self.common = self.common + step * (fit.levels - self.common)
            self._own = self._own + step * (self._smoothed.levels - self._own)
            self._linearise()

    def _likeliest_drift(self) -> Drift:
        """None, if that is likeliest. Else the mean, so that a doubt about who moved leads to exploring."""
        recipe, unit = self._recipe.movement, self._noise.unit
        rates = recipe.fastest * _RATES * unit / len(self._y)
        prior = -(recipe.against_wandering + np.log1p(rates / (recipe.fast * unit))) * (rates > 0)
        # The log posterior, by the arms' rate and the common one. The search ends past its peak.
        odds = np.full((len(rates), len(rates)), -np.inf)
        for row, arm_rate in enumerate(rates):
            arms = eliminate(self._chains(arm_rate), self._count)
            for column, rate in enumerate(rates):
                odds[row, column] = self._common(arms, rate).evidence + prior[row] + prior[column]
                if odds[row, column] < odds[row].max() - 4:
                    break
            if odds[row].max() < odds.max() - 4:
                break
        if not odds.argmax():
            return Drift()
        chances = np.exp(odds - odds.max())
        means = (float(chances.sum(axis) @ rates / chances.sum()) for axis in (0, 1))
        least = self._recipe.misspecification.negligible * self._noise.misspecification / len(self._y)
        return Drift(*(rate if rate > least else 0.0 for rate in means))

    def _suspect_jumps(self) -> float:
        """Allow for the likeliest jump, and for others about as likely. Returns its chance."""
        # The common level is one more chain, after the arms'.
        scores = np.r_[self._smoothed.scores, self._fit.scores]
        information = np.r_[self._smoothed.information, self._fit.information]
        gaps = np.diff(np.r_[self._periods, np.arange(self._count)], prepend=0).clip(1) / self._count
        places = Places(np.r_[self._starts, len(scores)], scores, information, gaps)
        added, chance = suspect(places, self._noise.unit, self._noise.misspecification, self._recipe)
        self._jumps += added[: -self._count]
        self._common_jumps += added[-self._count :]
        return chance
