"""What a unit costs a request; what a robot costs the learner; and the intervals where people come back."""

import argparse
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import count, islice

import numpy as np

from benchmarks import crowds
from benchmarks.ablation import bandit_with
from benchmarks.common import print_table
from benchmarks.rig import Deployment, deployed, saturate
from benchmarks.tasks import FIRST_SEED
from gmcp_bandit.evaluation import arm_means, offpolicy
from gmcp_bandit.evaluation.sums import Sums
from gmcp_bandit.evaluation.trial import LoggedChoice, Trial
from gmcp_bandit.recipe import RECIPE

_USERS = np.random.default_rng(0).standard_normal((1_000, 100)).round(6).tolist()
_OPTIONS = {"arms": ["a", "b", "c"], "holdout": {"share": 0.1, "arm": "a"}}
_MOST_PER_SECOND = 12_000
_ROBOTS = {
    "no robot": (0, False),
    "a robot among them": (10_000, False),
    "a robot before them": (10_000, True),
}


def _prepare(deployment: Deployment) -> None:
    for name, options in (("plain", {}), ("sticky", {"sticky_seconds": 86_400})):
        deployment.server.call("PUT", f"/experiments/{name}", _OPTIONS | options)
        seen = (
            {"experiment": name, "covariates": x, "arm": "abc"[k % 3], "reward": x[k % 3]}
            for k, x in enumerate(_USERS)
        )
        list(deployment.batches("/feedback/batch", seen))
        deployment.refit(name)


def _rates(deployment: Deployment, fresh: Iterator[int], known: int, seconds: int) -> dict[str, float]:
    def rate(experiment: str, units: Iterator[int | None]) -> float:
        bodies = (
            {"experiment": experiment, "covariates": _USERS[k % len(_USERS)], "unit": unit}
            for k, unit in enumerate(islice(units, _MOST_PER_SECOND * seconds))
        )
        return saturate(deployment.server.url, "/decide", bodies, seconds)

    return {
        "without a unit": rate("plain", (None for _ in count())),
        "with a unit": rate("plain", fresh),
        "sticky, a new decision": rate("sticky", fresh),
        "sticky, a repeat": rate("sticky", iter(np.random.default_rng(0).permutation(known).tolist())),
    }


def _cost(embedded: bool, sizes: list[int], seconds: int, turns_wanted: int = 9) -> Iterator[list[object]]:
    """Each size has a deployment of its own, and they take turns. Ratios are those within a turn."""
    with deployed(embedded) as few, deployed(embedded) as many:
        fresh = count(max(sizes))
        for deployment, size in zip((few, many), sizes, strict=True):
            _prepare(deployment)
            first_visits = ({"experiment": "sticky", "covariates": {}, "unit": k} for k in range(size))
            sum(1 for _ in deployment.batches("/decide/batch", first_visits))
            if not embedded:
                deployment.sql("CHECKPOINT")
        turns = [
            [_rates(*each, seconds) for each in ((few, fresh, sizes[0]), (many, fresh, sizes[1]))]
            for _ in range(turns_wanted)
        ]
    rates = np.array([[list(each.values()) for each in turn] for turn in turns])
    for k, name in enumerate(turns[0][0]):
        few_units, many_units = rates[:, :, k].T
        ratios = (few_units / rates[:, 0, 0], many_units / few_units)
        yield [
            name,
            *(f"{np.median(own):,.0f}" for own in (few_units, many_units)),
            *("{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(own, [0.5, 0.25, 0.75])) for own in ratios),
        ]


def regret(visits: int, is_first: bool, has_quota: bool, seed: int) -> float:
    """In clicks, of 2,000 people with 3 visits each, who click 10% or 20%. The robot loves the worse arm."""
    rng, recipe = np.random.default_rng(seed), RECIPE if has_quota else replace(RECIPE, quota=None)
    bandit = bandit_with(recipe)(crowds.ARMS, "logistic", seed=rng)
    units, lost = [-1] * visits + rng.permutation([*range(2_000)] * 3).tolist(), 0.0
    for unit in units if is_first else rng.permutation(units).tolist():
        is_worse = (decision := bandit.decide({}, unit=unit)).arm == "old"
        bandit.feedback(decision, is_worse if unit < 0 else rng.random() < 0.2 - 0.1 * is_worse)
        lost += 0.1 * (is_worse and unit >= 0)
    return lost


def _robots(runs: int) -> Iterator[list[object]]:
    with ProcessPoolExecutor() as pool:
        for name, robot in _ROBOTS.items():
            seeds = range(FIRST_SEED, FIRST_SEED + runs)
            found = (list(pool.map(partial(regret, *robot, quota), seeds)) for quota in (True, False))
            yield [name, *(f"{np.mean(own):.0f} ± {2 * np.std(own) / runs**0.5:.0f}" for own in found)]


def covered(crowd: crowds.Crowd, seed: int) -> list[bool | None]:
    """The intervals of always:old, of its lift and of its arm; and the first as if no unit came twice.

    None for one that is withheld.
    """
    rng, size = np.random.default_rng(seed), 1 / crowd.correlation - 1
    rates = rng.beta(size * crowd.rate, size * (1 - crowd.rate), crowd.units)
    # Each unit keeps its arm, wherever it is known.
    arms = rng.integers(0, 2, crowd.units)
    often = crowd.frequency(np.arange(1.0, crowd.units + 1)) * np.where(
        arms, crowd.pull(rates) if crowd.pull else 1, 1
    )
    people, digests = (
        rng.choice(crowd.units, crowd.visits, p=often / often.sum()),
        [rng.bytes(16).hex() for _ in rates],
    )
    log = []
    for i in people.tolist():
        arm, unit = (arms[i], digests[i]) if rng.random() < crowd.named else (rng.integers(2), None)
        log.append(LoggedChoice(crowds.ARMS[arm], float(rng.random() < rates[i]), 0.5, unit=unit))
    trial, naive = Trial.of(crowds.ARMS, log), Trial.of(crowds.ARMS, (row._replace(unit=None) for row in log))
    report, totals, own = (
        offpolicy.compare(trial, "always:old"),
        Sums(),
        [row for row in log if row.arm == "old"],
    )
    for row in own:
        totals.add(arm_means.terms(row.reward, row.unit))
    earned, n = arm_means.Earnings.of(totals), len(own)
    intervals: list[tuple[tuple[float, float] | None, float]] = [
        (report.interval, crowd.rate),
        (report.lift_over_uniform.interval if report.lift_over_uniform else None, 0),
        (arm_means.interval("logistic", earned, n, earned.deviations(n) / n), crowd.rate),
        (offpolicy.compare(naive, "always:old").interval, crowd.rate),
    ]
    return [interval[0] <= truth <= interval[1] if interval else None for interval, truth in intervals]


def _share_right(outcomes: Sequence[bool | None]) -> str:
    if not (given := [each for each in outcomes if each is not None]):
        return "withheld"
    return f"{np.mean(given):.1%}" + f" of {len(given)}" * (len(given) < len(outcomes))


def _coverage(runs: int) -> Iterator[list[object]]:
    for name, crowd in crowds.IDENTICAL.items():
        # In the others, the arms' mean rewards per decision are not one fixed number.
        if not crowd.rising and "drives off" not in name:
            logs = [covered(crowd, seed) for seed in range(runs)]
            yield [name, *map(_share_right, zip(*logs, strict=True))]


def main() -> None:
    parser, parts = (
        argparse.ArgumentParser(description=__doc__),
        ["postgres", "embedded", "robot", "coverage"],
    )
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--units", type=int, nargs=2, default=[100_000, 1_000_000])
    parser.add_argument("--seconds", type=int, default=1)
    parser.add_argument(
        "--runs", type=int, default=20, help="for the robot; the intervals get 25 times as many"
    )
    options = parser.parse_args()
    for store in ("postgres", "embedded"):
        if store in options.parts:
            headers = [
                "`/decide` per second",
                *(f"{n:,} units" for n in options.units),
                "To no unit",
                "Many to few",
            ]
            print_table(
                f"The cost of a unit, {store}",
                headers,
                _cost(store == "embedded", options.units, options.seconds),
            )
    if "robot" in options.parts:
        print_table("People's regret", ["Traffic", "With the quota", "Without"], _robots(options.runs))
    if "coverage" in options.parts:
        headers = ["Case", "`evaluate`", "Its lift", "`/arms`", "`evaluate` without `--unit`"]
        print_table("How often a 95% interval holds the truth", headers, _coverage(25 * options.runs))


if __name__ == "__main__":
    main()
