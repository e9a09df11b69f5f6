"""What a policy would have earned, estimated from decisions that another policy logged.

With w the policy's chance of the logged arm over the logged chance, r the reward and q a reward model:

    IPS = mean(w r)        SNIPS = Σ w r / Σ w        DR = mean(E_policy[q] + w (r − q))
"""

import math
from typing import NamedTuple

import numpy as np

from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.evaluation.means import effective, jackknife, student
from gmcp_bandit.evaluation.trial import LoggedChoice, PerArm, Situation, Trial  # noqa: F401 (released here)
from gmcp_bandit.kernel import Floats
from gmcp_bandit.report import Report

ALWAYS = "always:"
FEWEST_EFFECTIVE_SAMPLES = 100
FEWEST_EFFECTIVE_EVENTS = 10
_TRUSTED_EFFECTIVE_SAMPLES = 150
_CHUNK_CELLS = 1_000_000
_MOST_FIXED_ARMS = 50


class Interval(NamedTuple):
    low: float
    high: float


class Intervals(Report):
    ips: Interval | None
    snips: Interval | None
    dr: Interval | None


class Estimate(Report):
    """A policy's mean reward per decision. `interval` is the 95% interval of `snips`.

    Both are None if the policy would have made none of the logged choices.
    """

    ips: float
    snips: float | None
    dr: float
    interval: Interval | None
    intervals: Intervals
    effective_samples: float
    warning: str | None


class Lift(Report):
    """One policy's self-normalised value minus another's, with a 95% interval."""

    difference: float
    interval: Interval | None


class PolicyReport(Estimate):
    lift_over_uniform: Lift | None
    lift_over_best_arm: Lift | None = None
    """Over giving everyone the arm that looks best."""

    def without_intervals(self, reason: str) -> "PolicyReport":
        lifts = {
            name: own and Lift(difference=own.difference, interval=None)
            for name in ("lift_over_uniform", "lift_over_best_arm")
            for own in [getattr(self, name)]
        }
        none = Intervals(ips=None, snips=None, dr=None)
        return self.model_copy(update={"interval": None, "intervals": none, "warning": reason, **lifts})


class Comparison(Report):
    samples: int
    policies: dict[str, PolicyReport]
    best_arm: str | None = None
    """Of those that the log can judge."""


def uniform(trial: Trial) -> PerArm:
    """The policy that draws evenly among the eligible arms."""
    sizes = np.diff(trial.eligible.table.indptr)
    return trial.eligible.with_values(np.repeat(1 / sizes, sizes))


def always(trial: Trial, arm: str) -> PerArm:
    """The policy that plays `arm` wherever it is eligible, and draws evenly elsewhere."""
    if arm not in trial.arms:
        raise InvalidInputError("unknown_arm", f"arm: {quoted(arm)} is not in the log; name one that is")
    even = uniform(trial).table
    is_arm = even.indices == trial.arms.index(arm)
    offered = np.repeat(np.logical_or.reduceat(is_arm, even.indptr[:-1]), np.diff(even.indptr))
    return trial.eligible.with_values(np.where(offered, is_arm, even.data))


def estimate(trial: Trial, policy: PerArm | None, model: PerArm | None = None) -> Estimate:
    """Estimate `policy`; None is the logging policy itself.

    `model` holds expected rewards, and defaults to the arms' means.
    Neither it nor the policy may have learned from the sample that it speaks of.
    """
    weights = _weights(trial, policy)
    ips_terms = dr_terms = weights * trial.rewards
    if policy is not None:
        model = model or trial.arm_means
        dr_terms = ips_terms - weights * model.at(trial.chosen) + trial.shares * _expectation(policy, model)
    ips, dr, count = float(ips_terms.mean()), float(dr_terms.mean()), len(weights)
    snips = interval = None
    if size := trial.effective(weights):
        snips = float(ips_terms.sum() / weights.sum())
        interval = _interval(trial, weights, snips, weights * (trial.rewards - snips), weights.sum())
        if trial.binary:
            interval = Interval(max(interval.low, 0.0), min(interval.high, 1.0))
    intervals = Intervals(
        # If an arm changes how often units return, the logged probabilities are not those of the visits.
        ips=None
        if trial.has_repeats and _is_off(trial, weights, 2)
        else _interval(trial, weights, ips, ips_terms - trial.shares * ips, count),
        snips=interval,
        dr=_interval(trial, weights, dr, dr_terms - trial.shares * dr, count),
    )
    return Estimate(
        ips=ips,
        snips=snips,
        dr=dr,
        interval=interval,
        intervals=intervals,
        effective_samples=size,
        warning=_warning(trial, weights),
    )


def lift(trial: Trial, policy: PerArm | None, baseline: PerArm | None) -> Lift | None:
    """Compare two policies on the same samples, so that the noise they share cancels."""
    difference, residuals, padding, size = 0.0, np.zeros(trial.unit_count), 0.0, math.inf
    for sign, weights in ((1, _weights(trial, policy)), (-1, _weights(trial, baseline))):
        if not weights.any():
            return None
        value = float(weights @ trial.rewards / weights.sum())
        difference += sign * value
        residuals += sign * _influence(trial, weights, weights * (trial.rewards - value)) / weights.sum()
        unseen, copies = _unseen(trial, weights)
        weights = trial.by_unit(weights)
        # Half the padding for each side, as Agresti and Caffo do for two proportions.
        padding += copies / 2 * float(unseen @ unseen / (weights.sum() + copies * _typical(weights)) ** 2)
        size = min(size, effective(weights))
    half = _quantile(trial, size) * math.sqrt(residuals @ residuals + padding)
    return Lift(difference=difference, interval=Interval(difference - half, difference + half))


def compare(
    trial: Trial,
    name: str,
    fitted: PerArm | None = None,
    model: PerArm | None = None,
    best: str | None = None,
    cure: str = "raise min_exploration to compare it",
) -> PolicyReport:
    """Report on "logged", "uniform", "always:ARM", or under any other name on `fitted`.

    Each fold of a fitted policy has learned from the others' rewards, which can double the variance.
    """
    even = uniform(trial)
    if name.startswith(ALWAYS):
        policy: PerArm | None = always(trial, name.removeprefix(ALWAYS))
    else:
        policy = {"logged": None, "uniform": even}.get(name, fitted)
    is_fitted = not name.startswith(ALWAYS) and name not in ("logged", "uniform")
    rivals = (
        None if policy is even else even,
        None if best is None or name == ALWAYS + best else always(trial, best),
    )
    own, lifts = estimate(trial, policy, model), [rival and lift(trial, policy, rival) for rival in rivals]
    if rivals[0] and lifts[0] and not is_tried(trial, even):
        lifts[0] = Lift(difference=lifts[0].difference, interval=None)
    if is_fitted:
        wider = {
            key: _doubled(getattr(own.intervals, key), trial.binary and key == "snips")
            for key in Intervals.model_fields
        }
        own = own.model_copy(update={"intervals": Intervals(**wider), "interval": wider["snips"]})
        lifts = [
            each and Lift(difference=each.difference, interval=_doubled(each.interval)) for each in lifts
        ]
    report = PolicyReport(**dict(own), lift_over_uniform=lifts[0], lift_over_best_arm=lifts[1])
    if is_tried(trial, policy):
        return report
    return report.without_intervals(own.warning or f"the log hardly tried what it would play; {cure}")


def best_arm(trial: Trial, lower_is_better: bool) -> str | None:
    """Among the most played."""
    values = {}
    for k in trial.most_played(_MOST_FIXED_ARMS):
        if is_tried(trial, policy := always(trial, trial.arms[k])):
            values[trial.arms[k]] = np.average(trial.rewards, weights=_weights(trial, policy))
    return (min if lower_is_better else max)(values, key=values.__getitem__, default=None)


def is_tried(trial: Trial, policy: PerArm | None) -> bool:
    """Whether an interval can be trusted. On a greedy log, the rows with the largest weights never occur.

    What the policy gives the other arms, over the 1 − p that the log gave them, shows those weights anyway.
    """
    if policy is None:
        return True
    weights, others = _weights(trial, policy), np.maximum(1 - policy.at(trial.chosen), 0)
    squares = float(np.mean(others**2 / np.maximum(1 - trial.probabilities, 1e-9)))
    enough = min(_TRUSTED_EFFECTIVE_SAMPLES, len(weights) / (3 * trial.choices.mean()))
    size = min(effective(weights), len(weights) / max(squares, 1))
    return size >= enough and not _is_off(trial, weights, 4)


def _doubled(interval: Interval | None, is_rate: bool = False) -> Interval | None:
    """In its variance."""
    if interval is None:
        return None
    extra = (math.sqrt(2) - 1) * (interval.high - interval.low) / 2
    low, high = interval.low - extra, interval.high + extra
    return Interval(max(low, 0), min(high, 1)) if is_rate else Interval(low, high)


def fixed_policies(trial: Trial) -> list[str]:
    """Of a catalogue, only the arms that were played most."""
    is_catalogue = len(trial.arms) > max(_MOST_FIXED_ARMS, 2 * trial.choices.mean())
    arms = trial.ranked(_MOST_FIXED_ARMS) if is_catalogue else range(len(trial.arms))
    return ["logged", "uniform", *(ALWAYS + trial.arms[k] for k in arms)]


def _weights(trial: Trial, policy: PerArm | None) -> Floats:
    return trial.shares if policy is None else trial.shares * policy.at(trial.chosen) / trial.probabilities


def _typical(weights: Floats) -> float:
    """The weight of one effective sample."""
    return float(weights @ weights / weights.sum()) if weights.any() else float(len(weights))


def _influence(trial: Trial, weights: Floats, residuals: Floats) -> Floats:
    """By unit, times Σ w: one with much of the weight pulls the mean towards itself."""
    if not (trial.has_repeats and (total := float(weights.sum()))):
        return trial.by_unit(residuals)
    return total * jackknife(trial.by_unit(residuals), trial.by_unit(weights), total, 1e-3)


def _is_off(trial: Trial, weights: Floats, errors: float) -> bool:
    """Weights average 1 when the probabilities are right and the log tried all that the policy would."""
    error = np.linalg.norm(trial.by_unit(weights - weights.mean())) / len(weights)
    return bool(abs(weights.mean() - 1) > max(0.05, errors * error))


def _expectation(policy: PerArm, model: PerArm) -> Floats:
    keys, places = np.unique(policy.row * model.table.shape[0] + model.row, return_inverse=True)
    pairs = np.column_stack(np.divmod(keys, model.table.shape[0]))
    step, sums = max(1, _CHUNK_CELLS * policy.table.shape[0] // max(policy.table.nnz, 1)), []
    for start in range(0, len(pairs), step):
        rows = pairs[start : start + step]
        chances = policy.table[rows[:, 0]].tocoo()
        values = chances.data * model.table[rows[chances.row, 1], chances.col]
        sums.append(np.bincount(chances.row, values, len(rows)))
    return np.concatenate(sums, dtype=np.float64)[places.reshape(-1)]


def _unseen(trial: Trial, weights: Floats) -> tuple[Floats, float]:
    """Residuals of an imagined worst and best sample, and how many of each to add.

    Agresti and Coull's remedy for proportions, carried over to weights: without it, a policy
    that met no click would get an interval of no width. Where units repeat, the imagined ones count
    only for the part of a unit that one sample is.
    """
    typical, extremes = _typical(trial.by_unit(weights)), [trial.rewards.min(), trial.rewards.max()]
    if not weights.any():
        return typical * np.array(extremes), 0.5
    value = weights @ trial.rewards / weights.sum()
    ends, copies = ([0, 1], 2.0) if trial.binary else (extremes, 0.5)
    return typical * (np.array(ends) - value), copies * _typical(weights) / typical


def _interval(trial: Trial, weights: Floats, value: float, residuals: Floats, total: float) -> Interval:
    unseen, copies = _unseen(trial, weights)
    residuals, weights = _influence(trial, weights, residuals), trial.by_unit(weights)
    total += 2 * copies * _typical(weights)
    centre = value + copies * unseen.sum() / total
    spread = math.sqrt(residuals @ residuals + copies * unseen @ unseen) / total
    half = _quantile(trial, effective(weights)) * spread
    return Interval(float(min(centre - half, value)), float(max(centre + half, value)))


def _quantile(trial: Trial, size: float) -> float:
    return 1.96 if trial.binary and not trial.has_repeats else student(size)


def _warning(trial: Trial, weights: Floats) -> str | None:
    if not (size := trial.effective(weights)):
        return "it would have made none of the logged choices, so the log says nothing about it"
    if size < FEWEST_EFFECTIVE_SAMPLES:
        return f"an effective sample size of {size:.0f} is too small to conclude anything"
    if _is_off(trial, weights, 4):
        returns = ", or an arm changes how often units return" * trial.has_repeats
        causes = "the log hardly tried what it would play" + returns
        causes += ", or the probabilities are wrong" * (not trial.is_exact)
        return f"its weights average {weights.mean():.2f} and not 1: {causes}"
    events = effective(weights) * float(weights @ (trial.rewards != 0) / weights.sum())
    if events < FEWEST_EFFECTIVE_EVENTS:
        return f"it rests on about {events:.0f} non-zero rewards in effect, too few to conclude anything"
    return None
