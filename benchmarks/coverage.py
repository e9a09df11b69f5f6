"""How often what `evaluate`, `analyse` and the findings say is true, on simulated logs."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import softmax

from benchmarks import lift, trials, untidy
from benchmarks.common import print_table
from gmcp_bandit.evaluation import offpolicy
from gmcp_bandit.evaluation.offpolicy import Interval
from gmcp_bandit.evaluation.trial import LoggedChoice, PerArm, Situation, Trial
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
    withheld: float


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


def measure(scenario: Scenario, logs: int, seed: int = 0) -> Coverage:
    """The share of the intervals that cover the value of always:a, or of gmcp if it is learned."""
    rng = np.random.default_rng(seed)
    found = np.ma.masked_invalid([_one_log(scenario, rng) for _ in range(logs)])
    return Coverage(*found.mean(0).filled(np.nan).tolist())


def _one_log(scenario: Scenario, rng: np.random.Generator) -> list[float]:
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
            trial, [Situation({"x": value}) for value in x.tolist()], parse(Spec, {"arms": ARMS})
        )
        policy, model = fitted.policy, fitted.model
        truth, baseline = float(np.vecdot(policy.table.toarray(), means).mean()), float(means.mean())
    else:
        policy = offpolicy.always(trial, "a")
        truth, baseline = scenario.level, scenario.level * (1 + 0.2 * scenario.signal)
    estimate = offpolicy.compare(trial, "gmcp" if scenario.learned else "always:a", policy, model)
    gain = estimate.lift_over_uniform
    return [
        _covers(estimate.interval, truth),
        _covers(estimate.intervals.ips, truth),
        _covers(estimate.intervals.dr, truth),
        _covers(gain.interval if gain else None, truth - baseline),
        estimate.warning is not None,
        estimate.interval is None,
    ]


def _draw(scenario: Scenario, means: Floats, rng: np.random.Generator) -> Floats:
    if scenario.reward == "normal":
        return rng.normal(means)
    if scenario.reward == "click":
        return (rng.random(len(means)) < means).astype(float)
    buys = rng.random(len(means)) < 0.02
    return buys * means / 0.02 * rng.lognormal(-(1.5**2) / 2, 1.5, len(means))


def _covers(interval: Interval | None, truth: float) -> float:
    return np.nan if interval is None else interval.low <= truth <= interval.high


def _rows(logs: int, learned_logs: int, seed: int) -> Iterator[list[object]]:
    for scenario in SCENARIOS:
        if count := learned_logs if scenario.learned else logs:
            shares = ("" if np.isnan(share) else f"{share:.1%}" for share in measure(scenario, count, seed))
            yield [scenario.name, f"{scenario.rows:,}", f"{count:,}", *shares]


def main() -> None:
    parser, parts = (
        argparse.ArgumentParser(description=__doc__),
        ["evaluate", "claims", "power", "untidy", "plan"],
    )
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--trials", type=int, default=1_000, help="logs for each fixed-policy scenario")
    parser.add_argument("--learned-trials", type=int, default=100, help="logs for each of the others")
    parser.add_argument("--tables", type=int, default=200, help="tables for each tidy and untidy case")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    runs = options.learned_trials
    if "evaluate" in options.parts:
        headers = ["Log", "Rows", "Logs", "SNIPS", "IPS", "DR", "Lift", "Warned", "No interval"]
        print_table("Intervals of `evaluate`", headers, _rows(options.trials, runs, options.seed))
    if "claims" in options.parts:
        headers = ["Log", "Any false claim", "Arms' intervals given", "Of those, right"]
        print_table("Where no arm's advantage depends on the user", headers, trials.false_claims(runs))
    if "power" in options.parts:
        headers = ["Truth", "Subgroup", "Finding", "Intervals right", "Causal forest", "Its intervals right"]
        print_table("How often it is found", headers, trials.power(runs, find_spec("econml") is not None))
    if "untidy" in options.parts:
        shares = ["Warned or withheld", "Interval given", "Of those, right"]
        for title, cases, then in (
            ("Tidy", untidy.TIDY, "`--before '*'`"),
            ("Untidy", untidy.UNTIDY, "the remedy"),
        ):
            headers = ["Table", "Effect", *shares, f"With {then}: warned", "Given", "Right"]
            print_table(f"{title} trials", headers, untidy.measure(cases, options.tables))
    if "plan" in options.parts:
        print_table("Plans", ["Baseline", "Gain", "Holdout", "Planned", "Proven by then"], lift.plans(runs))


if __name__ == "__main__":
    main()
