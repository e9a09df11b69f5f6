"""Each arm's expected reward along one covariate, averaged over recent users: its partial dependence."""

from collections import Counter
from collections.abc import Callable, Container, Sequence
from functools import partial

import numpy as np

from gmcp_bandit.compiling.compiler import Policy
from gmcp_bandit.data.knots import FEWEST_BETWEEN, Knots
from gmcp_bandit.data.moments import HIGH, LOW
from gmcp_bandit.data.people import ordered, people_of, people_with
from gmcp_bandit.data.rows import Frame
from gmcp_bandit.data.rule_columns import values_of, values_or_nan, with_rules
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.explaining.leading import Leading, leading
from gmcp_bandit.explaining.predictors import among_recent, predicted
from gmcp_bandit.explaining.terms import Glossary
from gmcp_bandit.glm.families import FAMILIES
from gmcp_bandit.kernel import Ints
from gmcp_bandit.report import Report
from gmcp_bandit.rules import Rule, is_rule, value_of
from gmcp_bandit.terms import Linear, covariate_of

RECENT_USERS, MOST_ARMS = 1_000, 200
_MOST_CATEGORIES, _MOST_COVARIATES = 30, 12


class Curves(Report):
    covariate: str | None
    values: list[float] | list[str]
    """Round values where the recent users lie, or a category's commonest."""
    arms: dict[str, list[float]]
    """For each value, the expected reward if all recent users had it, times the arm's value."""
    shares: list[float]
    """For each value, the share of the recent users who have it, or lie nearest to it."""
    covariates: list[str]
    """Those that move the expected rewards most."""
    leading: Leading | None
    """As in `/model`, among these arms; only where no covariate was asked for."""


def curves(policy: Policy, recent: Sequence[Sample], covariate: str | None, arms: int = MOST_ARMS) -> Curves:
    """For so many of the busiest `arms`. Without a `covariate`, along the one that matters most."""
    view = predictors, users, rules, columns = among_recent(policy, recent, arms)
    lead = leading(policy, view, Glossary(set(users.names.since(0)))) if covariate is None else None
    of = partial(_covariate, _numbers_among(users))
    ranked = _ranked(columns, of, [linear for linear, _ in predictors.values()])
    if covariate is None and not ranked:
        return Curves(covariate=None, values=[], arms={}, shares=[], covariates=[], leading=lead)
    covariate = ranked[0] if covariate is None else covariate
    own = [name for name in users.names.since(0) if covariate in (name, of(name))]
    if not own:
        known = f"; try {', '.join(map(quoted, ranked[:5]))}" if ranked else ""
        raise InvalidInputError(
            "unknown_covariate", f"covariate: no recent sample has {quoted(covariate)}{known}"
        )
    people = people_of(np.array([sample.person for sample in recent]))
    values, shares = (
        _numbers(users, people, covariate, rules)
        if covariate in own
        else _categories(users, people, covariate, own)
    )
    points = [{f"{covariate}={v}": 1.0} if isinstance(v, str) else {covariate: v} for v in values]
    # A rule is the product of its conditions on this covariate and of the rest.
    along, rests = {name: name for name in own}, dict[str, str]()
    for key in rules:
        conditions = Rule.of(key).conditions
        if here := tuple(each for each in conditions if covariate in (each.feature, of(each.feature))):
            along[key], rests[key] = Rule(here).key, Rule(tuple(c for c in conditions if c not in here)).key
    of_rests = values_of(with_rules(users, list(dict.fromkeys(rests.values()))), list(rests.values()))
    rest_of, family, found = dict(zip(rests, of_rests.T, strict=True)), FAMILIES[policy.spec.family], {}
    for arm, (linear, value) in predictors.items():
        others = {key: value for key, value in linear.coefficients.items() if key not in along}
        eta = np.tile(predicted(columns, others) + linear.intercept, (len(points), 1))
        for key in linear.coefficients.keys() & along.keys():
            shape = np.array([value_of(along[key], point) for point in points])
            eta += linear.coefficients[key] * np.outer(shape, rest_of.get(key, 1.0))
        found[arm] = (value * family.mean(eta).mean(1)).tolist()
    return Curves(
        covariate=covariate, values=values, arms=found, shares=shares, covariates=ranked, leading=lead
    )


def _numbers_among(users: Frame) -> set[str]:
    return set(users.names.take(np.flatnonzero((users.moments.table[:, [LOW, HIGH]] != 1).any(1))))


def _covariate(numbers: Container[str], feature: str) -> str:
    """A number's name may look like a category's value."""
    return feature if feature in numbers else covariate_of(feature)


def _ranked(columns: Frame, covariate: Callable[[str], str], predictors: Sequence[Linear]) -> list[str]:
    """By the variance that the terms on each add, taken one by one."""
    spreads, sizes = np.r_[columns.moments.spread(True), 0], Counter[str]()
    for linear in predictors:
        added = np.square(
            spreads[columns.positions(linear.coefficients)] * list(linear.coefficients.values())
        )
        for key, size in zip(linear.coefficients, added.tolist(), strict=True):
            features = Rule.of(key).features if is_rule(key) else [key]
            sizes.update(dict.fromkeys(map(covariate, features), size))
    return [name for name, size in sizes.most_common(_MOST_COVARIATES) if size]


def _numbers(
    users: Frame, people: Ints | None, name: str, rules: Sequence[str]
) -> tuple[list[float], list[float]]:
    """No value is that of one person alone."""
    sent = values_or_nan(users, [name])[:, 0]
    x, whose = ordered(sent, people)
    values, counts = np.unique(x, return_counts=True)
    if (counts < FEWEST_BETWEEN).any():
        ends = [end for key in rules for c in Rule.of(key).conditions if c.feature == name for end in c[2:4]]
        common = values[[0, -1]][counts[[0, -1]] >= FEWEST_BETWEEN]
        within = [end for end in ends if x[0] <= end <= x[-1]]
        values = np.unique(np.r_[Knots.of(x, whose).above, common, within])
    nearest = np.searchsorted((values[1:] + values[:-1]) / 2, sent[~np.isnan(sent)])
    shares = np.bincount(nearest, minlength=len(values))[: len(values)] / len(sent)
    return values.tolist(), shares.tolist()


def _categories(
    users: Frame, people: Ints | None, covariate: str, names: Sequence[str]
) -> tuple[list[str], list[float]]:
    names = [name for name in names if name.startswith(covariate + "=")]
    counts = (users.moments.counts * (people_with(users, people) >= FEWEST_BETWEEN))[users.positions(names)]
    common = (+Counter(dict(zip(names, counts.astype(int).tolist(), strict=True)))).most_common(
        _MOST_CATEGORIES
    )
    return [name[len(covariate) + 1 :] for name, _ in common], [n / users.design.shape[0] for _, n in common]
