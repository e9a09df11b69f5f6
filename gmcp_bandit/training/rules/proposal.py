"""From the shared model's linear terms to the rules that it lacks."""

from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.eligibility import eligible
from gmcp_bandit.data.rule_columns import values_or_nan
from gmcp_bandit.data.samples import Data
from gmcp_bandit.glm.families import FAMILIES, Family
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.metric import Metric
from gmcp_bandit.recipe import Rules
from gmcp_bandit.rules import Condition, Rule
from gmcp_bandit.terms import Role
from gmcp_bandit.training.rules.growth import Growth
from gmcp_bandit.training.rules.implied import implied
from gmcp_bandit.training.rules.splits import OF_ARM, Splitter
from gmcp_bandit.training.rules.stepwise import Stepwise
from gmcp_bandit.training.shared.effects import JointFit
from gmcp_bandit.training.shared.factors import Factors
from gmcp_bandit.training.shared.selection import Grown

FEWEST_SAMPLES, MOST_SAMPLES = 24, 40_000
_MOST_OF_USERS, _MOST_OF_ARMS, _MOST_ARMS, _MOST_LINEAR = 128, 32, 32, 96
_MOST_SCREENED, _MOST_SCREENED_VALUES = 24, 2_000_000


class _Found(NamedTuple):
    rules: list[Grown]
    # With them, by sample.
    predictor: Floats


def propose_rules(fit: JointFit, data: Data, metric: Metric, recipe: Rules) -> list[Grown]:
    """`fit` is the shared model of these samples, without rules."""
    family = FAMILIES[metric.family]
    looked_at = _looked_at(fit, data, family)
    if not looked_at.tries or data.rewards.min() == data.rewards.max():
        return []
    found = _search(fit, data, data.people, looked_at, family, recipe)
    if not (recipe.implied and (more := implied(data, metric, _MOST_ARMS, MOST_SAMPLES))):
        return found.rules
    # A made-up sample is no further person.
    people = more.sources if data.people is None else data.people[more.sources]
    other = _search(JointFit(more.data, family, fit.recipe), more.data, people, looked_at, family, recipe)
    # If several arms can be right, or none, the made-up samples are wrong, and spoil the fit to the real.
    rewards = data.rewards[-more.real :]
    plain = _akaike(found.rules, found.predictor[-more.real :], rewards, family)
    by_implied = _akaike(other.rules, other.predictor[: more.real], rewards, family)
    return other.rules if by_implied < plain else found.rules


def _akaike(rules: list[Grown], eta: Floats, rewards: Floats, family: Family) -> float:
    """Half the criterion, but for the linear terms. A rule that several arms have counts once."""
    return float(family.evaluate(eta)[0].sum() - rewards @ eta) + len({rule.user for rule in rules})


class _LookedAt(NamedTuple):
    """The features that a search may split on, and among how many they are the best."""

    of_users: list[str]
    of_arms: list[str]
    tries: int


def _looked_at(fit: JointFit, data: Data, family: Family) -> _LookedAt:
    terms, residuals = fit.terms, data.rewards - family.mean(fit.predictor())
    sizes = fit.beta**2 * terms.mean_squares / fit.unit
    of_users = _features(terms.users, terms.of_user, sizes)[:_MOST_OF_USERS]
    of_arms = _features(terms.shown, terms.of_shown, sizes)[:_MOST_OF_ARMS]
    screened, among = _screened(data, residuals, _scopes(terms.shown, data)[1], of_users)
    return _LookedAt(of_users + screened, of_arms, len(of_users) + len(of_arms) + among)


def _scopes(shown: Factors, data: Data) -> tuple[Ints, list[Ints]]:
    """The factors of the arms that may have rules of their own; and the rows of all arms, then of each."""
    # A lone arm's own rules would be the shared ones again.
    busy = (shown.shares * len(data) >= FEWEST_SAMPLES) & (shown.shares < 1)
    busy &= [factor.role is Role.ARM for factor in shown.factors]
    arms = np.sort(np.argsort(-shown.shares * busy, kind="stable")[: min(_MOST_ARMS, np.count_nonzero(busy))])
    columns, arm_of = data.shown.positions([shown.names[k] for k in arms.tolist()]), data.arms
    return arms, [np.arange(len(data)), *(np.flatnonzero(arm_of == j) for j in columns)]


def _search(
    fit: JointFit, data: Data, people: Ints | None, looked_at: _LookedAt, family: Family, recipe: Rules
) -> _Found:
    (of_users, of_arms, tries), (arms, scopes) = looked_at, _scopes(fit.terms.shown, data)
    splitter = Splitter(
        np.hstack([values_or_nan(data.users, of_users), values_or_nan(data.shown, of_arms)]).T,
        [*of_users, *(OF_ARM + name for name in of_arms)],
        scopes,
        people,
    )
    # Near certainty, z² far understates what a few errors show. So a bold search is made too, and the
    # likelihood itself judges between the two.
    certainty = fit.share_of(float(fit.predictor().var())) if family.name == "logistic" else 0.0
    growths = [
        Growth(
            splitter, tries, _linear_fit(fit, data, family, arms), fit.unit, fit.share_of, recipe, boldness
        )
        for boldness in [0.0, *[certainty] * (certainty > recipe.bold_from)]
    ]
    found, grown = [growth.grown() for growth in growths], []
    best = len(found) > 1 and growths[1].cost() < growths[0].cost()
    for node, size in found[best]:
        of_user, of_arm = node.sides()
        shown = fit.terms.shown.names[arms[node.scope - 1]] if node.scope else _key(of_arm)
        grown.append(Grown(_key(of_user), shown, size))
    return _Found(grown, growths[best].predictor)


def _features(side: Factors, of_term: Ints, sizes: Floats) -> list[str]:
    """Those with the largest linear effects first, and then the commonest."""
    worth = np.bincount(of_term, sizes, len(side.names)) + 1e-9 * side.shares
    order = np.argsort(-worth, kind="stable").tolist()
    return [side.names[j] for j in order if side.factors[j].role is Role.FEATURE]


def _screened(data: Data, residuals: Floats, scopes: list[Ints], taken: list[str]) -> tuple[list[str], int]:
    """Of wide rows, the numbers whose value or size goes most with a scope's residuals; and of how many."""
    users = data.users
    usable = (2 * users.moments.counts > len(data)) & eligible(users, data.dated)
    usable[users.positions(taken)] = False
    if not len(columns := np.flatnonzero(usable)):
        return [], 0
    best = np.zeros(len(columns))
    for scope in scopes:
        rows = scope[-max(FEWEST_SAMPLES, _MOST_SCREENED_VALUES // len(columns)) :]
        x, r = users.design.take(rows).select(columns).dense(), residuals[rows] - residuals[rows].mean()
        for _ in range(2):
            x -= x.mean(0)
            best = np.maximum(best, (r @ x) ** 2 / (r**2 @ x**2 + 1e-300))
            x = np.abs(x)
    return users.names.take(columns[np.argsort(-best, kind="stable")[:_MOST_SCREENED]]), len(columns)


def _key(conditions: tuple[Condition, ...]) -> str:
    if len(conditions) == 1 and conditions[0].is_flag and conditions[0].above:
        return conditions[0].feature
    return Rule(conditions).key if conditions else ""


def _linear_fit(fit: JointFit, data: Data, family: Family, arms: Ints) -> Stepwise:
    """The best known of the linear terms, and the levels of these arms, stay free to make room for a rule."""
    count = min(_MOST_LINEAR, 1 + np.count_nonzero(fit.known > 0.2))
    free = np.sort(np.argsort(-fit.known, kind="stable")[:count])
    columns = fit.terms.products.sparse(np.r_[fit.terms.columns[free], arms]).dense()
    return Stepwise(
        family,
        data.rewards,
        fit.predictor(),
        np.ascontiguousarray(columns.T, np.float32),
        np.r_[fit.beta[free], np.zeros(len(arms))],
        np.r_[fit.priors.variances[free], np.full(len(arms), 25 * fit.unit)],
    )
