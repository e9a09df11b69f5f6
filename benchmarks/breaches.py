"""How often a guardrail is called breached while it is kept, and how soon once it is not.

Simulated values go straight into the running totals, which are read all through a run.

    python -m benchmarks.breaches [RUNS]
"""

import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gmcp_bandit.evaluation import watch
from gmcp_bandit.evaluation.breaches import GuardrailReport, guardrails
from gmcp_bandit.evaluation.sums import Sums, fixed
from gmcp_bandit.kernel import Floats
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.policy.goal import Foreseen
from gmcp_bandit.prices import Prices
from gmcp_bandit.units import BUCKETS

LOOKS, _PERIOD, _HOLDOUT = 50, 500, 0.2
_NEVER = LOOKS


class World(NamedTuple):
    """Each decision has an event with some chance, and then one of the `sizes`, each half as likely."""

    limit: dict[str, Any]
    chance: float = 0.05
    sizes: tuple[float, ...] = (1.0,)
    # The value without an event.
    blank: float = 0.0
    decisions: int = 20_000
    # What the chance is taken times as the run goes from 0 to 1: for the bandit, and for the holdout too.
    harm: Callable[[Floats], Floats] = np.ones_like
    season: Callable[[Floats], Floats] = np.ones_like
    # So many units share the decisions, unevenly, and a fifth of them have all the events.
    units: int = 0
    # So many decisions in a row have the same value.
    slots: int = 1
    # How many looks later a value comes, with an event and without.
    waits: tuple[int, int] = (0, 0)
    # Each on a metric of its own.
    guardrails: int = 1


def _doubles(start: float, before: float = 1.0) -> Callable[[Floats], Floats]:
    return lambda t: np.where(t < start, before, 2.0)


_CAP, _FLOOR, _TIMES = {"at_most": 0.05}, {"at_least": 0.05}, {"at_most": 1, "times": "holdout"}
# Their mean is 0.4.
_LUMPS: dict[str, Any] = {"chance": 0.005, "sizes": (16.0, 40.0, 160.0, 592.0)}
KEPT = {
    "at the limit": World(_CAP),
    "a lower limit": World(_FLOOR),
    "nearly always": World({"at_most": 0.98}, chance=0.98),
    "rare lumpy costs": World({"at_most": 0.4}, **_LUMPS),
    "rare lumpy sales": World({"at_least": 0.4}, **_LUMPS),
    "small costs, rare sales": World({"at_least": 0}, chance=0.01, sizes=(99.0,), blank=-1.0),
    "200 units": World(_CAP, units=200),
    "10 units": World(_CAP, units=10),
    "5 slots alike": World(_CAP, slots=5),
    "wanders by a fifth": World(_CAP, harm=lambda t: 1 - 0.2 * np.sin(20 * t)),
    "rises through it": World(_CAP, harm=lambda t: 0.5 + t),
    "times, in a season": World(_TIMES, season=lambda t: 0.2 + 3 * t),
    "times, lumpy, units": World(_TIMES, units=2_000, **_LUMPS),
    "times, harms first": World(_TIMES, waits=(0, 10)),
    "only harms are sent": World(_CAP, waits=(0, _NEVER)),
    "harms come first": World(_CAP, waits=(0, 10)),
    "failures come first": World(_FLOOR, waits=(10, 0)),
    "four guardrails": World(_CAP, guardrails=4),
}
BROKEN = {
    "double from the start": World(_CAP, harm=_doubles(0), decisions=5_000),
    "doubles halfway": World(_CAP, harm=_doubles(0.5)),
    "doubles after long slack": World(_CAP, harm=_doubles(0.9, 0.5), decisions=100_000),
    "double, 2,000 units": World(_CAP, harm=_doubles(0), units=2_000),
    "double, only harms sent": World(_CAP, harm=_doubles(0), waits=(0, _NEVER), decisions=5_000),
    "double, heard late": World(_CAP, harm=_doubles(0), waits=(10, 10)),
    "double, lumpy": World({"at_most": 0.4}, **_LUMPS, harm=_doubles(0), decisions=100_000),
    "double the holdout's": World(_TIMES, harm=_doubles(0)),
    "half a lower limit": World(_FLOOR, harm=lambda t: np.full_like(t, 0.5), decisions=10_000),
}


def looks(world: World, seed: int) -> Iterator[list[GuardrailReport]]:
    rng, totals, names = np.random.default_rng(seed), Sums(), [f"m{k}" for k in range(world.guardrails)]
    family = "logistic" if world.sizes == (1.0,) else "linear"
    options = {
        "arms": ["a"],
        "holdout": {"share": _HOLDOUT},
        "metrics": {name: {"family": family} for name in names},
    }
    spec = parse(Spec, options | {"guardrails": [world.limit | {"metric": name} for name in names]})
    foreseen, n = Foreseen([each.key for each in spec.guardrails], {}), world.decisions
    shares = 1 / np.arange(1, world.units + 1) ** 0.5
    who = rng.choice(world.units, n, p=shares / shares.sum()) if world.units else np.arange(n) // world.slots
    buckets = rng.integers(BUCKETS, size=n)[who]
    is_held = rng.random(n)[who] < _HOLDOUT * ("times" in world.limit)
    # Early looks are close together, as that is where a bound is most easily crossed.
    ends = np.unique(np.r_[np.geomspace(30, n / 40, 10), np.linspace(0, n, LOOKS - 9)[1:]].astype(int))
    look = np.searchsorted(ends, np.arange(n), "right")
    origins = list(zip(is_held.tolist(), buckets.tolist(), (np.arange(n) // _PERIOD).tolist(), strict=True))

    @cache
    def terms(name: str | None, value: float, held: bool, bucket: int, period: int) -> dict[str, int]:
        mode, origin = "holdout" if held else "whole", watch.Origin(f"{bucket:032x}", "", period)
        if name:
            return watch.settled(spec.guardrails, foreseen, mode, name, value, origin)
        return {key: fixed(x) for key, x in watch.made(spec.guardrails, foreseen, mode, origin).items()}

    due = defaultdict[int, list[tuple[Any, ...]]](list)
    for k, (held, _, period) in zip(look.tolist(), origins, strict=True):
        due[k].append((None, 0.0, held, 0, period))
    for name in names:
        values = _values(world, rng, who, is_held)
        arrivals = look + np.where(values != world.blank, *world.waits)
        for k, value, origin in zip(arrivals.tolist(), values.tolist(), origins, strict=True):
            due[k].append((name, value, *origin))
    for k in range(len(ends)):
        for alike, count in Counter(due[k]).items():
            totals.add(terms(*alike), count)
        yield guardrails(spec, totals, Prices()).guardrails


def _values(world: World, rng: np.random.Generator, who: Any, is_held: Any) -> Floats:
    n = world.decisions
    t, request = np.arange(n) / n, np.arange(n) // world.slots
    chances = world.chance * world.season(t) * np.where(is_held, 1, world.harm(t))
    if world.units:
        chances *= 5 * (rng.random(n) < 0.2)[who]
    odds = 0.5 ** np.arange(len(world.sizes))
    sizes = rng.choice(world.sizes, n, p=odds / odds.sum())
    return np.where(rng.random(n)[request] < chances, sizes, world.blank)


def first_breach(world: World, seed: int) -> float:
    """After how many of the bandit's decisions; infinite if never."""
    called = (r.decisions for look in looks(world, seed) for r in look if r.state == "breached")
    return next(called, np.inf)


def table(runs: int) -> None:
    print("| The limit is kept | Ever called breached |\n|---|---|")
    for name, world in KEPT.items():
        print(
            f"| {name} | {np.mean([first_breach(world, seed) < np.inf for seed in range(runs)]):.1%} |",
            flush=True,
        )
    print("\n| It is broken | From decision | Called breached | Median decision |\n|---|---|---|---|")
    for name, world in BROKEN.items():
        found, harm = (
            [first_breach(world, seed) for seed in range(runs // 4)],
            world.harm(np.arange(world.decisions) / world.decisions),
        )
        onset = int(np.argmax(harm == harm[-1]))
        print(
            f"| {name} | {onset:,} | {np.isfinite(found).mean():.0%} | {np.median(found):,.0f} |", flush=True
        )


if __name__ == "__main__":
    table(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
