"""Keeps the shared model up to date: its levels at every refit, and all the rest at checkpoints.

Each is a function of the samples alone, so equal samples give equal models on any worker.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.eligibility import screened
from gmcp_bandit.data.outliers import winsorized, winsorized_rewards
from gmcp_bandit.data.samples import Data, SampleSet
from gmcp_bandit.glm.families import FAMILIES
from gmcp_bandit.kernel import Floats
from gmcp_bandit.metric import Metric
from gmcp_bandit.model import Amounts, Checkpoint, Levels, Path, SharedModel
from gmcp_bandit.options import Fitting
from gmcp_bandit.recipe import Recipe
from gmcp_bandit.rules import rules_among
from gmcp_bandit.terms import Factor, Role, arm_key
from gmcp_bandit.training.rules.proposal import FEWEST_SAMPLES, MOST_SAMPLES, propose_rules
from gmcp_bandit.training.shared.amounts import fit_amounts, pooled
from gmcp_bandit.training.shared.average_user import average_user
from gmcp_bandit.training.shared.change_points import find_changes
from gmcp_bandit.training.shared.checkpoints import SEARCH_EVERY, checkpoint_sizes, rows_up_to
from gmcp_bandit.training.shared.effects import JointFit
from gmcp_bandit.training.shared.factors import predict
from gmcp_bandit.training.shared.levels import Drift, LevelTracker, Noise, Observed
from gmcp_bandit.training.shared.selection import Grown

MAX_SAMPLES, _MAX_ENTRIES = 200_000, 10_000_000
_WAITS_LOOKED_AT = 20_000


class _CheckpointFit(NamedTuple):
    checkpoint: Checkpoint
    noise: Noise
    drift: Drift
    levels: dict[str, float]
    # The samples that it was fitted on, by number, and the effects on each.
    numbers: Floats
    effects: Floats


class SharedLearner:
    def __init__(self, metric: Metric, fitting: Fitting, recipe: Recipe) -> None:
        self._metric, self._family, self._recipe = metric, FAMILIES[metric.family], recipe
        self.samples = SampleSet(min(MAX_SAMPLES, fitting.max_samples_per_arm), _MAX_ENTRIES)
        self._fitted: _CheckpointFit | None = None
        self._rules = recipe.rules if fitting.terms == "auto" and fitting.fit_intercept else None
        # The rules, and how many samples had been seen when they were grown.
        self._grown: tuple[list[Grown], int] = [], 0

    @property
    def nbytes(self) -> int:
        return self.samples.nbytes + 16 * len(self.samples)

    def forget_fits(self) -> None:
        self._fitted, self._grown = None, ([], 0)

    def checkpoint_effort(self) -> int:
        """The number of values in the checkpoint that is due; 0 if none is."""
        if self._fitted and self._fitted.checkpoint.size >= checkpoint_sizes(self.samples)[0]:
            return 0
        data = self.samples.data()
        return data.users.design.entries + data.shown.design.entries

    def refit(self, registered: Collection[str], checkpoint: bool = True) -> SharedModel | None:
        """Without `checkpoint`, the last one serves even if another is due."""
        data = self.samples.data()
        if not len(data):
            return None
        if checkpoint and self.checkpoint_effort():
            self._fitted = self._fit(data, *checkpoint_sizes(self.samples))
        return self._fitted and SharedModel(
            self._fitted.checkpoint, self._track(data, self._fitted, registered)
        )

    def _prepared(self, data: Data) -> tuple[Data, Amounts | None]:
        data = replace(data, users=winsorized(data.users)[0], shown=winsorized(data.shown)[0])
        data = data.with_rewards(self._winsorized(data.rewards))
        amounts = fit_amounts(data, self._family, self._recipe)
        return data.with_rewards(pooled(data, amounts)), amounts

    def _fit(self, kept: Data, size: int, searched: int) -> _CheckpointFit:
        rows = rows_up_to(self.samples, size, MAX_SAMPLES, 1)
        (data, amounts), linear = self._prepared(kept.span(*rows)), None
        if self._rules and searched != self._grown[1] and searched >= FEWEST_SAMPLES:
            recent_rows = rows_up_to(self.samples, searched, MOST_SAMPLES, SEARCH_EVERY)
            recent = data if recent_rows == rows else self._prepared(kept.span(*recent_rows))[0]
            grown, joint = self._search(recent)
            self._grown, linear = (grown, searched), joint if recent is data else None
        grown = self._grown[0]
        fit, tracker = linear if linear and not grown else self._joint(data, grown)
        names = data.arm_names(fit.arm_columns)
        found = find_changes(fit, data, self._family)
        changes = {names[k]: time for k, time in found.of_arms.items()}
        if changes or found.of_all is not None:
            # The rules from before a change are as wrong as the effects.
            data = _since_changes(data, changes, found.of_all)
            recent = data.span(max(0, len(data) - MOST_SAMPLES), len(data))
            grown, joint = self._search(recent)
            fit, tracker = joint if recent is data and not grown else self._joint(data, grown)
        effects, prior = fit.pruned(), self._recipe.average_user
        # Where the truth bends, what the average user earns says little of the others.
        average = average_user(data, fit.terms.users, self._family, prior) if prior and not grown else None
        common = Path(tracker.edges.tolist(), tracker.common.tolist()) if tracker.moved else Path([], [0.0])
        unused = screened(data.users, data.dated).left_out
        unused |= {f"arm.{name}": why for name, why in screened(data.shown, data.dated).left_out.items()}
        rules, own = rules_among(term.user for term in grown), dict[str, list[int]]()
        for term in grown:
            if (factor := Factor.of(term.shown)).role is Role.ARM:
                own.setdefault(factor.name, []).append(rules.index(term.user))
        checkpoint = Checkpoint(
            size, len(data), effects, common, amounts, changes, found.of_all, average, unused, rules, own
        )
        levels = dict(zip(data.arm_names(fit.arm_columns), fit.levels.tolist(), strict=True))
        on_samples = predict(effects, data, own=True)
        return _CheckpointFit(checkpoint, _noise(fit), tracker.drift, levels, data.numbers.copy(), on_samples)

    def _search(self, data: Data) -> tuple[list[Grown], tuple[JointFit, LevelTracker]]:
        """The rules, and the fit without them."""
        joint = self._joint(data, [])
        return propose_rules(joint[0], data, self._metric, self._rules) if self._rules else [], joint

    def _joint(self, data: Data, grown: list[Grown]) -> tuple[JointFit, LevelTracker]:
        """The effects as if nothing moved; then, if levels did, again with that allowed for."""
        fit = JointFit(data, self._family, self._recipe, grown=grown)
        for _ in range(2):
            seen = Observed(data.rewards, fit.effects_on_samples(), fit.arms, data.times)
            tracker = LevelTracker(seen, self._family, _noise(fit), fit.levels, self._recipe)
            tracker.learn_drift()
            if not tracker.moved:
                break
            fit.offset = tracker.movement()
            fit.improve(1)
            # Only a movement that made up much of the noise can have misled the first choice of rates.
            if fit.dispersion > 0.8 * tracker.dispersion:
                break
        return fit, tracker

    def _track(self, data: Data, fitted: _CheckpointFit, registered: Collection[str]) -> Levels:
        checkpoint, pending = fitted.checkpoint, _pending(data)
        data = data.span(int(np.searchsorted(data.numbers, fitted.numbers[0])), len(data))
        first, through = int(data.numbers[0]), int(data.numbers[-1])
        rewards = self._winsorized(data.rewards)
        capped, vouched = int(np.count_nonzero(rewards != data.rewards)), (rewards.min(), rewards.max())
        data = _since_changes(data.with_rewards(rewards), checkpoint.changes, checkpoint.changed)
        old = fitted.effects[np.searchsorted(fitted.numbers, data.numbers[0]) :]
        # A wild covariate is winsorized only at the next checkpoint.
        reach = np.ptp(fitted.effects) + np.sqrt(fitted.noise.unit)
        new = predict(checkpoint.effects, data.span(len(old), len(data)), own=True)
        effects = np.r_[old, np.clip(new, fitted.effects.min() - reach, fitted.effects.max() + reach)]
        columns, arms = np.unique(data.arms, return_inverse=True)
        names = data.arm_names(columns)
        start = np.array([fitted.levels.get(name, 0.0) for name in names])
        seen = Observed(pooled(data, checkpoint.amounts), effects, arms, data.times)
        tracker = LevelTracker(seen, self._family, fitted.noise, start, self._recipe)
        tracker.track(fitted.drift)
        common, paths = Path([], [float(tracker.common[-1])]), {}
        if tracker.moved:
            common = Path(tracker.edges.tolist(), tracker.common.tolist())
            paths = {name: tracker.path(k).tolist() for k, name in enumerate(names) if name in registered}
        table = tracker.present()
        return Levels(
            first,
            through,
            common,
            names,
            table.astype("<f8").tobytes(),
            paths,
            *fitted.drift,
            pending,
            (float(vouched[0]), float(vouched[1])),
            capped,
        )

    def _winsorized(self, rewards: Floats) -> Floats:
        return rewards if self._family.name == "logistic" else winsorized_rewards(rewards)


def _noise(fit: JointFit) -> Noise:
    return Noise(fit.dispersion, fit.level_variance, fit.noise_unit(), fit.misspecification_variance())


def _since_changes(data: Data, changes: dict[str, float], changed: float | None) -> Data:
    if not changes and changed is None:
        return data
    since = np.full(data.shown.design.shape[1] + 1, -np.inf if changed is None else changed)
    since[data.shown.positions([arm_key(arm) for arm in changes])] = list(changes.values())
    return data.where(data.latest_times >= since[data.arms])


def _pending(data: Data) -> float:
    """A long wait for a reward, times the rate of decisions."""
    newest = np.flatnonzero(data.dated)[-_WAITS_LOOKED_AT:]
    times, waits = data.latest_times[newest], data.waits[newest]
    if len(times) < 2 or (wait := float(np.quantile(waits, 0.9))) <= 0:
        return 0.0
    return wait * len(times) / max(float(np.ptp(times)), wait / 1_000)
