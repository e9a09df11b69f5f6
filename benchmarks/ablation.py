"""What each mechanism of `auto` is worth: the regret without it and with it, on the same streams."""

import argparse
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gmcp_bandit
from app.lab.simulation.live import LIVE
from app.lab.simulation.players import Gmcp, Rng
from app.lab.simulation.scenarios import Stream
from app.lab.simulation.trials import generators, margin, play, processes
from benchmarks.common import OUT, print_table
from benchmarks.tasks import CURVES, EXACT, FIRST_SEED, LABORATORY, TABLES, task
from gmcp_bandit import Bandit
from gmcp_bandit.kernel import Floats
from gmcp_bandit.recipe import RECIPE, Recipe

_FAMILIES: dict[str, Sequence[str]] = {
    "Laboratory": LABORATORY,
    "Live": [name for name in LIVE if name not in CURVES],
    "Tables": TABLES,
    "Curves": CURVES,
    "Exact": EXACT,
}
_SHORTEST = 700


class Mechanism(NamedTuple):
    without: Recipe
    # A task of the kind that it is there for.
    meant_for: str
    # A stream on which it cannot change a choice is not played again.
    acts_on: Callable[[Stream], bool] = lambda stream: True


def _off(group: str, **neutral: Any) -> Recipe:
    changes: dict[str, Any] = {group: replace(getattr(RECIPE, group), **neutral) if neutral else None}
    return replace(RECIPE, **changes)


def _in(*families: str) -> Callable[[Stream], bool]:
    return lambda stream: stream.family in families


def _is_open(stream: Stream) -> bool:
    return stream.offered is not None


def _has_fits(stream: Stream) -> bool:
    return stream.offered is None


_HEAVY = tuple(point for point in RECIPE.penalties.grid if not point.is_light)
_LOG_SCALE = _in("logistic", "poisson")
MECHANISMS = {
    "rules": Mechanism(_off("rules"), "ward"),
    "falling price of rules": Mechanism(_off("rules", discount=0, growth=0), "banana-10k"),
    "bold search": Mechanism(_off("rules", bold_from=1), "doses", _in("logistic")),
    "implied failures": Mechanism(_off("rules", implied=False), "logic", _in("logistic")),
    "gradual conditions": Mechanism(_off("rules", sharp=-1e9), "ring-10k"),
    "light penalties": Mechanism(_off("penalties", grid=_HEAVY), "tic-tac-toe", _has_fits),
    "light penalties for sure arms": Mechanism(_off("penalties", sure=1), "tic-tac-toe", _in("logistic")),
    "handicap of sparse penalties": Mechanism(_off("penalties", handicap=0), "digits", _has_fits),
    "votes of other arms": Mechanism(_off("penalties", votes_of_others=0), "digits", _has_fits),
    "least ridge": Mechanism(_off("penalties", least_ridge=0), "search-ads", _LOG_SCALE),
    "shared support": Mechanism(_off("support", relief=0, surcharge=0), "ten-arms", _has_fits),
    "relief for shared effects": Mechanism(_off("support", few_shared=1e9), "two-arms-d100", _has_fits),
    "no relief for faint effects": Mechanism(_off("support", visible=0), "marketplace", _has_fits),
    "pooled scales": Mechanism(_off("support", pooled_scales=False), "digits", _has_fits),
    "average user": Mechanism(_off("average_user"), "mushroom-10k", _has_fits),
    "pruning of terms": Mechanism(_off("effects", kept=0, kept_for_users=0), "two-arms-d100"),
    "passing arms": Mechanism(_off("effects", newcomers=np.inf), "news", _is_open),
    "misspecification variance": Mechanism(_off("misspecification", factor=0), "digits"),
    "wandering levels": Mechanism(_off("movement", fastest=0), "drift"),
    "jumps": Mechanism(_off("movement", jump_variance=1e-12), "switch"),
    "change points": Mechanism(_off("change_points"), "switch"),
    "purchases": Mechanism(_off("purchases"), "revenue", _in("linear")),
    "optimism on slopes": Mechanism(_off("optimism", slopes=0), "search-ads", _has_fits),
    "optimism on drift and open arms": Mechanism(_off("optimism", passing=0), "news"),
    "optimism on shared terms": Mechanism(_off("optimism", shared_terms=0), "news", _is_open),
    "growing optimism on values": Mechanism(_off("optimism", values=0), "new-topic", _is_open),
    "optimism on new values": Mechanism(_off("optimism", new_values=False), "new-topic", _is_open),
    "bound by the likelihood": Mechanism(_off("optimism", skewed=False), "shuttle-10k", _LOG_SCALE),
    "rivals": Mechanism(_off("optimism", rivals=False), "crowd", _has_fits),
    "heavy tails": Mechanism(_off("optimism", heavy_tails=False), "two-arms-d100", _in("linear", "poisson")),
    "pending decisions": Mechanism(_off("optimism", pending=0), "crowd", lambda stream: stream.batch > 1),
    "probes": Mechanism(
        _off("draws", probes=0), "switch", lambda stream: len(stream) > RECIPE.draws.probes_from
    ),
    "curvature floor": Mechanism(replace(RECIPE, curvature_floor=0), "shuttle-10k", _LOG_SCALE),
}


class Run(NamedTuple):
    """With no `mechanism` switched off, it is the whole recipe."""

    mechanism: str | None
    task: str
    seed: int
    length: float


def _stream(run: Run, rng: Rng) -> Stream:
    if run.task in LIVE:
        return LIVE[run.task].make(rng, int(LIVE[run.task].steps * run.length))
    make = task(run.task)
    assert make
    stream = make(rng)
    n = max(int(len(stream) * run.length), _SHORTEST)
    return replace(
        stream, covariates=stream.covariates[:n], means=stream.means[:n], rewards=stream.rewards[:n]
    )


def bandit_with(recipe: Recipe) -> type[Bandit]:
    """Users get one recipe alone; this makes the class for another."""
    return type("Ablated", (Bandit,), {"_recipe": recipe})


def regret(run: Run) -> float:
    """NaN where the mechanism cannot act."""
    for_stream, for_policy = generators(FIRST_SEED + run.seed)
    stream = _stream(run, for_stream)
    recipe, _, acts_on = MECHANISMS[run.mechanism] if run.mechanism else Mechanism(RECIPE, run.task)
    if not acts_on(stream):
        return np.nan
    return float(play(stream, Gmcp(stream, for_policy, make=bandit_with(recipe))).regret.sum())


def _regrets(runs: Sequence[Run], cores: int | None) -> dict[Run, float]:
    """Each is kept as it ends, so a stopped or wider measurement goes on while the library is unchanged."""
    sources = sorted(Path(gmcp_bandit.__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    OUT.mkdir(exist_ok=True)
    with (OUT / f"ablation-{digest}.tsv").open("a+") as kept, processes(cores) as mapped:
        kept.seek(0)
        known = {key: float(value) for key, value in (line.split("\t") for line in kept)}
        new = [run for run in runs if repr(run) not in known]
        for run, value in zip(new, mapped(regret, new), strict=True):
            known[repr(run)] = value
            print(repr(run), value, sep="\t", file=kept, flush=True)
    return {run: known[repr(run)] for run in runs}


def change(without: Floats, whole: Floats) -> str:
    """The mean of the paired log ratios, with its 95% interval, in percent."""
    ratios = np.log(without / whole).ravel()
    return f"{100 * ratios.mean():+.0f} ± {100 * margin(ratios):.0f}" if ratios.any() else "0"


def _row(name: str, tasks: Sequence[str], without: Floats, whole: Floats) -> list[str]:
    """The regrets are by task and seed."""
    without = np.where(np.isnan(without), whole, without)
    if len(tasks) == 1:
        worst = f"{100 * np.log(without.max() / whole.max()):+.0f}"
        return [
            name,
            tasks[0],
            f"{whole.mean():,.0f}",
            f"{without.mean():,.0f}",
            change(without, whole),
            worst,
        ]
    families = [np.isin(tasks, family) for family in _FAMILIES.values()]
    by_family = [change(without[mine], whole[mine]) if mine.any() else "" for mine in families]
    by_task = np.log(without.mean(1) / whole.mean(1))
    missed = f"{tasks[by_task.argmax()]} {100 * by_task.max():+.0f}" if by_task.max() > 0 else ""
    return [name, *by_family, change(without, whole), change(without.max(1), whole.max(1)), missed]


def main() -> None:
    every = [name for family in _FAMILIES.values() for name in family]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--length", type=float, default=1.0, help="the share of each stream that is played")
    parser.add_argument("--tasks", nargs="+", choices=every, default=every)
    parser.add_argument(
        "--targeted", action="store_true", help="each mechanism on one task that it is meant for"
    )
    parser.add_argument("--mechanisms", nargs="+", choices=MECHANISMS, default=list(MECHANISMS))
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    seeds = range(options.seeds)
    plan = {
        name: tasks
        for name in options.mechanisms
        if (tasks := list(filter(task, [MECHANISMS[name].meant_for] if options.targeted else options.tasks)))
    }
    pairs = [(recipe, each) for name, tasks in plan.items() for each in tasks for recipe in (None, name)]
    found = _regrets(
        [Run(*pair, seed, options.length) for seed in seeds for pair in dict.fromkeys(pairs)], options.cores
    )

    def regrets(recipe: str | None, tasks: Sequence[str]) -> Floats:
        return np.array(
            [[found[Run(recipe, name, seed, options.length)] for seed in seeds] for name in tasks]
        )

    alone = all(len(tasks) == 1 for tasks in plan.values())
    headers = ["Task", "With it", "Without", "Change", "Worst seed"]
    print_table(
        f"100 × the log of the regret without a mechanism over that with it, {options.seeds} paired seeds",
        ["Mechanism", *(headers if alone else [*_FAMILIES, "All", "Worst seed", "Missed most on"])],
        (_row(name, tasks, regrets(name, tasks), regrets(None, tasks)) for name, tasks in plan.items()),
    )


if __name__ == "__main__":
    main()
