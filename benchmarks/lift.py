"""How often the lift gives a verdict, looking all through each run of `Bandit`."""

import argparse
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import carry_over, crowds, scorecards
from benchmarks.common import print_table
from benchmarks.tasks import FIRST_SEED
from gmcp_bandit import Bandit
from gmcp_bandit.evaluation.planning import decisions_needed
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.kernel import Floats

Rng = np.random.Generator
_ARMS = ("old", "new")


class Case(NamedTuple):
    family: FamilyName
    steps: int
    # The holdout's share in equal parts of the run.
    shares: tuple[float, ...]
    # From the time, between 0 and 1, both arms' rewards.
    rewards: Callable[[Rng, Floats], Floats]
    lower_is_better: bool = False


def _clicks(rng: Rng, rate: Floats, gain: float = 0.0) -> Floats:
    return np.asarray(rng.random((len(rate), 2)) < rate[:, None] + [0, gain], float)


def _purchases(rng: Rng, time: Floats) -> Floats:
    return _clicks(rng, 0 * time + 0.1) + 500 * _clicks(rng, 0 * time + 0.001)


_RISING = Case("logistic", 4_000, (0.1,), lambda rng, time: _clicks(rng, 0.03 + 0.03 * time))
CASES = {
    "identical arms, steady": _RISING._replace(rewards=lambda rng, time: _clicks(rng, 0 * time + 0.05)),
    "identical arms, rising from 3% to 6%": _RISING,
    "identical arms, cyclic": _RISING._replace(
        rewards=lambda rng, time: _clicks(rng, 0.05 + 0.03 * np.sin(8 * math.pi * time))
    ),
    "identical arms, rising, with a changing share": _RISING._replace(shares=(0.9, 0.5, 0.05, 0.3)),
    "identical arms, rare purchases of 500": Case("linear", 4_000, (0.1,), _purchases),
    "8% against 5%, a holdout of a tenth": Case(
        "logistic", 30_000, (0.1,), lambda rng, time: _clicks(rng, 0 * time + 0.05, 0.03)
    ),
    "138 against 140, a holdout of a fifth": Case(
        "linear", 3_000, (0.2,), lambda rng, time: rng.normal([140, 138], 5, (len(time), 2)), True
    ),
}


def first_verdict(name: str, seed: int) -> str:
    """Rewards come after every 1% of the run, as under a window."""
    case, rng = CASES[name], np.random.default_rng(seed)
    rewards = case.rewards(rng, np.linspace(0, 1, case.steps))
    # Thousands of runs can afford only a few refits each.
    growth = 0.3 if name.startswith("identical") else None
    bandit = Bandit(_ARMS, case.family, seed=rng, refit_growth=growth, lower_is_better=case.lower_is_better)
    for look, block in enumerate(np.split(rewards, 100)):
        if look * len(case.shares) % 100 == 0:
            crowds.set_share(bandit, case.shares[look * len(case.shares) // 100])
        decisions = [bandit.decide({}) for _ in block]
        for decision, row in zip(decisions, block.tolist(), strict=True):
            bandit.feedback(decision, row[_ARMS.index(decision.arm)])
        if (verdict := bandit.lift()["verdict"]) != "unproven":
            return str(verdict)
    return "unproven"


def _rows(
    verdict_of: Callable[[str, int], str], cases: Iterable[tuple[str, int, int]]
) -> Iterator[list[object]]:
    with ProcessPoolExecutor() as pool:
        for name, steps, count in cases:
            found = Counter(pool.map(partial(verdict_of, name), range(FIRST_SEED, FIRST_SEED + count)))
            shares = (f"{found[verdict] / count:.1%}" for verdict in ("better", "worse"))
            yield [name, f"{steps:,}", f"{count:,}", *shares]


def _carried_over(runs: int) -> Iterator[list[object]]:
    with ProcessPoolExecutor() as pool:
        for name in carry_over.CASES:
            found = pool.map(partial(carry_over.run, name), range(FIRST_SEED, FIRST_SEED + runs))
            truths, differences, held, verdicts = zip(*found, strict=True)
            given = [each for each in differences if not math.isnan(each)]
            shares = (np.mean(held), *(verdicts.count(verdict) / runs for verdict in ("better", "worse")))
            estimate = f"{np.mean(given):.2f}" if len(given) > runs / 2 else "withheld"
            yield [name, f"{runs:,}", f"{np.mean(truths):.2f}", estimate, *(f"{s:.1%}" for s in shares)]


def _scorecards(runs: dict[bool, int]) -> Iterator[list[object]]:
    with ProcessPoolExecutor() as pool:
        for name, shop in scorecards.SHOPS.items():
            seeds = range(FIRST_SEED, FIRST_SEED + runs[shop.effect == 1])
            yield scorecards.row(name, list(pool.map(partial(scorecards.run, shop), seeds)))


def _stories(runs: int) -> Iterator[list[object]]:
    with ProcessPoolExecutor() as pool:
        cards = list(pool.map(scorecards.story, range(FIRST_SEED, FIRST_SEED + runs)))
    for name in cards[0]:
        means = (
            np.mean([card[name][field] for card in cards]) for field in ("baseline_reward", "difference")
        )
        verdicts = [card[name]["verdict"] for card in cards]
        yield [f"`{name}`", *(f"{x:.3g}" for x in means), *map(verdicts.count, ("better", "worse"))]


def is_proven(baseline: float, gain: float, holdout: float, spread: float | None, seed: int) -> bool:
    """Within the planned number of decisions, by a bandit that must first learn which arm is better."""
    rng, steps = np.random.default_rng(seed), decisions_needed(baseline, gain, holdout, spread)
    family: FamilyName = "logistic" if spread is None else "linear"
    bandit = Bandit(_ARMS, family, seed=rng, refit_growth=0.3, holdout={"share": holdout, "arm": "old"})
    for step in range(1, steps + 1):
        decision = bandit.decide({})
        mean = baseline + gain * (decision.arm == "new")
        bandit.feedback(decision, rng.random() < mean if spread is None else rng.normal(mean, spread))
        if (steps - step) % max(steps // 100, 1) == 0 and bandit.lift()["verdict"] == "better":
            return True
    return False


def plans(runs: int) -> Iterator[list[object]]:
    with ProcessPoolExecutor() as pool:
        for case in ((0.05, 0.04, 0.1, None), (0.2, 0.05, 0.5, None), (100, 2, 0.2, 10)):
            proven = list(pool.map(partial(is_proven, *case), range(FIRST_SEED, FIRST_SEED + runs)))
            baseline = f"{case[0]} ± {case[3]}" if case[3] else case[0]
            yield [baseline, *case[1:3], f"{decisions_needed(*case):,}", f"{np.mean(proven):.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["requests", "units", "carry-over", "scorecard", "coupon"]
    parser.add_argument("--runs", type=int, default=1_000)
    parser.add_argument("--runs-with-a-gain", type=int, default=100)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    headers = ["Case", "Decisions", "Runs", "Ever `better`", "Ever `worse`"]
    runs = {True: options.runs, False: options.runs_with_a_gain}
    if "requests" in options.parts:
        cases = ((name, case.steps, runs[name.startswith("identical")]) for name, case in CASES.items())
        print_table("Verdicts", headers, _rows(first_verdict, cases))
    if "units" in options.parts:
        every = crowds.IDENTICAL | crowds.WITH_A_GAIN
        cases = ((name, crowd.visits, runs[not crowd.gain]) for name, crowd in every.items())
        print_table("Verdicts, where people come back", headers, _rows(crowds.first_verdict, cases))
    if "carry-over" in options.parts:
        headers = ["Case", "Runs", "Truth", "Estimate", "Held at every look", "Ends `better`", "Ends `worse`"]
        print_table("Where an arm changes what comes later", headers, _carried_over(options.runs_with_a_gain))
    if "scorecard" in options.parts:
        headers = ["Case", "Runs", "The reward's ever missed", "Another's", "Any", "Proven in the end"]
        print_table("Ten further metrics", headers, _scorecards(runs))
    if "coupon" in options.parts:
        headers = ["Metric", "Baseline", "Difference", "Runs that end `better`", "`worse`"]
        print_table("A bandit that is rewarded for purchases", headers, _stories(options.runs_with_a_gain))


if __name__ == "__main__":
    main()
