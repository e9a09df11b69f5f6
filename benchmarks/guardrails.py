"""What a `Bandit` earns within limits and for a goal, and whether the limits hold."""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import islice

import numpy as np
from scipy.optimize import linprog
from scipy.special import expit, logit

from app.lab.reading import open_table
from app.lab.simulation import tables
from app.lab.simulation.trials import Mapper, generators, processes
from benchmarks import primal_dual
from benchmarks.ablation import bandit_with
from benchmarks.common import print_table, public_file
from benchmarks.harms import TASKS, TRIALS, Outcome, Task, earned
from benchmarks.tasks import FIRST_SEED
from gmcp_bandit import Bandit
from gmcp_bandit.kernel import Floats
from gmcp_bandit.recipe import RECIPE

Rows = Iterator[Sequence[object]]
_ABLATED: dict[str, dict[str, float]] = {
    "none": {},
    "own model alone": {"trust": 1.0},
    "no correction by real values": {"calibrated": False},
    "no bound on the surcharge": {"surcharge": 1e6},
    "no optimism about a harm": {"doubt": 0.0},
}
_SIGNALS = {"clicks alone": None, "click + 10 × conversion, as a goal": {"reward": 1, "conversion": 10}}


def _task(name: str, seed: int) -> Task:
    return (TASKS | TRIALS)[name](generators(seed)[0])


def _ours(name: str, without: str, seed: int) -> tuple[float, float, float]:
    """The gain; and what is used of the limit, in all and in the last quarter."""
    recipe = replace(RECIPE, steering=replace(RECIPE.steering, **_ABLATED[without]))  # type: ignore[arg-type]
    task = _task(name, seed)
    arms = task.play(task.bandit(seed, bandit_with(recipe)))
    return task.gain(arms), task.used(arms), task.used(arms, len(arms) * 3 // 4)


def _unlimited(name: str, seed: int) -> tuple[float, float]:
    task = _task(name, seed)
    arms = task.play(task.bandit(seed, guardrails=[]))
    return task.gain(arms), task.used(arms)


def _peer(name: str, seed: int) -> list[tuple[float, float]]:
    task = _task(name, seed)
    return [(task.gain(arms), task.used(arms)) for arms in primal_dual.plays(task)]


def _each(mapper: Mapper, run: Callable[[int], object], seeds: range) -> Floats:
    return np.array(list(mapper(run, seeds)))


def _enough(name: str, seeds: range) -> range:
    """The short task scatters twice as much as the others."""
    return range(seeds.start, seeds.start + 4 * len(seeds)) if name == "bleeding" else seeds


@cache
def _runs(mapper: Mapper, name: str, without: str, seeds: range) -> Floats:
    return _each(mapper, partial(_ours, name, without), _enough(name, seeds))


def _tasks(mapper: Mapper, seeds: range) -> Rows:
    gains = []
    for name in TASKS:
        ours = _runs(mapper, name, "none", seeds)
        # Of its settings that keep within a tenth of the limits, the best.
        peer = max(
            _each(mapper, partial(_peer, name), _enough(name, seeds)).mean(0),
            key=lambda s: (-max(s[1], 1.1), s[0]),
        )
        gains.append((ours[:, 0].mean(), peer[0]))
        figures = ours[:, 0].mean(), ours[:, 0].min(), ours[:, 1].mean(), ours[:, 1].max(), *peer
        yield [name, *(f"{figure:.2f}" for figure in figures)]
    yield ["Mean", f"{np.mean(gains, 0)[0]:.2f}", "", "", "", f"{np.mean(gains, 0)[1]:.2f}", ""]
    gain, used = _each(mapper, partial(_unlimited, "slack"), seeds).mean(0)
    yield ["slack, without the limit", f"{gain:.2f}", "", f"{used:.2f}", "", "", ""]


def _trials(mapper: Mapper, seeds: range) -> Rows:
    for name in TRIALS:
        ours = _runs(mapper, name, "none", seeds)
        yield [
            name,
            *(f"{figure:.2f}" for figure in (ours[:, 1].mean(), ours[:, 1].max(), ours[:, 2].mean())),
        ]


def _ablation(mapper: Mapper, seeds: range) -> Rows:
    names = ("coupons", "the harm sets in halfway", "late", "bleeding")
    for without, name in zip(list(_ABLATED)[1:], names, strict=True):
        runs = (_runs(mapper, name, each, seeds).mean(0) for each in (without, "none"))
        yield [without, name, *(f"{gain:.2f}, {used:.2f}" for gain, used, _ in runs)]


def _warfarin(seed: int) -> tuple[float, float, float, float]:
    """An overdose is a class of dose above the patient's. The limit is half of what always "medium" gives."""
    path = public_file("warfarin.csv")
    assert path
    patients = tables.warfarin(open_table(path))
    order = generators(seed)[0].permutation(len(patients.labels))
    need = np.array([("low", "medium", "high").index(patients.labels[i]) for i in order])[:, None]
    right, over = (np.arange(3) == need).astype(float), (np.arange(3) > need).astype(float)
    harm = Outcome("logistic", over, over, limit := over[:, 1].mean() / 2)
    task = Task(
        [patients.covariates[i] for i in order], Outcome("logistic", right, right), {"overdose": harm}
    )
    arms = task.play(task.bandit(seed))
    blind = linprog(-right.mean(0), [over.mean(0)], [limit], [np.ones(3)], [1])
    return earned(right, arms).mean(), earned(over, arms).mean(), -blind.fun, limit


def _campaigns(signal: str, seed: int, size: int = 20_000, life: int = 2_500, lag: int = 2_000) -> float:
    """The share of the possible gain, among eight campaigns at a time. A conversion needs a click."""
    rng, live = generators(seed)[0], np.arange(size)[:, None] * 8 // life + np.arange(8)
    topics = rng.integers(4, size=live.max() + 1)
    clicks = expit(rng.normal(logit(0.1), 0.6, len(topics)))
    converts = expit(logit(0.15) + rng.normal(0, 0.6, 4)[topics] + rng.normal(0, 0.3, len(topics)))
    bandit = Bandit(
        [],
        "logistic",
        seed=seed,
        open_arms=True,
        metrics={"conversion": {"family": "logistic"}},
        goal=_SIGNALS[signal],
    )
    made, given, (click_luck, conversion_luck) = [], [], rng.random((2, size))
    for t, offered in enumerate(live.tolist()):
        made.append(
            bandit.decide(
                {}, arms=[{"name": str(k), "features": {"topic": f"t{topics[k]}"}} for k in offered]
            )
        )
        given.append(int(made[t].arm))
        bandit.feedback(made[t], bool(click_luck[t] < clicks[given[t]]))
        if (then := t - lag) >= 0:
            converted = (
                click_luck[then] < clicks[given[then]] and conversion_luck[then] < converts[given[then]]
            )
            bandit.feedback(made[then], metrics={"conversion": bool(converted)})
    worth = clicks * (1 + 10 * converts)
    return float(
        (worth[given].mean() - worth[live].mean()) / (worth[live].max(1).mean() - worth[live].mean())
    )


def _tradeoff(limits: Sequence[float], seed: int) -> list[tuple[float, float]]:
    """What the curve of a run at the task's limit says of these; and what runs at them earn once settled."""
    task, found = _task("clickbait", seed), []
    task.play(bandit := task.bandit(seed))
    curve = bandit.tradeoff("unsubscribed")
    for limit in limits:
        other = task.with_harm("unsubscribed", limit=limit)
        late = earned(task.reward.means, other.play(other.bandit(seed)))[len(task.covariates) // 2 :]
        found.append((float(np.interp(limit, curve["limits"], curve["goal"])), float(late.mean())))
    return found


def _cost() -> Rows:
    """With the models as they stand after 5,000 decisions, and the prices' upkeep included."""
    task, seconds = _task("two_limits", FIRST_SEED), np.zeros(2)
    bandits = task.bandit(0, guardrails=[]), task.bandit(0)
    for bandit in bandits:
        list(islice(task.steps(bandit), 5_000))
    for start in range(5_000, 15_000, 1_000):
        for k, bandit in enumerate(bandits):
            began = time.perf_counter()
            for user in task.covariates[start : start + 1_000]:
                bandit.decide(user)
            seconds[k] += time.perf_counter() - began
    yield [*(f"{100 * each:.0f} µs" for each in seconds), f"{seconds[1] / seconds[0]:.2f}"]


def main() -> None:
    parts = ["tasks", "trials", "warfarin", "goal", "tradeoff", "ablation", "cost"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
    with processes(None) as mapper:
        if "tasks" in options.parts:
            headers = ["Task", "Gain", "Worst seed's", "Used", "Worst seed's", "The peer's gain", "Used"]
            print_table(f"Within limits, {len(seeds)} seeds", headers, _tasks(mapper, seeds))
        if "trials" in options.parts:
            headers = ["Trial", "Used", "Worst seed's", "In the last quarter"]
            print_table(f"Where the models are wrong, {len(seeds)} seeds", headers, _trials(mapper, seeds))
        if "warfarin" in options.parts and public_file("warfarin.csv"):
            row = [f"{share:.1%}" for share in _each(mapper, _warfarin, seeds).mean(0)]
            print_table(
                "Warfarin", ["Right doses", "Overdoses", "The best blind split's right doses", "Limit"], [row]
            )
        if "goal" in options.parts:
            rows = (
                [name, f"{_each(mapper, partial(_campaigns, name), seeds).mean():.0%}"] for name in _SIGNALS
            )
            print_table("Short campaigns", ["It learns from", "Share of the possible gain"], rows)
        if "tradeoff" in options.parts:
            found = _each(mapper, partial(_tradeoff, limits := (0.025, 0.04, 0.055)), seeds).mean(0)
            rows = (
                [str(limit), *(f"{v:.4f}" for v in pair)] for limit, pair in zip(limits, found, strict=True)
            )
            print_table(
                "The trade-off on clickbait", ["Limit", "The curve at 0.03 says", "A run earns"], rows
            )
        if "ablation" in options.parts:
            print_table("Gain and used", ["Switched off", "Task", "So", "As it is"], _ablation(mapper, seeds))
    if "cost" in options.parts:
        print_table("A decision's time", ["Without limits", "With two", "Ratio"], _cost())


if __name__ == "__main__":
    main()
