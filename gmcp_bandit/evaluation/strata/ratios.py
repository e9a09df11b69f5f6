"""The lift of a ratio of two metrics' totals, over the decisions in which both are final.

With x the numerator, y the denominator and w a side's weight, each side has R = Σ w·x / Σ w·y. Units, and
the requests without one, are summed in random buckets, whose scatter gives the variance as in `units.py`.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated, get_args

import numpy as np

from gmcp_bandit.evaluation.means import effective
from gmcp_bandit.evaluation.strata.stratum import FEWEST_ON_A_SIDE, MOST_SPREAD, Residuals, Stratum
from gmcp_bandit.evaluation.sums import ONE, Statistic, Sums, fixed, times
from gmcp_bandit.kernel import Floats
from gmcp_bandit.policy.baseline import Against, Contrast
from gmcp_bandit.units import BUCKETS

# A smaller denominator counts as 0, since its powers are lost in the sums.
_LEAST = 1e-30


@dataclass(frozen=True)
class Side(Statistic):
    numerators: Annotated[Floats, "x"]
    denominators: Annotated[Floats, "y"]
    weight_squares: Annotated[Fraction, "ww"]


@dataclass(frozen=True)
class Powers(Statistic):
    """Unweighted, and named by their factors."""

    x: Annotated[Fraction, "x"]
    y: Annotated[Fraction, "y"]
    xx: Annotated[Fraction, "xx"]
    xy: Annotated[Fraction, "xy"]
    yy: Annotated[Fraction, "yy"]
    xxxx: Annotated[Fraction, "xxxx"]
    xxxy: Annotated[Fraction, "xxxy"]
    xxyy: Annotated[Fraction, "xxyy"]
    xyyy: Annotated[Fraction, "xyyy"]
    yyyy: Annotated[Fraction, "yyyy"]


@dataclass(frozen=True)
class Ratio(Statistic):
    """As they are stored. Decisions beyond their unit's quota count only in the first four."""

    settled: Annotated[Fraction, "settled"]
    drawn: Annotated[Fraction, "drawn"]
    drawn_numerator: Annotated[Fraction, "drawn_x"]
    drawn_denominator: Annotated[Fraction, "drawn_y"]
    decisions: Annotated[Fraction, "n"]
    spread: Annotated[Fraction, "spread"]
    powers: Annotated[Powers, "p"]
    bandit: Annotated[Side, "b"]
    other: Annotated[Side, "o"]

    @classmethod
    def against(cls, against: Against, totals: Sums) -> "Ratio":
        return cls.of(totals, against + _MARK)


_MARK = ":ratio_"
_NAMES = {against: Ratio.names(against + _MARK) for against in get_args(Against)}


def terms(contrast: Contrast, drawn: bool, x: int, y: int, bucket: int, surplus: bool) -> dict[str, int]:
    names = _NAMES[contrast.against]
    sums = {names.settled: ONE, names.drawn: ONE * drawn}
    sums |= {names.drawn_numerator: x * drawn, names.drawn_denominator: y * drawn}
    if not surplus:
        sums |= {names.decisions: ONE, names.spread: fixed(min(contrast.spread, MOST_SPREAD))}
        xx, xy, yy = times(x, x), times(x, y), times(y, y)
        fourths = times(xx, xx), times(xx, xy), times(xx, yy), times(xy, yy), times(yy, yy)
        sums |= zip(vars(names.powers).values(), (x, y, xx, xy, yy, *fourths), strict=True)
        for side, w in ((names.bandit, contrast.bandit_weight), (names.other, contrast.baseline_weight)):
            sums[side.weight_squares] = times(fixed(w), fixed(w))
            sums[side.numerators[bucket]] = times(fixed(w), x)
            sums[side.denominators[bucket]] = times(fixed(w), y)
    return {name: value for name, value in sums.items() if value}


def stratum(s: Ratio, risk: float) -> Stratum | None:
    """None until each side's denominator is shown not to be 0."""
    x = np.array([s.bandit.numerators, s.other.numerators])
    y = np.array([s.bandit.denominators, s.other.denominators])
    totals = y.sum(1, keepdims=True)
    if np.abs(totals).min() < _LEAST or np.count_nonzero(y, axis=1).min() < FEWEST_ON_A_SIDE:
        return None
    if (y / totals).max() >= 0.5:
        return None
    ratios = x.sum(1, keepdims=True) / totals
    moves, n = (x - ratios * y) / (totals - y), float(s.decisions)
    baseline, difference, residuals = ratios.item(1), ratios.item(0) - ratios.item(1), _residuals(s)
    # Until the thinner side has met a large numerator, it shows less variance than it has. So take that of
    # all decisions, as it is for so much of the denominator, times what units and slots add on both sides.
    pooled = max(abs(float(s.powers.y)), float(np.abs(totals).min()))
    noise = residuals.variance / pooled / np.abs(totals[:, 0])
    squares = np.array([float(s.bandit.weight_squares), float(s.other.weight_squares)])
    independent = float(noise.max()) * float(s.spread)
    variance = float(np.sum((moves[0] - moves[1]) ** 2))
    if independent:
        together = np.average(np.sum(moves**2, axis=1) / (noise * squares), weights=1 / squares)
        variance = max(variance, independent * max(float(together), 1))
    start = residuals.start(float(s.spread) / n) * (variance / independent if independent else 1)
    freedom = max(min(map(effective, y)) - 1, 1)
    found = Stratum(n, baseline, difference, 1.0, start, 0.0, freedom, risk)
    boundary = math.sqrt(found._replace(start=min(start, n)).squared_radius)
    widening = max(_fieller(*side, boundary) for side in zip(moves, y / totals, strict=True))
    if widening == math.inf:
        return None
    residuals = residuals._replace(variance=residuals.variance * (n / pooled) ** 2)
    if residuals.are_round_off(baseline, difference):
        return found._replace(variance=0.0)
    return found._replace(variance=variance * widening**2, large_residual=residuals.large)


def _residuals(s: Ratio) -> Residuals:
    """Of x − c·y, with c the ratio over both sides. Every difference is taken exactly."""
    p, n = s.powers, s.decisions
    c = p.x / p.y if abs(p.y) >= _LEAST else Fraction()
    squares = p.xx - 2 * c * p.xy + c**2 * p.yy
    fourths = p.xxxx - 4 * c * p.xxxy + 6 * c**2 * p.xxyy - 4 * c**3 * p.xyyy + c**4 * p.yyyy
    return Residuals.of_powers(c, n, squares, fourths)


def _fieller(moves: Floats, shares: Floats, boundary: float) -> float:
    """How much further a side's interval reaches, since its denominator is uncertain too (Fieller, 1954).

    With g the denominator's own radius over its size, and ρ the correlation of the two errors, that is
    (|ρ|·g + √(1 − g²·(1 − ρ²))) / (1 − g²).
    """
    errors = shares - 1 / BUCKETS
    scatter, own = float(np.linalg.norm(errors)), float(np.linalg.norm(moves))
    if (g := boundary * scatter) >= 1:
        return math.inf
    rho = abs(float(errors @ moves)) / (scatter * own) if scatter * own else 0.0
    return (rho * g + math.sqrt(1 - g * g * (1 - rho * rho))) / (1 - g * g)
