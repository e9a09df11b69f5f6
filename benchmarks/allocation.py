"""Bounds on arms' shares, on simulated streams: how closely they hold, and what the prices earn."""

import argparse
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit

from benchmarks.common import print_table
from benchmarks.tasks import FIRST_SEED
from gmcp_bandit import Bandit
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.kernel import Floats

_SETTLING, _STRETCH, _COVARIATES = 2_000, 5_000, 5


class Stream(NamedTuple):
    # From the covariates, each arm's mean reward.
    means: Callable[[Floats], list[Floats]]
    # By arm, the least and the greatest share.
    bounds: Mapping[int, tuple[float, float]]
    family: FamilyName = "linear"
    slots: int = 1
    # Halfway, the first covariate moves by so much.
    shift: float = 0.0
    # How many decisions are made before their rewards come; with 0, none comes.
    delay: int = 1


def _coupon(x: Floats) -> list[Floats]:
    return [x[:, 1], x[:, 1] + 1 + x[:, 0]]


def _four(x: Floats) -> list[Floats]:
    return [0 * x[:, 0], 1 + x[:, 0], 1 + x[:, 1], x[:, 2] - 1]


_CAP, _SEVERAL = {1: (0, 0.2)}, {1: (0, 0.15), 2: (0, 0.3), 3: (0.25, 1)}
STREAMS = {
    "a coupon, capped at 20%": Stream(_coupon, _CAP),
    "the same, on clicks": Stream(
        lambda x: [expit(0.3 * x[:, 1] - 2), expit(0.3 * x[:, 1] - 1.2 + 0.8 * x[:, 0])], _CAP, "logistic"
    ),
    "the same, and it always wins by far": Stream(lambda x: [x[:, 1], x[:, 1] + 20 + x[:, 0]], _CAP),
    "the same, and the users change": Stream(_coupon, _CAP, shift=1.5),
    "the same, and rewards come by the 500": Stream(_coupon, _CAP, delay=500),
    "a poor arm, promised 25%": Stream(lambda x: [x[:, 1], -x[:, 1], x[:, 0] - 2], {2: (0.25, 1)}),
    "two caps and a promise": Stream(_four, _SEVERAL),
    "every share is fixed": Stream(_four, {0: (0.4, 0.4), 1: (0.1, 0.1), 2: (0.2, 0.2), 3: (0.3, 0.3)}),
    "two caps and a promise, in two slots": Stream(_four, _SEVERAL, slots=2),
    "covariates that say nothing": Stream(
        lambda x: [0 * x[:, 0] + mean for mean in (0, 1, 1.5, -1)], _SEVERAL
    ),
    "no reward ever comes": Stream(_four, {1: (0, 0.1), 3: (0.5, 1)}, delay=0),
}


class Result(NamedTuple):
    # The furthest that a share lay beyond its bound, over any stretch.
    breach: float
    # Mean rewards, after the settling.
    earned: float
    throttle: float
    best: float


def play(name: str, steps: int, seed: int, stretch: int = _STRETCH) -> Result:
    stream, rng = STREAMS[name], np.random.default_rng(seed)
    x = rng.standard_normal((steps // stream.slots, _COVARIATES))
    x[len(x) // 2 :, 0] += stream.shift
    means = np.column_stack(stream.means(x))
    rewards = rng.normal(means) if stream.family == "linear" else 1.0 * (rng.random(means.shape) < means)
    low, high = np.array([stream.bounds.get(k, (0, 1)) for k in range(means.shape[1])], float).T
    arms = [{"name": str(k), "min_share": low[k], "max_share": high[k]} for k in range(len(low))]
    bandit, waiting, chosen = Bandit(arms, stream.family, seed=rng), [], []
    for t, user in enumerate(x):
        for decision in bandit.rank(user, stream.slots):
            chosen.append(int(decision.arm))
            waiting.append((decision, rewards[t, chosen[-1]]))
        if stream.delay and len(waiting) >= stream.delay:
            for decision, reward in waiting:
                bandit.feedback(decision, reward)
            waiting = []
    given, means = np.eye(len(low))[chosen[_SETTLING:]], means[_SETTLING // stream.slots :]
    totals = np.vstack([0 * low, given.cumsum(0)])
    shares = (totals[stretch:] - totals[:-stretch]) / stretch
    earned = float(np.sum(given * means.repeat(stream.slots, 0), axis=1).mean())
    # Where the users change, each half keeps the bounds for itself, as any stretch must.
    parts = np.split(means, [len(x) // 2 - _SETTLING]) if stream.shift else [means]
    throttle, best = (
        np.average([own(part, low, high, stream.slots) for part in parts], weights=list(map(len, parts)))
        for own in (_throttle, _best)
    )
    return Result(max(float(np.max([low - shares, shares - high])), 0), earned, throttle, best)


def _best(means: Floats, low: Floats, high: Floats, slots: int) -> float:
    """The linear programme, with the true means in hindsight. It has a variable for each user and arm."""
    n, arms = means.shape
    by_user, by_arm = (
        sparse.kron(sparse.eye(n), np.ones((1, arms))),
        sparse.kron(np.ones((1, n)), sparse.eye(arms)),
    )
    limits = n * slots * np.r_[high, -low]
    found = linprog(
        -means.ravel(),
        sparse.vstack([by_arm, -by_arm]),
        limits,
        by_user,
        np.full(n, slots),
        (0, 1),
        "highs-ipm",
    )
    return float(-found.fun / (n * slots))


def _throttle(means: Floats, low: Floats, high: Floats, slots: int) -> float:
    """It knows the true means too, and meets the bounds by lot, as well as that can be done.

    It may favour an arm by how it ranks for the user, but not by how much it gains. So the users who rank
    the arms alike are all one to it.
    """
    _, kinds, counts = np.unique(means.argsort(1), axis=0, return_inverse=True, return_counts=True)
    kinds = kinds.ravel()  # NumPy 2.0.0 gives a column.
    averages = np.column_stack([np.bincount(kinds, column) / counts for column in means.T])
    return _best(averages[kinds], low, high, slots)


def _rows(steps: int, runs: int) -> Iterator[list[object]]:
    with ProcessPoolExecutor() as pool:
        for name, stream in STREAMS.items():
            results = np.array(
                list(pool.map(partial(play, name, steps), range(FIRST_SEED, FIRST_SEED + runs)))
            )
            _, earned, throttle, best = results.mean(0)
            gained = (
                f"{(earned - throttle) / (best - throttle):.0%}"
                if best > throttle + 1e-6 and stream.delay
                else ""
            )
            yield [
                name,
                f"{100 * results[:, 0].max():.1f}",
                *(f"{mean:.3f}" for mean in (throttle, earned, best)),
                gained,
            ]


def trial(burn_in: int, least: float, effect: float, seed: int) -> list[float]:
    """300 patients on three arms, of which the first is better by `effect`, in standard deviations."""
    rng = np.random.default_rng(seed)
    bandit, made = Bandit(list("abc"), seed=rng, burn_in=burn_in, min_exploration=least), []
    for age in rng.normal(60, 10, 300).tolist():
        made.append(decision := bandit.decide({"age": age}))
        bandit.feedback(decision, rng.normal(age / 20 + effect * (decision.arm == "a")))
    counts = [sum(decision.arm == arm for decision in made) for arm in "abc"]
    return [min(counts), max(decision.probability for decision in made), counts[0] / len(made)]


def _trials(runs: int) -> Iterator[list[object]]:
    with ProcessPoolExecutor() as pool:
        for protocol in ((0, 0.0), (90, 0.0), (90, 0.3), (90, 0.6)):
            alike, apart = (
                np.array(list(pool.map(partial(trial, *protocol, effect), range(runs))))
                for effect in (0, 0.5)
            )
            smallest = f"{np.median(alike[:, 0]):.0f} ({alike[:, 0].min():.0f})"
            yield [*protocol, smallest, f"{alike[:, 1].max():.2f}", f"{apart[:, 2].mean():.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=16_000)
    parser.add_argument("--runs", type=int, default=6)
    options = parser.parse_args()
    headers = ["Stream", "Worst breach, in points", "Throttle", "Ours", "Best", "Of the possible gain"]
    print_table("Bounded shares", headers, _rows(options.steps, options.runs))
    headers = [
        "`burn_in`",
        "`min_exploration`",
        "Smallest arm (at worst)",
        "Highest chance",
        "Got the better arm",
    ]
    print_table("A trial of 300 patients", headers, _trials(5 * options.runs))


if __name__ == "__main__":
    main()
