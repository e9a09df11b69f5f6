"""The paper's empirical claims, measured. It also draws the docs' plots."""

import argparse
from collections.abc import Mapping

import numpy as np

from app.lab.reading import open_table
from app.lab.simulation import catalogue, plots
from app.lab.simulation.catalogue import Scenario
from app.lab.simulation.study import Plan, Result, compare
from app.lab.simulation.trials import Mapper, margin, processes
from benchmarks.common import ROOT, print_table, public_file
from benchmarks.tasks import FIRST_SEED

_BASELINES = ["lasso-bandit", "ols-bandit", "oful"]
_LEARNERS = ["gmcp", "paper", *_BASELINES]


def _run(
    mapper: Mapper, name: str, scenario: Scenario, policies: list[str], trials: int, pilots: int
) -> list[dict[str, Result]]:
    results: list[dict[str, Result]] = []
    for case in scenario.cases:
        # Tuning at this width would take longer than all the rest, so the last settings carry over.
        given = (
            {name: r.setting for name, r in results[-1].items()}
            if case.parameters.get("d") == 10_000
            else None
        )
        results.append(
            compare(
                case,
                Plan(policies, trials, pilots, FIRST_SEED, given=given),
                mapper,
                lambda outcomes, *_: outcomes,
            )
        )
    plots.save(scenario, results, ROOT / "docs" / "images" / f"{name}.png")
    rows = (
        [", ".join(f"{key} = {value:,}" for key, value in case.parameters.items()) or name]
        + [f"{r.regret.sum(1).mean():,.0f} ± {margin(r.regret.sum(1)):,.0f}" for r in result.values()]
        for case, result in zip(scenario.cases, results, strict=True)
    )
    print_table(f"{scenario.title}: regret, {trials} trials", ["Case", *policies], rows)
    return results


def _from_when(holds: np.typing.NDArray[np.bool_]) -> str:
    """The first T from which it holds to the end."""
    return f"{np.flatnonzero(~holds).max(initial=-1) + 2:,}" if holds[-1] else "never"


def _study_1(mapper: Mapper) -> None:
    scenario = catalogue.synthetic("study-1", 1_000, [10, 100, 1_000, 10_000], [])
    curves = {
        name: r.cumulative_regret().mean(0)
        for name, r in _run(mapper, "study-1", scenario, _LEARNERS, 10, 1)[1].items()
    }
    best = np.min([curves[name] for name in _BASELINES], axis=0)
    rows = (
        [name, f"{1 - curves[name][349] / best[349]:.0%}", _from_when(curves[name] <= 0.9 * best)]
        for name in ("gmcp", "paper")
    )
    print_table(
        "At d = 100, against the best baseline",
        ["Policy", "Less regret at T = 350", "10% less from T ="],
        rows,
    )


def _study_2(mapper: Mapper) -> None:
    _run(
        mapper,
        "study-2",
        catalogue.synthetic("study-2", 6_000, [100], [2, 5, 10, 20, 50, 100]),
        ["gmcp", *_BASELINES],
        4,
        1,
    )


def _ahead(results: Mapping[str, Result], name: str, of: list[str]) -> list[object]:
    others = np.max([results[other].average_reward().mean(0) for other in of], axis=0)
    own = results[name].average_reward().mean(0)
    return [
        f"{name} ahead of {', '.join(of)}",
        _from_when(own > others),
        f"{own[-1]:.4f}",
        f"{others[-1]:.4f}",
    ]


def _warfarin(mapper: Mapper) -> None:
    if path := public_file("warfarin.csv"):
        [results] = _run(
            mapper,
            "warfarin",
            catalogue.warfarin(open_table(path), None),
            [*_LEARNERS, "always-medium"],
            10,
            1,
        )
        rows = (_ahead(results, name, ["always-medium"]) for name in _LEARNERS)
        print_table("Share of correct doses so far", ["Claim", "From patient", "At the end", "Against"], rows)


def _ads(mapper: Mapper) -> None:
    policies = ["gmcp", "gmcp-linear", *_BASELINES, "random", "oracle"]
    [results] = _run(mapper, "search-ads", catalogue.synthetic("search-ads", 20_000, [], []), policies, 10, 1)
    rows = [
        _ahead(results, "gmcp", ["gmcp-linear"]),
        *(_ahead(results, name, _BASELINES) for name in policies[:2]),
    ]
    print_table("Average revenue so far", ["Claim", "From user", "At the end", "Against"], rows)


def main() -> None:
    parts = {"study-1": _study_1, "study-2": _study_2, "warfarin": _warfarin, "search-ads": _ads}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    with processes(None) as mapper:
        for part in options.parts:
            parts[part](mapper)


if __name__ == "__main__":
    main()
