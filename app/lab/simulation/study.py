"""One comparison: tune the baselines on pilot streams, then play every policy on the same trials."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from app.lab.simulation.players import Rng
from app.lab.simulation.policies import CONTENDERS, Setting, settings_to_try
from app.lab.simulation.scenarios import Stream
from app.lab.simulation.trials import Mapper, Payoff, generators, margin, play
from gmcp_bandit.kernel import Floats

_CURVE_POINTS = 200
Track = Callable[[Iterable[Payoff], int, str], Iterable[Payoff]]


@dataclass(frozen=True)
class Case:
    """One scenario at one size, such as {"d": 100}."""

    parameters: Mapping[str, int]
    stream: Callable[[Rng], Stream]


@dataclass(frozen=True)
class Plan:
    policies: Sequence[str]
    trials: int
    pilots: int
    seed: int = 0
    delay: int = 0
    # Settings given by the user, which are not tuned.
    given: Mapping[str, Setting] | None = None


@dataclass(frozen=True)
class Result:
    """A row per trial and a column per user."""

    setting: Setting
    regret: Floats
    reward: Floats

    def cumulative_regret(self) -> Floats:
        return self.regret.cumsum(1)

    def average_reward(self) -> Floats:
        average: Floats = self.reward.cumsum(1) / np.arange(1, self.reward.shape[1] + 1)
        return average

    def as_json(self) -> dict[str, Any]:
        regret, reward = self.cumulative_regret(), self.average_reward()
        at = np.unique(np.linspace(0, regret.shape[1] - 1, _CURVE_POINTS).round().astype(int))
        return {
            "regret": _summary(regret[:, -1])
            | {"worst": float(regret[:, -1].max()), "trials": regret[:, -1].tolist()},
            "average_reward": _summary(reward[:, -1]),
            "setting": dict(self.setting),
            "curve": {
                "t": (at + 1).tolist(),
                "regret": regret.mean(0)[at].tolist(),
                "average_reward": reward.mean(0)[at].tolist(),
            },
        }


class _Run(NamedTuple):
    case: Case
    policy: str
    setting: Setting
    seed: int
    pilot: bool
    delay: int


def compare(case: Case, plan: Plan, mapper: Mapper, track: Track) -> dict[str, Result]:
    where = "".join(f", {name} = {value:,}" for name, value in case.parameters.items())

    def payoffs(pairs: list[tuple[str, Setting]], count: int, pilot: bool) -> list[list[Payoff]]:
        runs = [_Run(case, *pair, plan.seed + i, pilot, plan.delay) for pair in pairs for i in range(count)]
        done = list(
            track(mapper(_play, runs), len(runs), ("Tuning the baselines" if pilot else "Trials") + where)
        )
        return [done[start : start + count] for start in range(0, len(done), count)]

    example, given = case.stream(generators(plan.seed, pilot=True)[0]), plan.given or {}
    grids = {
        name: [given[name]] if name in given else settings_to_try(name, example) for name in plan.policies
    }
    tried = [(name, setting) for name, grid in grids.items() if len(grid) > 1 for setting in grid]
    regrets = [sum(payoff.regret.sum() for payoff in pilots) for pilots in payoffs(tried, plan.pilots, True)]
    best = {name: grid[0] for name, grid in grids.items()}
    best.update(tried[i] for i in np.argsort(regrets, kind="stable")[::-1])
    played = payoffs(list(best.items()), plan.trials, False)
    return {
        name: Result(setting, np.array([o.regret for o in trials]), np.array([o.reward for o in trials]))
        for (name, setting), trials in zip(best.items(), played, strict=True)
    }


def _play(run: _Run) -> Payoff:
    for_stream, for_policy = generators(run.seed, run.pilot)
    stream = run.case.stream(for_stream)
    return play(stream, CONTENDERS[run.policy].make(stream, for_policy, **run.setting), run.delay)


def _summary(values: Floats) -> dict[str, Any]:
    mean, half = float(values.mean()), float(margin(values))
    return {"mean": mean, "interval": [mean - half, mean + half] if len(values) > 1 else None}
