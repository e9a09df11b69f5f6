"""How often the 95% intervals of `gmcp evaluate` hold the truth, on simulated logs.

Run `python -m benchmarks.coverage`; it prints a Markdown table.
"""

import argparse
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import softmax

from gmcp_bandit.evaluation import offpolicy
from gmcp_bandit.evaluation.offpolicy import Interval, LoggedChoice, PerArm, Trial
from gmcp_bandit.kernel import Floats
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse

ARMS = ("a", "b", "c")


@dataclass(frozen=True)
class Scenario:
    """Arm k's mean is `level` × (1 + 0.2 k + slope_k x), with x uniform on [-1, 1].

    `greed` is how strongly the logging policy prefers the better arm; 0 is even randomisation.
    """

    name: str
    rows: int
    reward: Literal["click", "normal", "skewed"]
    level: float
    greed: float = 0.0
    learned: bool = False
    signal: float = 1.0


class Coverage(NamedTuple):
    snips: float
    ips: float
    dr: float
    lift: float
    warned: float


SCENARIOS = (
    Scenario("even, 20% clicks", 2_000, "click", 0.2),
    Scenario("even, normal rewards", 2_000, "normal", 1.0),
    Scenario("even, 60 rows", 60, "normal", 1.0),
    Scenario("even, 0.3% clicks", 2_000, "click", 0.003),
    Scenario("even, rare large purchases", 2_000, "skewed", 1.0),
    Scenario("uneven, 20% clicks", 2_000, "click", 0.2, greed=2),
    Scenario("very uneven, 20% clicks", 2_000, "click", 0.2, greed=4),
    Scenario("nearly greedy, 20% clicks", 2_000, "click", 0.2, greed=10),
    Scenario("nearly greedy, normal rewards", 2_000, "normal", 1.0, greed=10),
    Scenario("gmcp, arms differ", 600, "normal", 1.0, learned=True),
    Scenario("gmcp, arms alike", 600, "normal", 1.0, learned=True, signal=0),
)


def measure(scenario: Scenario, trials: int, seed: int = 0) -> Coverage:
    """The share of logs whose intervals cover the value of always:a, or of gmcp if it is learned."""
    rng = np.random.default_rng(seed)
    return Coverage(*np.mean([_one_log(scenario, rng) for _ in range(trials)], axis=0).tolist())


def _one_log(scenario: Scenario, rng: np.random.Generator) -> list[bool]:
    x = rng.uniform(-1, 1, scenario.rows)
    advantage = scenario.signal * (0.2 * np.arange(3) + np.outer(x, [0.8, 0.0, -0.8]))
    means = scenario.level * (1 + advantage)
    chances = softmax(scenario.greed * advantage, axis=1)
    rows, chosen = np.arange(scenario.rows), rng.multinomial(1, chances).argmax(1)
    rewards = _draw(scenario, means[rows, chosen], rng)
    samples = map(
        LoggedChoice, (ARMS[arm] for arm in chosen), rewards.tolist(), chances[rows, chosen].tolist()
    )
    trial = Trial.of(ARMS, samples)

    model: PerArm | None = None
    if scenario.learned:
        from gmcp_bandit.evaluation.crossfit import cross_fit

        fitted = cross_fit(
            trial, [offpolicy.Situation({"x": value}) for value in x.tolist()], parse(Spec, {"arms": ARMS})
        )
        policy, model = fitted.policy, fitted.model
        truth, baseline = float(np.vecdot(policy.table.toarray(), means).mean()), float(means.mean())
    else:
        policy = offpolicy.always(trial, "a")
        truth, baseline = scenario.level, scenario.level * (1 + 0.2 * scenario.signal)
    estimate = offpolicy.estimate(trial, policy, model)
    lift = offpolicy.lift(trial, policy, offpolicy.uniform(trial))
    return [
        _covers(estimate.interval, truth),
        _covers(estimate.intervals.ips, truth),
        _covers(estimate.intervals.dr, truth),
        _covers(lift.interval if lift else None, truth - baseline),
        estimate.warning is not None,
    ]


def _draw(scenario: Scenario, means: Floats, rng: np.random.Generator) -> Floats:
    if scenario.reward == "normal":
        return rng.normal(means)
    if scenario.reward == "click":
        return (rng.random(len(means)) < means).astype(float)
    buys = rng.random(len(means)) < 0.02
    return buys * means / 0.02 * rng.lognormal(-(1.5**2) / 2, 1.5, len(means))


def _covers(interval: Interval | None, truth: float) -> bool:
    return interval is not None and interval.low <= truth <= interval.high


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1_000, help="logs for each fixed-policy scenario")
    parser.add_argument("--learned-trials", type=int, default=100, help="logs for each gmcp scenario")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| Log | Rows | Logs | SNIPS | IPS | DR | Lift | Warned |\n|---|--:|--:|--:|--:|--:|--:|--:|")
    for scenario in SCENARIOS:
        if trials := options.learned_trials if scenario.learned else options.trials:
            shares = " | ".join(f"{share:.1%}" for share in measure(scenario, trials, options.seed))
            print(f"| {scenario.name} | {scenario.rows:,} | {trials:,} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
