"""Simulated tables of two arms, tidy ones and ones as trials are really run, and what `analyse` says."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from benchmarks.tasks import FIRST_SEED
from gmcp_bandit import analyse
from gmcp_bandit.analysis.reports import Analysis

# The columns, with `arm` true where it is the new one; and the true difference.
Drawn: TypeAlias = tuple[dict[str, Any], float]


class Case(NamedTuple):
    # From a generator, and 1 or 0 for whether the new arm has an effect.
    draw: Callable[[Generator, float], Drawn]
    # What the user says at first; and what they add once the report has advised it.
    options: Mapping[str, Any] = {}
    remedy: Mapping[str, Any] | None = None


def _plain(rng: Generator, effect: float, rows: int = 600, share: float = 0.5) -> Drawn:
    arm, age, site = rng.random(rows) < share, rng.integers(20, 80, rows), rng.integers(6, size=rows)
    days = np.datetime64("2030-03-01") + rng.integers(20, size=rows)
    y = 0.04 * age + 0.3 * site + 0.3 * effect * arm + rng.normal(size=rows)
    others = {"smoker": rng.random(rows) < 0.2, "lab": rng.lognormal(size=rows).round(1), "day": days}
    return {"arm": arm, "y": y.round(1), "age": age, "site": np.char.mod("s%d", site), **others}, 0.3 * effect


def _clicks(rng: Generator, effect: float) -> Drawn:
    table, _ = _plain(rng, 0, 2_000)
    chances = 0.03 + 0.08 * table["smoker"] + 0.02 * effect * table["arm"]
    return {name: table[name] for name in ("arm", "smoker", "site")} | {
        "y": rng.random(2_000) < chances
    }, 0.02 * effect


def _purchases(rng: Generator, effect: float) -> Drawn:
    table, _ = _plain(rng, 0, 2_000)
    buys = rng.random(2_000) < 0.2 + 0.04 * effect * table["arm"]
    return table | {"y": (buys * rng.lognormal(3, 0.8, 2_000)).round(2)}, 0.04 * effect * np.exp(3.32)


def _lost_by_chance(rng: Generator, effect: float) -> Drawn:
    table, truth = _plain(rng, effect)
    return table | {"y": np.where(rng.random(600) < 0.2, np.nan, table["y"])}, truth


def _visitors(rng: Generator, effect: float, is_sticky: bool = True) -> Drawn:
    who, hour = rng.integers(150, size=900), rng.integers(24, size=900)
    arm = (rng.random(150) < 0.5)[who] if is_sticky else rng.random(900) < 0.5
    y = rng.normal(size=150)[who] + 0.05 * hour + 0.4 * effect * arm + rng.normal(size=900)
    return {"arm": arm, "y": y, "who": who, "hour": hour}, 0.4 * effect


def _mediated(rng: Generator, effect: float) -> Drawn:
    arm, skill = rng.random(300) < 0.5, rng.normal(size=300)
    skill += 0.2 * effect * arm
    return {
        "arm": arm,
        "y": skill + rng.normal(0, 0.4, 300),
        "mock": skill + rng.normal(0, 0.3, 300),
    }, 0.2 * effect


def _given_away(rng: Generator, effect: float) -> Drawn:
    arm = rng.random(1_500) < 0.5
    y = rng.random(1_500) < 0.2 + 0.08 * effect * arm
    return {"arm": arm, "y": y, "spent": (y * rng.lognormal(3, 1, 1_500)).round(2)}, 0.08 * effect


def _counted_in(rng: Generator, effect: float) -> Drawn:
    arm, earlier = rng.random(800) < 0.5, rng.poisson(6, 800)
    y = rng.poisson(1 + 0.3 * effect * arm)
    return {"arm": arm, "y": y, "earlier": earlier, "total": earlier + y}, 0.3 * effect


def _ramp(rng: Generator, effect: float) -> Drawn:
    days = np.sort(rng.uniform(0, 14, 1_500))
    arm = rng.random(1_500) < np.where(days < 7, 0.15, 0.5)
    times = np.datetime64("2030-03-01T00:00:00") + (86_400 * days).astype(int)
    return {
        "arm": arm,
        "y": 0.3 * effect * arm - 0.1 * days + rng.normal(size=1_500),
        "at": times,
    }, 0.3 * effect


def _sites(rng: Generator, effect: float) -> Drawn:
    site = rng.integers(8, size=1_000)
    arm = rng.random(1_000) < np.linspace(0.2, 0.8, 8)[site]
    y = rng.normal(size=8)[site] + effect * arm * (0.1 + 0.1 * site) + rng.normal(size=1_000)
    return {"arm": arm, "y": y, "site": np.char.mod("s%d", site)}, 0.45 * effect


def _joined_late(rng: Generator, effect: float) -> Drawn:
    week = rng.integers(8, size=900)
    arm = (week >= 4) & (rng.random(900) < 0.5)
    return {
        "arm": arm,
        "y": 0.2 * week + 0.3 * effect * arm + rng.normal(size=900),
        "week": week,
    }, 0.3 * effect


def _shared_hash(rng: Generator, effect: float) -> Drawn:
    hashes = rng.random(900)
    arm, other = hashes < 0.5, (hashes < 0.35) | (hashes > 0.85)
    return {
        "arm": arm,
        "y": 0.5 * other + 0.3 * effect * arm + rng.normal(size=900),
        "other": other,
    }, 0.3 * effect


def _pairs(rng: Generator, effect: float) -> Drawn:
    pair, arm = np.arange(60) // 2, np.repeat(rng.random(30) < 0.5, 2) == np.tile([True, False], 30)
    return {
        "arm": arm,
        "y": rng.normal(0, 3, 30)[pair] + effect * arm + rng.normal(size=60),
        "pair": pair,
    }, effect


def _clusters(rng: Generator, effect: float) -> Drawn:
    school = rng.integers(12, size=480)
    arm = (rng.permutation(12) < 6)[school]
    y = rng.normal(0, 0.6, 12)[school] + effect * arm + rng.normal(size=480)
    return {"arm": arm, "y": y, "school": school}, effect


def _repeated(rng: Generator, effect: float) -> Drawn:
    table, truth = _plain(rng, effect, 200)
    rows = rng.permutation(np.repeat(np.arange(200), rng.integers(1, 6, 200)))
    return {name: column[rows] for name, column in table.items()}, truth


def _with_baseline(rng: Generator, effect: float) -> Drawn:
    who, visit = np.arange(400) // 2, np.arange(400) % 2 + 1
    arm = (rng.random(200) < 0.5)[who]
    y = rng.normal(size=200)[who] + effect * arm * (visit == 2) + rng.normal(0, 0.6, 400)
    return {"arm": arm, "y": y, "who": who, "visit": visit}, effect


def _pulled_forward(rng: Generator, effect: float) -> Drawn:
    """A user orders a fixed share of what has run out since their last order, and more after a reminder.

    Whatever the arm, they use up 1 a day in the long run.
    """
    arm, due = rng.random((40, 60)) < 0.5, np.full((41, 60), 3.0)
    y = np.zeros((40, 60))
    for day in range(40):
        y[day] = due[day] * (0.33 + 0.3 * effect * arm[day]) + rng.normal(0, 0.3, 60)
        due[day + 1] = due[day] + 1 - y[day]
    return {
        "arm": arm.ravel(),
        "y": y.ravel(),
        "who": np.tile(np.arange(60), 40),
        "due": due[:40].ravel(),
    }, 0.0


def _dropouts(rng: Generator, effect: float) -> Drawn:
    arm, is_new = rng.random(1_200) < 0.5, rng.random(1_200) < 0.4
    y = 2 * effect * arm * is_new - is_new + rng.normal(size=1_200)
    lost = rng.random(1_200) < np.where(is_new, 0.4 + 0.3 * arm, 0.05)
    return {"arm": arm, "y": np.where(lost, np.nan, y), "is_new": is_new}, 0.8 * effect


def _frail(rng: Generator, effect: float) -> Drawn:
    table, truth = _plain(rng, effect, 1_200)
    lost = rng.random(1_200) < expit(table["arm"] * (table["age"] - 45) / 12 - 1.5)
    return table | {"y": np.where(lost, np.nan, table["y"])}, truth


def _coded(rng: Generator, effect: float) -> Drawn:
    table, truth = _plain(rng, effect)
    return table | {"y": np.where(rng.random(600) < 0.02 + 0.06 * table["arm"], -99, table["y"])}, truth


def _censored(rng: Generator, effect: float) -> Drawn:
    arm, followed = rng.random(600) < 0.5, rng.uniform(5, 30, 600)
    lasted = rng.exponential(20 + 10 * effect * arm)
    return {"arm": arm, "y": np.minimum(lasted, followed), "is_censored": lasted > followed}, 10 * effect


def _propensity(rng: Generator, effect: float) -> Drawn:
    x = rng.normal(size=1_200)
    arm = rng.random(1_200) < (score := 0.2 + 0.6 * expit(2 * x))
    return {"arm": arm, "y": x + 0.4 * effect * arm + rng.normal(size=1_200), "score": score}, 0.4 * effect


_WHO, _ALL = {"unit": "who"}, {"before": "*"}
TIDY = {
    "600 rows": Case(_plain, remedy=_ALL),
    "60 rows": Case(partial(_plain, rows=60), remedy=_ALL),
    "one in five treated": Case(partial(_plain, share=0.2), remedy=_ALL),
    "clicks": Case(_clicks, remedy=_ALL),
    "rare purchases": Case(_purchases),
    "a fifth lost by chance": Case(_lost_by_chance, remedy=_ALL),
    "visitors who keep their arm": Case(_visitors, _WHO, _ALL),
    "visitors who are drawn anew": Case(partial(_visitors, is_sticky=False), _WHO, _ALL),
}
UNTIDY = {
    "later: a mock exam": Case(_mediated, remedy={"ignore": "mock"}),
    "later: the sum spent": Case(_given_away, remedy=_ALL),
    "later: a total that counts the outcome": Case(_counted_in, remedy=_ALL),
    "chances: a ramp-up": Case(_ramp, remedy={"strata": "at"}),
    "chances: sites with their own ratios": Case(_sites, remedy={"strata": "site"}),
    "chances: an arm that joined halfway": Case(_joined_late, remedy={"strata": "week"}),
    "chances: a shared hash": Case(_shared_hash, remedy={"strata": "other"}),
    "rows: matched pairs": Case(_pairs, {"strata": "pair"}),
    "rows: a crossover": Case(_pairs, {"unit": "pair"}),
    "rows: 12 clusters": Case(_clusters, remedy={"unit": "school"}),
    "rows: repeated by a join": Case(_repeated),
    "rows: half from before the draw": Case(_with_baseline, _WHO),
    "rows: orders pulled forward": Case(_pulled_forward, _WHO | _ALL),
    "lost: by a flag": Case(_dropouts, remedy={"before": "is_new"}),
    "lost: by age, in one arm": Case(_frail, remedy={"before": "age"}),
    "misread: a missing code": Case(_coded, remedy={"missing": -99}),
    "misread: censored times": Case(_censored),
    "misread: one arm's chance on all rows": Case(_propensity, {"probability": "score"}),
}
CASES = TIDY | UNTIDY
# What is said of any trial with lost outcomes or uneven arms, and is no sign of a fault.
_FACTS = ("have no outcome, and are left out", "the arms are of uneven size")


def drawn(name: str, effect: float, seed: int) -> Drawn:
    table, truth = CASES[name].draw(np.random.default_rng([seed, int(effect), *name.encode()]), effect)
    return table | {"arm": np.where(table["arm"], "new", "control")}, truth


def report(name: str, table: Mapping[str, Any], is_advised: bool = False) -> Analysis:
    case = CASES[name]
    return analyse(table, "arm", "y", **case.options, **(case.remedy or {}) if is_advised else {})


def outcome(name: str, effect: float, is_advised: bool, seed: int) -> tuple[bool, bool, bool]:
    """Whether the difference has an interval, whether that misses, and whether anything is warned of."""
    table, truth = drawn(name, effect, seed)
    found = report(name, table, is_advised)
    interval = found.arms["new"].difference_interval
    is_warned = any(not any(fact in text for fact in _FACTS) or "biased" in text for text in found.warnings)
    return (
        bool(interval),
        bool(interval and not interval[0] <= truth <= interval[1]),
        is_warned or not interval,
    )


def measure(names: Iterable[str], runs: int) -> Iterator[list[object]]:
    """A row for each case, without an effect and with one; and last their total, which is the surest."""
    totals, seeds = np.zeros((2, 4), int), range(FIRST_SEED, FIRST_SEED + runs)
    with ProcessPoolExecutor() as pool:
        for name, effect in product(names, (0, 1)):
            counts = np.zeros((2, 4), int)
            for is_advised in (False, True)[: 1 + (CASES[name].remedy is not None)]:
                found = pool.map(partial(outcome, name, effect, is_advised), seeds, chunksize=10)
                counts[int(is_advised)] = runs, *np.sum(list(found), axis=0)
            totals += counts
            yield [name, "yes" if effect else "no", *_shares(*counts[0]), *_shares(*counts[1])]
    yield ["all", "", *_shares(*totals[0]), *_shares(*totals[1])]


def _shares(runs: int, given: int, missed: int, warned: int) -> list[str]:
    right = f"{1 - missed / given:.1%}" if given >= 50 else f"{given - missed} of {given}" * bool(given)
    return [f"{warned / runs:.1%}", f"{given / runs:.1%}", right] if runs else [""] * 3
