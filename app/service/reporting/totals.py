"""An experiment's running totals, in all and by arm."""

import math
import time
from collections import defaultdict
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.service import reports
from app.service.counts import MODES
from app.store import experiments, open_arms, tallies
from app.store.experiments import ArmState, Experiment
from gmcp_bandit.evaluation.lift import LiftReport

LISTED_OPEN_ARMS = 50
# Finding the busiest arms reads a row for each, and gets at most this share of the time.
_RANKING_SHARE, _QUICK_SECONDS = 0.01, 0.02
_ranked: dict[str, tuple[float, list[str]]] = {}


class Totals(NamedTuple):
    experiment: Experiment
    # The registered ones, and the row that stands for all.
    arms: list[ArmState]
    shared: ArmState
    by_arm: defaultdict[tuple[int, str], float]
    sums: defaultdict[str, float]
    busiest: dict[str, open_arms.Totals]

    @classmethod
    def read(cls, connection: Connection, experiment: Experiment, open_limit: int | None = None) -> "Totals":
        arms, by_arm = (
            experiments.arms_of(connection, experiment.id),
            tallies.totals(connection, experiment.id),
        )
        shared = next(arm for arm in arms if arm.is_shared)
        arms.remove(shared)
        busiest = {}
        if shared.samples > sum(arm.samples for arm in arms) or any(
            by_arm[shared.id, mode] for mode in MODES
        ):
            busiest = (
                open_arms.busiest(connection, experiment.id, open_limit)
                if open_limit
                else _busiest(connection, experiment)
            )
        return cls(experiment, arms, shared, by_arm, summed(by_arm), busiest)

    def decisions(self, arm_id: int) -> int:
        """With those that were erased."""
        return int(sum(self.by_arm[arm_id, mode] for mode in MODES))

    def summaries(self) -> dict[str, reports.ArmSummary]:
        """The registered arms, the busiest of the open ones, and all the rest as one."""
        options, listed = {arm.name: arm for arm in self.experiment.spec.arms}, dict(self.busiest)
        samples = self.shared.samples - sum(arm.samples for arm in self.arms)
        rest = [
            whole - sum(t[k] for t in listed.values())
            for k, whole in enumerate(self._of(self.shared.id, samples))
        ]
        found = {}
        for arm in self.arms:
            # It may have been an open arm before.
            parts = zip(self._of(arm.id, arm.samples), listed.pop(arm.name, open_arms.Totals()), strict=True)
            option, totals = options.get(arm.name), open_arms.Totals(*map(sum, parts))
            state: reports.ArmState = (
                "removed" if option is None else "paused" if option.paused else "running"
            )
            found[arm.name] = self._summary(state, option.value if option else None, totals)
        found |= {name: self._summary("open", None, totals) for name, totals in listed.items()}
        if max(rest[:2]) > 0.5:
            name = "other"
            while name in found:
                name += " arms"
            found[name] = self._summary("other", None, open_arms.Totals(*rest))
        return found

    def _of(self, id: int, samples: int) -> open_arms.Totals:
        earned = (self.by_arm[id, name] for name in ("rewards", "reward", "squares"))
        return open_arms.Totals(self.decisions(id) - self.by_arm[id, "erased"], samples, *earned)

    def _summary(
        self, state: reports.ArmState, value: float | None, totals: open_arms.Totals
    ) -> reports.ArmSummary:
        n, interval = totals.rewards, None
        if n >= 1 and (everything := self.sums["rewards"]) >= 2:
            # A few rewards can agree by chance, so those of all arms count as some of its own.
            overall = max(self.sums["squares"] / everything - (self.sums["reward"] / everything) ** 2, 0)
            variance = (max(totals.squares - totals.reward**2 / n, 0) + 10 * overall) / (n + 9)
            mean, margin = totals.reward / n, 1.96 * math.sqrt(variance / n)
            least = -math.inf if self.experiment.spec.family == "linear" else 0.0
            interval = (max(mean - margin, least), mean + margin)
        return reports.ArmSummary.model_construct(
            state=state,
            value=value,
            decisions=round(totals.decisions),
            rewards=round(n),
            total_reward=totals.reward,
            reward_interval=interval,
            samples=round(totals.samples),
        )


def summed(by_arm: Mapping[tuple[int, str], float]) -> defaultdict[str, float]:
    totals = defaultdict[str, float](float)
    for (_, name), value in by_arm.items():
        totals[name] += value
    return totals


def sums_since(
    connection: Connection, id: int, sums: Mapping[str, float], since: float
) -> defaultdict[str, float]:
    """What was added from the last snapshot before `since` on."""
    before = tallies.snapshot_before(connection, id, since)
    return less(sums, before.totals["sums"] if before else {})


def less(sums: Mapping[str, float], earlier: Mapping[str, float]) -> defaultdict[str, float]:
    return defaultdict(float, {name: value - earlier.get(name, 0.0) for name, value in sums.items()})


def reward_summary(sums: Mapping[str, float], lift: LiftReport) -> reports.RewardSummary:
    return reports.RewardSummary(
        mean_reward=sums.get("reward", 0.0) / sums["rewards"] if sums.get("rewards") else None,
        random_reward=lift.baseline_reward,
        random_draws=lift.baseline_decisions,
        lift=lift.difference,
        interval=lift.interval,
    )


def as_time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def _busiest(connection: Connection, experiment: Experiment) -> dict[str, open_arms.Totals]:
    started = time.monotonic()
    until, names = _ranked.get(experiment.uid, (0.0, []))
    if started < until:
        return open_arms.named(connection, experiment.id, names)
    found = open_arms.busiest(connection, experiment.id, LISTED_OPEN_ARMS)
    if (spent := time.monotonic() - started) > _QUICK_SECONDS:
        _ranked[experiment.uid] = started + spent / _RANKING_SHARE, list(found)
    return found
