"""The tasks that regret is measured on, by name."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.special import expit
from sklearn.datasets import load_digits

from app.lab.reading import ReadOptions, open_table
from app.lab.simulation import curved, scenarios, tables
from app.lab.simulation.players import Rng
from app.lab.simulation.scenarios import Labelled, Stream
from benchmarks import exact
from benchmarks.common import public_file

# The recipe was developed on seeds below 100, from another generator.
FIRST_SEED = 1_000
LABORATORY = (
    "two-arms-d100",
    "two-arms-d1000",
    "ten-arms",
    "search-ads",
    "reuters",
    "warfarin",
    "digits",
    "rare-clicks",
)
# Of the KEEL repository.
TABLES = ("chess", "marketing", "optdigits", "pima", "segment", "tic-tac-toe", "titanic")
_LARGE_TABLES = ("adult", "magic", "mushroom", "shuttle", "phoneme", "satimage", "banana", "ring")
# The truth is not linear. These tables give up to 10,000 rows.
CURVES = (*(f"{name}-10k" for name in _LARGE_TABLES), "interactions", "shop", "ward")
EXACT = tuple(exact.TASKS)


@cache
def task(name: str) -> Callable[[Rng], Stream] | None:
    """None if its file is not there."""
    if name in curved.STREAMS:
        return partial(curved.played, name, None)
    if name in EXACT:
        return exact.TASKS[name]
    if name in CURVES:
        return _large(name.removesuffix("-10k"))
    if name in TABLES:
        return _keel(name)
    if name.startswith("two-arms"):
        return partial(scenarios.study_1, steps=1_000, d=int(name.removeprefix("two-arms-d")))
    if name == "ten-arms":
        return partial(scenarios.study_2, steps=6_000, d=100, arms=10)
    if name == "search-ads":
        return partial(scenarios.search_ads, steps=20_000)
    if name == "rare-clicks":
        return partial(scenarios.rare_clicks, steps=40_000)
    if name in _NARROW:
        return _NARROW[name]
    if name not in LABORATORY:
        raise ValueError(f"there is no task {name}")
    if name == "digits":
        digits = load_digits()
        table = Labelled(digits.data, [str(digit) for digit in digits.target])
    elif (path := public_file("warfarin.csv" if name == "warfarin" else "reuters-r8.tsv")) is None:
        return None
    else:
        table = (
            tables.warfarin(open_table(path))
            if name == "warfarin"
            else tables.labelled(open_table(path), "Class")
        )
    return partial(scenarios.shuffled, steps=None, table=table)


def _marketplace(rng: Rng, steps: int = 15_000, arms: int = 60) -> Stream:
    """Each seller suits those with five of the 50 commonest tags, of which a user has 30 in all."""
    tags = np.exp(rng.uniform(0, np.log(5e6), (steps, 30))).astype(int)
    liked = np.array([rng.choice(50, 5, replace=False) + 1 for _ in range(arms)])
    has = (tags[:, :, None] == np.arange(51)).any(1)
    means = expit(-3.5 + has[:, liked].sum(2))
    users = [{"tag": list(map(str, row))} for row in tags.tolist()]
    clicks = (rng.random(means.shape) < means) * 1.0
    return Stream(list(map(str, range(arms))), np.ones(arms), "logistic", users, means, clicks)


def _new_topic(rng: Rng, steps: int = 2_000, candidates: int = 8) -> Stream:
    """Stories come and go. Each topic has its own appeal, and four of the eight begin late."""
    offered = np.arange(steps)[:, None] // 10 + np.arange(candidates)
    stories = np.arange(offered.max() + 1)
    topic = stories % np.where(stories < steps // 40, 4, 8)
    segment = rng.integers(4, size=steps)
    means = expit(rng.normal(-1, 1, 8))[topic[offered]]
    return Stream(
        list(map(str, range(candidates))),
        np.ones(candidates),
        "logistic",
        [{"segment": f"s{k}"} for k in segment.tolist()],
        means,
        (rng.random(means.shape) < means).astype(float),
        offered=offered,
        features=[{"topic": f"t{k}"} for k in topic.tolist()],
    )


# Each is there for one mechanism of the ablation.
_NARROW: dict[str, Callable[[Rng], Stream]] = {"marketplace": _marketplace, "new-topic": _new_topic}


def _large(name: str) -> Callable[[Rng], Stream] | None:
    if (path := public_file(f"tables/{name}.csv")) is None:
        return None
    labelled = tables.labelled(open_table(path), "label")
    return lambda rng: replace(scenarios.shuffled(rng, 10_000, labelled), family="logistic")


def _keel(name: str) -> Callable[[Rng], Stream] | None:
    if not (path := Path(os.environ.get("GMCP_KEEL_DATA", "")) / f"{name}.dat").exists():
        print(f"Skipped: {path} is not there; docs/benchmarks.md says where to get it.")
        return None
    table = open_table(path, ReadOptions(no_header=True, decimal="."))
    labelled = tables.labelled(table, table.columns[-1].name)
    return lambda rng: replace(scenarios.shuffled(rng, 4_000, labelled), family="logistic")
