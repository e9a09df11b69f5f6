"""An experiment's running totals, in all and by arm."""

import time
from collections import defaultdict
from collections.abc import Container, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import reduce
from typing import NamedTuple

from sqlalchemy import Connection

from app.service import reports
from app.service.counts import MODES, OPEN_SAMPLES, own_name
from app.store.learning import fits
from app.store.learning.fits import FitState
from app.store.setup.experiments import Experiment
from app.store.totals import history_points, open_arms, sums, tallies
from gmcp_bandit.evaluation import arm_means
from gmcp_bandit.evaluation.arm_means import Earnings
from gmcp_bandit.evaluation.lift import LiftReport
from gmcp_bandit.evaluation.sums import Additive, Sums
from gmcp_bandit.metric import REWARD

LISTED_OPEN_ARMS = 50
# Finding the busiest arms reads a row for each, and gets at most this share of the time.
_RANKING_SHARE, _QUICK_SECONDS = 0.01, 0.02
_ranked: dict[str, tuple[float, list[str]]] = {}


@dataclass(frozen=True)
class ArmTotals(Additive):
    decisions: float
    samples: float
    # How many of its own decisions have a reward.
    rewards: float
    earned: Earnings

    @classmethod
    def of(cls, counts: open_arms.Totals, earned: Sums) -> "ArmTotals":
        return cls(counts.decisions, counts.samples, counts.rewards, Earnings.of(earned))


class Totals(NamedTuple):
    experiment: Experiment
    # The registered ones, and the row that stands for all.
    arms: list[FitState]
    shared: FitState
    by_arm: defaultdict[tuple[int, str], float]
    sums: defaultdict[str, float]
    earned: defaultdict[int, Sums]
    overall: Earnings
    busiest: dict[str, ArmTotals]

    @classmethod
    def read(cls, connection: Connection, experiment: Experiment, open_limit: int | None = None) -> "Totals":
        """Of the metric whose view the `experiment` is."""
        arms = fits.of_experiment(connection, experiment.id, experiment.metric)
        by_arm = seen_by(experiment, tallies.totals(connection, experiment.id))
        shared = next(arm for arm in arms if arm.is_shared)
        arms.remove(shared)
        busiest = {}
        if shared.samples > sum(arm.samples for arm in arms) or any(
            by_arm[shared.arm_id, mode] for mode in MODES
        ):
            busiest = (
                open_arms.busiest(connection, experiment.id, open_limit)
                if open_limit
                else _busiest(connection, experiment)
            )
        exact, counts = sums.of_arms(connection, experiment.id, experiment.metric, busiest), summed(by_arm)
        earned = defaultdict(Sums, {key.arm_id: own for key, own in exact.items() if not key.arm})
        overall = Earnings.of(reduce(Sums.add, earned.values(), Sums()))
        counts["reward"] = float(overall.total)
        listed = {}
        for name, own in busiest.items():
            its = exact[sums.Key(experiment.id, name, shared.arm_id, experiment.metric)]
            if experiment.metric != REWARD:
                own = own._replace(
                    samples=float(its.exact(OPEN_SAMPLES)), rewards=float(Earnings.of(its).valued)
                )
            listed[name] = ArmTotals.of(own, its)
        return cls(experiment, arms, shared, by_arm, counts, earned, overall, listed)

    def decisions(self, arm_id: int) -> int:
        """With those that were erased."""
        return int(sum(self.by_arm[arm_id, mode] for mode in MODES))

    def summaries(self) -> dict[str, reports.ArmSummary]:
        """The registered arms, the busiest of the open ones, and all the rest as one."""
        options, listed = {arm.name: arm for arm in self.experiment.spec.arms}, dict(self.busiest)
        rest = self._of(self.shared.arm_id, self.shared.samples - sum(arm.samples for arm in self.arms))
        for totals in listed.values():
            rest -= totals
        found = {}
        for arm in self.arms:
            option, totals = options.get(arm.name), self._of(arm.arm_id, arm.samples)
            # It may have been an open arm before.
            if arm.name in listed:
                totals += listed.pop(arm.name)
            state: reports.ArmState = (
                "removed" if option is None else "paused" if option.paused else "running"
            )
            found[arm.name] = self._summary(state, option.value if option else None, totals)
        found |= {name: self._summary("open", None, totals) for name, totals in listed.items()}
        if max(rest.decisions, rest.samples) > 0.5:
            found[name_for_others(found)] = self._summary("other", None, rest)
        return found

    def _of(self, id: int, samples: int) -> ArmTotals:
        decisions = self.decisions(id) - self.by_arm[id, "erased"]
        return ArmTotals.of(open_arms.Totals(decisions, samples, self.by_arm[id, "rewards"]), self.earned[id])

    def _summary(self, state: reports.ArmState, value: float | None, totals: ArmTotals) -> reports.ArmSummary:
        n, in_all, interval = round(totals.rewards), self.sums["rewards"], None
        if n >= 1 and in_all >= 2:
            family, usual = self.experiment.spec.family, self.overall.deviations(in_all) / in_all
            interval = arm_means.interval(family, totals.earned, n, usual, 1.0 if value is None else value)
        return reports.ArmSummary.model_construct(
            state=state,
            value=value,
            decisions=round(totals.decisions),
            rewards=n,
            total_reward=float(totals.earned.total),
            reward_interval=interval,
            samples=round(totals.samples),
        )


def name_for_others(taken: Container[str]) -> str:
    name = "other"
    while name in taken:
        name += " arms"
    return name


def seen_by(
    view: Experiment, by_arm: defaultdict[tuple[int, str], float]
) -> defaultdict[tuple[int, str], float]:
    """A further metric has counts of its own, and shares those of decisions."""
    if view.metric == REWARD:
        return by_arm
    ending, shared = own_name(view, ""), (*MODES, "erased")
    own = ((id, name, n) for (id, name), n in by_arm.items() if name.endswith(ending) or name in shared)
    return defaultdict(float, {(id, name.removesuffix(ending)): n for id, name, n in own})


def summed(by_arm: Mapping[tuple[int, str], float]) -> defaultdict[str, float]:
    totals = defaultdict[str, float](float)
    for (_, name), value in by_arm.items():
        totals[name] += value
    return totals


def sums_since(
    connection: Connection, id: int, sums: Mapping[str, float], since: float
) -> defaultdict[str, float]:
    """What was added from the last history point before `since` on."""
    earlier = before.totals["sums"] if (before := history_points.before(connection, id, since)) else {}
    return defaultdict(float, {name: value - earlier.get(name, 0.0) for name, value in sums.items()})


def reward_summary(sums: Mapping[str, float], lift: LiftReport) -> reports.RewardSummary:
    return reports.RewardSummary(
        mean_reward=sums.get("reward", 0.0) / sums["rewards"] if sums.get("rewards") else None,
        random_reward=lift.baseline_reward,
        random_draws=lift.baseline_decisions,
        lift=lift.difference,
        interval=lift.interval,
    )


def lag(fit: FitState, now: float) -> float:
    return 0.0 if fit.stale_since is None else max(0.0, now - fit.stale_since)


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
