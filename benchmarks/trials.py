"""Simulated logs of three arms, and what `analyse` and the findings say of them."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from benchmarks.tasks import FIRST_SEED
from gmcp_bandit import Bandit
from gmcp_bandit.analysis.analysing import analysis_of
from gmcp_bandit.analysis.evidence.study import Row, Study, gather
from gmcp_bandit.analysis.findings import findings_of
from gmcp_bandit.analysis.reports import Analysis
from gmcp_bandit.kernel import Floats

ARMS = ("a", "b", "c")
Users = Mapping[str, Floats]


class World(NamedTuple):
    # What a user earns on any arm, and what the arm b adds.
    level: Callable[[Users], Floats]
    effect: Callable[[Users], Floats] = lambda x: 0 * x["age"]
    rows: int = 1_500
    # The noise's standard deviation; or 0 for clicks.
    noise: float = 3.0
    is_skewed: bool = False
    # What all arms gain from the first row to the last.
    drift: float = 0.0
    visits: int = 1
    # Those of the `Bandit` that assigns. Without any, the arms are drawn evenly.
    options: Mapping[str, Any] | None = None


class Log(NamedTuple):
    users: Users
    rows: list[Row]
    means: Floats


def _bent(x: Users) -> Floats:
    return np.asarray(6 * np.log(x["lab"]) + 0.002 * (x["age"] - 55) ** 2 + 2 * x["smoker"])


def _constant(size: float) -> Callable[[Users], Floats]:
    return lambda x: size + 0 * x["age"]


_CURVED, _EXPLORING = World(_bent), {"min_exploration": 0.3}
_CLICKS = World(lambda x: expit(0.5 * np.log(x["lab"]) - 4.5), rows=6_000, noise=0)
NOTHING_TO_FIND = {
    "curved, even": _CURVED,
    "curved, even, one arm better for all": _CURVED._replace(effect=_constant(2)),
    "skewed noise, even": _CURVED._replace(is_skewed=True),
    "120 patients, even": _CURVED._replace(rows=120),
    "1% clicks, even": _CLICKS,
    "repeat visitors, even": _CURVED._replace(visits=10, rows=3_000),
    "curved, adaptive": _CURVED._replace(options=_EXPLORING),
    "curved and drifting, adaptive, one arm better": _CURVED._replace(
        options=_EXPLORING, drift=8, effect=_constant(2)
    ),
    "skewed noise, 10% explored": _CURVED._replace(
        options={"min_exploration": 0.1}, is_skewed=True, rows=3_000
    ),
    "1% clicks, adaptive": _CLICKS._replace(options=_EXPLORING),
    "repeat visitors, adaptive": _CURVED._replace(visits=10, rows=3_000, options=_EXPLORING),
    "curved, greedy": _CURVED._replace(options={}),
    "curved, greedy after a burn-in": _CURVED._replace(options={"burn_in": 300}),
    "curved, greedy beside a holdout": _CURVED._replace(options={"holdout": {"share": 0.2, "arm": "a"}}),
}
SOMETHING_TO_FIND = {
    "a harm of 6 over 70": (_CURVED._replace(effect=lambda x: np.where(x["age"] > 70, -6.0, 0)), "age"),
    "a harm of 2.5 over 70": (_CURVED._replace(effect=lambda x: np.where(x["age"] > 70, -2.5, 0)), "age"),
    "a harm of 2 to smokers": (_CURVED._replace(effect=lambda x: -2.0 * x["smoker"]), "smoker"),
    "a gain that grows with age": (_CURVED._replace(effect=lambda x: 0.06 * (x["age"] - 58)), "age"),
    "a harm of 5 to smokers, 40% explored": (
        _CURVED._replace(effect=lambda x: -5.0 * x["smoker"], rows=2_500, options={"min_exploration": 0.4}),
        "smoker",
    ),
}
WORLDS = NOTHING_TO_FIND | {name: world for name, (world, _) in SOMETHING_TO_FIND.items()}


def _users(rng: np.random.Generator, count: int) -> Users:
    return {
        "age": rng.integers(30, 86, count).astype(float),
        "lab": rng.lognormal(0, 1, count),
        "smoker": 1.0 * (rng.random(count) < 0.25),
        "female": 1.0 * (rng.random(count) < 0.5),
        **{f"z{k}": rng.standard_normal(count) for k in range(4)},
    }


def _means(world: World, users: Users) -> Floats:
    return np.asarray(world.level(users)[:, None] + np.outer(world.effect(users), [0, 1, 0]))


def simulate(world: World, seed: int) -> Log:
    rng, people = np.random.default_rng(seed), world.rows // world.visits
    who = rng.permutation(np.arange(world.rows) % people)
    users = {name: column[who] for name, column in _users(rng, people).items()}
    means = _means(world, users) + world.drift * np.linspace(-0.5, 0.5, world.rows)[:, None]
    errors = (
        (rng.lognormal(0, 1, means.shape) - np.exp(0.5)) / 2.16
        if world.is_skewed
        else rng.normal(size=means.shape)
    )
    # A person who comes back has a level of their own, and a liking for each arm.
    errors += (world.visits > 1) * rng.normal(size=(people, 3))[who]
    rewards = means + world.noise * errors if world.noise else 1.0 * (rng.random(means.shape) < means)
    units = [str(i) if world.visits > 1 else None for i in who.tolist()]
    if world.options is None:
        arms = rng.integers(3, size=people)[who].tolist()
        return Log(
            users, [Row(ARMS[k], rewards[t, k], unit=units[t], time=t) for t, k in enumerate(arms)], means
        )
    family: Any = "linear" if world.noise else "logistic"
    # Hundreds of runs can afford only a few refits each.
    bandit, rows = Bandit(ARMS, family, seed=rng, refit_growth=0.5, **world.options), []
    for t, user in enumerate(_each(users)):
        decision = bandit.decide(user, unit=units[t])
        bandit.feedback(decision, reward := rewards[t, ARMS.index(decision.arm)])
        rows.append(Row(decision.arm, reward, decision.probability, ARMS, units[t], time=t))
    return Log(users, rows, means)


def _each(users: Users) -> Iterator[dict[str, float]]:
    return (dict(zip(users, row, strict=True)) for row in np.column_stack(list(users.values())).tolist())


def study_of(log: Log) -> Study:
    return Study.of(*gather(zip(log.rows, _each(log.users), strict=True))[:2])


def _holds(rule: str, users: Users) -> Floats:
    compare = {">": np.greater, "<": np.less, "=": np.equal}
    parts = (part.split() for part in rule.split(" and "))
    return np.asarray(
        np.prod([compare[sign](users[name], float(value)) for name, sign, value in parts], axis=0)
    )


def _covered(world: World, analysis: Analysis) -> tuple[list[bool], list[bool]]:
    """For each interval of an arm; and for each of a subgroup. The truth is that of all possible users."""
    users = _users(np.random.default_rng(0), 100_000)
    means = dict(zip(ARMS, _means(world, users).T, strict=True))
    control, of_arms, of_groups = means[analysis.control or ""], [], []
    for name, arm in analysis.arms.items():
        of_arms.append((arm.interval, means[name].mean()))
        if name != analysis.control:
            of_arms.append((arm.difference_interval, np.mean(means[name] - control)))
    for group in analysis.subgroups:
        gain, inside = means[group.arm] - means[group.against], _holds(group.rule, users) > 0
        of_groups += [(group.interval, gain[inside].mean()), (group.elsewhere_interval, gain[~inside].mean())]
    first, second = (
        [own[0] <= truth <= own[1] for own, truth in each if own] for each in (of_arms, of_groups)
    )
    return first, second


class Outcome(NamedTuple):
    # The covariates of the subgroups; those of the findings, by arm; and the verdict on personalisation.
    subgroups: set[str]
    findings: set[tuple[str, str]]
    is_better: bool
    arms_covered: list[bool]
    subgroups_covered: list[bool]

    @property
    def claims_anything(self) -> bool:
        return bool(self.subgroups or self.findings or self.is_better)


def outcome(name: str, seed: int) -> Outcome:
    study = study_of(simulate(WORLDS[name], seed))
    analysis, found = analysis_of(study, "a"), findings_of(study).findings
    return Outcome(
        {covariate for group in analysis.subgroups for covariate in group.covariates},
        {(each.arm, each.covariate.split()[0]) for each in found if each.arm and each.covariate},
        analysis.personalisation.verdict == "better",
        *_covered(WORLDS[name], analysis),
    )


def forest(name: str, seed: int) -> tuple[bool, float]:
    """EconML's causal forest on the same log, with its probabilities: does it find the true covariate?

    It does if its out-of-bag effects of b against a pass the usual calibration test (Chernozhukov et al.,
    2018), one-sided at 2.5% as there are two arms to try, and that covariate is its most important. The
    second figure is how often its 95% intervals hold a user's true effect.
    """
    from econml.grf import CausalForest
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.model_selection import cross_val_predict

    (world, covariate), log = SOMETHING_TO_FIND[name], simulate(WORLDS[name], seed)
    x, y = np.column_stack(list(log.users.values())), np.array([row.reward for row in log.rows])
    residuals = y - cross_val_predict(HistGradientBoostingRegressor(max_iter=60, max_depth=3), x, y)
    arms, weights = (
        np.array([row.arm for row in log.rows]),
        1 / np.array([row.probability or 1 for row in log.rows]),
    )
    rows = arms != "c"
    signs = np.where(arms == "b", 1, -1)
    centred = residuals - np.where(arms == "b", *(residuals[arms == arm].mean() for arm in "ba"))
    scores = (signs * weights * centred)[rows]
    fitted = CausalForest(400, min_samples_leaf=15, n_jobs=1, random_state=seed)
    fitted.fit(x[rows], 1.0 * (arms[rows] == "b"), residuals[rows], sample_weight=weights[rows])
    effects, variances = (np.ravel(each) for each in fitted.predict_and_var(x))
    guessed = np.ravel(fitted.oob_predict(x[rows]))
    products = (guessed - guessed.mean()) * (scores - scores.mean())
    is_first = fitted.feature_importances_.argmax() == list(log.users).index(covariate)
    is_found = is_first and products.sum() > 1.96 * np.linalg.norm(products)
    return bool(is_found), float(
        np.mean(np.abs(effects - world.effect(log.users)) <= 1.96 * np.sqrt(variances))
    )


def _share(flags: Iterator[bool] | list[bool]) -> str:
    return f"{np.mean(found):.1%}" if (found := list(flags)) else ""


def false_claims(runs: int) -> Iterator[list[object]]:
    with ProcessPoolExecutor() as pool:
        for name in NOTHING_TO_FIND:
            found = list(pool.map(partial(outcome, name), range(FIRST_SEED, FIRST_SEED + runs)))
            covered = [flag for each in found for flag in each.arms_covered]
            yield [
                name,
                _share(each.claims_anything for each in found),
                f"{len(covered) / (5 * runs):.0%}",
                _share(covered),
            ]


def power(runs: int, with_forest: bool) -> Iterator[list[object]]:
    with ProcessPoolExecutor() as pool:
        for name, (_, covariate) in SOMETHING_TO_FIND.items():
            seeds = range(FIRST_SEED, FIRST_SEED + runs)
            found = list(pool.map(partial(outcome, name), seeds))
            peer = list(pool.map(partial(forest, name), seeds)) if with_forest else []
            yield [
                name,
                _share(covariate in each.subgroups for each in found),
                _share(("b", covariate) in each.findings for each in found),
                _share(flag for each in found for flag in each.subgroups_covered),
                _share(is_found for is_found, _ in peer),
                f"{np.mean([covered for _, covered in peer]):.1%}" if peer else "",
            ]
