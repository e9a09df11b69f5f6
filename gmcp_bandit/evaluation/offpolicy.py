"""What a policy would have earned, estimated from decisions that another policy logged.

With w the policy's chance of the logged arm over the logged chance, r the reward and q a reward model:

    IPS = mean(w r)        SNIPS = Σ w r / Σ w        DR = mean(E_policy[q] + w (r − q))

The intervals take units as independent, not their samples: each is of sums by unit.
"""

import math
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.special import stdtrit

from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.report import Report

ALWAYS = "always:"
FEWEST_EFFECTIVE_SAMPLES = 100
FEWEST_EFFECTIVE_EVENTS = 10
_TRUSTED_EFFECTIVE_SAMPLES = 150
_CHUNK_CELLS = 1_000_000
_MOST_FIXED_ARMS = 50
# Keeps squared weights finite; a row this unlikely decides the estimate alone either way.
_SMALLEST_PROBABILITY = 1e-30


class LoggedChoice(NamedTuple):
    """A rewarded decision that nobody overrode. Without `eligible_arms`, every arm was."""

    arm: str
    reward: float
    probability: float
    eligible_arms: Sequence[str] | None = None
    # How many decisions it stands for, in a log that was thinned.
    weight: float = 1.0
    # Any name for whoever it was, if they may come back.
    unit: str | None = None


class Situation(NamedTuple):
    """What was known of one sample when it was decided."""

    covariates: Any
    # By candidate, for those that had any.
    features: Mapping[str, Any] = {}
    slot: int = 0


class Interval(NamedTuple):
    low: float
    high: float


class Intervals(Report):
    ips: Interval | None
    snips: Interval | None
    dr: Interval | None


class PerArm:
    """A number for each sample and arm. Sample i has `table[row[i]]`, so that samples can share a row.

    The table is sparse, since a request offers few of a large catalogue.
    """

    def __init__(self, table: Floats | csr_array, row: Ints) -> None:
        self.table, self.row = csr_array(table), row
        self.table.sort_indices()

    def at(self, arms: Ints) -> Floats:
        return np.asarray(self.table[self.row, arms])

    def with_values(self, values: Floats) -> "PerArm":
        return PerArm(csr_array((values, self.table.indices, self.table.indptr), self.table.shape), self.row)


@dataclass(frozen=True)
class Trial:
    """Samples as arrays. `eligible` is ones and zeros."""

    arms: tuple[str, ...]
    chosen: Ints
    rewards: Floats
    probabilities: Floats
    eligible: PerArm
    binary: bool
    # The samples' weights, with a mean of 1. They are a factor of every w.
    shares: Floats
    # Each sample's unit, numbered from 0. One that has none is its own.
    units: Ints
    # The probabilities are our own.
    is_exact: bool = False

    @classmethod
    def of(cls, arms: Sequence[str], samples: Iterable[LoggedChoice]) -> Self:
        """Read `samples` once. An arm that they name beyond `arms`, a retired one say, is added."""
        index = {arm: position for position, arm in enumerate(arms)}
        everything = tuple(arms)
        sets: dict[tuple[str, ...], int] = {}
        chosen, rows, rewards, chances = array("q"), array("q"), array("d"), array("d")
        weights, units, firsts = array("d"), array("q"), dict[str, int]()
        for arm, reward, probability, eligible, weight, unit in samples:
            weights.append(weight)
            units.append(len(units) if unit is None else firsts.setdefault(unit, len(units)))
            offered = everything if eligible is None else tuple(eligible)
            if arm not in offered:
                offered += (arm,)
            chosen.append(index.setdefault(arm, len(index)))
            rows.append(sets.setdefault(offered, len(sets)))
            rewards.append(reward)
            chances.append(probability)
        if not chosen:
            raise InvalidInputError("no_samples", "no decision has both a reward and a known probability")
        members = [sorted({index.setdefault(arm, len(index)) for arm in offered}) for offered in sets]
        starts = np.cumsum([0, *map(len, members)])
        table = csr_array((np.ones(starts[-1]), np.concatenate(members), starts), (len(sets), len(index)))
        return cls(
            arms=tuple(index),
            chosen=np.array(chosen),
            rewards=np.array(rewards),
            probabilities=np.maximum(chances, _SMALLEST_PROBABILITY),
            eligible=PerArm(table, np.array(rows)),
            binary=bool(np.isin(rewards, (0, 1)).all()),
            shares=np.array(weights) / np.mean(weights),
            units=np.unique(units, return_inverse=True)[1] if firsts else np.array(units),
        )

    @cached_property
    def has_repeats(self) -> bool:
        return int(self.units.max()) + 1 < len(self.units)

    def by_unit(self, terms: Floats) -> Floats:
        return np.asarray(np.bincount(self.units, terms), float) if self.has_repeats else terms

    @cached_property
    def arm_means(self) -> PerArm:
        """The plainest reward model: each arm's mean over the other four fifths of the units."""
        fold = self.units % 5
        sums, counts = np.zeros((2, 5, len(self.arms)))
        np.add.at(sums, (fold, self.chosen), self.shares * self.rewards)
        np.add.at(counts, (fold, self.chosen), self.shares)
        sums, counts = sums.sum(0) - sums, counts.sum(0) - counts
        least = self.shares.min() / 2
        overall = sums.sum(1, keepdims=True) / np.maximum(counts.sum(1, keepdims=True), least)
        return PerArm(np.where(counts > least, sums / np.maximum(counts, least), overall), fold)

    @cached_property
    def choices(self) -> Ints:
        """By sample, how many arms were eligible."""
        return np.asarray(np.diff(self.eligible.table.indptr)[self.eligible.row], np.int64)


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
    effective = _effective(trial.by_unit(weights))
    snips = interval = None
    if effective:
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
        effective_samples=effective,
        warning=_warning(trial, weights),
    )


def lift(trial: Trial, policy: PerArm | None, baseline: PerArm | None) -> Lift | None:
    """Compare two policies on the same samples, so that the noise they share cancels."""
    difference, residuals, padding, effective = 0.0, np.zeros(trial.units.max() + 1), 0.0, math.inf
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
        effective = min(effective, _effective(weights))
    half = _quantile(trial, effective) * math.sqrt(residuals @ residuals + padding)
    return Lift(difference=difference, interval=Interval(difference - half, difference + half))


def compare(
    trial: Trial,
    name: str,
    fitted: PerArm | None = None,
    model: PerArm | None = None,
    best: str | None = None,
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
    return report.without_intervals(
        own.warning or "the log hardly tried what it would play; raise min_exploration to compare it"
    )


def best_arm(trial: Trial, lower_is_better: bool) -> str | None:
    """Among the most played."""
    played, values = np.bincount(trial.chosen, minlength=len(trial.arms)), {}
    for k in np.argsort(-played, kind="stable")[: min(_MOST_FIXED_ARMS, np.count_nonzero(played))].tolist():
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
    return min(_effective(weights), len(weights) / max(squares, 1)) >= enough and not _is_off(
        trial, weights, 4
    )


def _doubled(interval: Interval | None, is_rate: bool = False) -> Interval | None:
    """In its variance."""
    if interval is None:
        return None
    extra = (math.sqrt(2) - 1) * (interval.high - interval.low) / 2
    low, high = interval.low - extra, interval.high + extra
    return Interval(max(low, 0), min(high, 1)) if is_rate else Interval(low, high)


def fixed_policies(trial: Trial) -> list[str]:
    """Of a catalogue, only the arms that were played most."""
    arms = range(len(trial.arms))
    if len(arms) > _MOST_FIXED_ARMS and 2 * trial.choices.mean() < len(arms):
        played = np.bincount(trial.chosen, minlength=len(arms))
        return [
            "logged",
            "uniform",
            *(ALWAYS + trial.arms[k] for k in np.argsort(-played, kind="stable")[:_MOST_FIXED_ARMS]),
        ]
    return ["logged", "uniform", *(ALWAYS + trial.arms[k] for k in arms)]


def _weights(trial: Trial, policy: PerArm | None) -> Floats:
    return trial.shares if policy is None else trial.shares * policy.at(trial.chosen) / trial.probabilities


def _effective(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights @ weights else 0.0


def _typical(weights: Floats) -> float:
    """The weight of one effective sample."""
    return float(weights @ weights / weights.sum()) if weights.any() else float(len(weights))


def _influence(trial: Trial, weights: Floats, residuals: Floats) -> Floats:
    """By unit, as the jackknife has it: a unit with much of the weight pulls the mean towards itself."""
    if not (trial.has_repeats and weights.any()):
        return trial.by_unit(residuals)
    rest: Floats = np.maximum(1 - trial.by_unit(weights) / weights.sum(), 1e-3)
    return trial.by_unit(residuals) / rest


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
    typical = _typical(trial.by_unit(weights))
    if not weights.any():
        return typical * np.array([trial.rewards.min(), trial.rewards.max()]), 0.5
    value = weights @ trial.rewards / weights.sum()
    if trial.binary:
        return typical * (np.array([0, 1]) - value), 2.0 * _typical(weights) / typical
    return typical * (np.array([trial.rewards.min(), trial.rewards.max()]) - value), 0.5 * _typical(
        weights
    ) / typical


def _interval(trial: Trial, weights: Floats, value: float, residuals: Floats, total: float) -> Interval:
    unseen, copies = _unseen(trial, weights)
    residuals, weights = _influence(trial, weights, residuals), trial.by_unit(weights)
    total += 2 * copies * _typical(weights)
    centre = value + copies * unseen.sum() / total
    spread = math.sqrt(residuals @ residuals + copies * unseen @ unseen) / total
    half = _quantile(trial, _effective(weights)) * spread
    return Interval(float(min(centre - half, value)), float(max(centre + half, value)))


def _quantile(trial: Trial, effective: float) -> float:
    return 1.96 if trial.binary and not trial.has_repeats else float(stdtrit(max(effective - 1, 1), 0.975))


def _warning(trial: Trial, weights: Floats) -> str | None:
    effective = _effective(trial.by_unit(weights))
    if not effective:
        return "it would have made none of the logged choices, so the log says nothing about it"
    if effective < FEWEST_EFFECTIVE_SAMPLES:
        return f"an effective sample size of {effective:.0f} is too small to conclude anything"
    if _is_off(trial, weights, 4):
        returns = ", or an arm changes how often units return" * trial.has_repeats
        return (
            f"its weights average {weights.mean():.2f} and not 1: the log "
            f"hardly tried what it would play{returns}"
            + ", or the probabilities are wrong"
            * (not trial.is_exact)
        )
    events = _effective(weights) * float(weights @ (trial.rewards != 0) / weights.sum())
    if events < FEWEST_EFFECTIVE_EVENTS:
        return f"it rests on about {events:.0f} non-zero rewards in effect, too few to conclude anything"
    return None
